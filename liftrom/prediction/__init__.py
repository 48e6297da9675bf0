"""A trained model at new points: requests, batches and estimates."""
