"""The Prefect server, local workers and queues."""
