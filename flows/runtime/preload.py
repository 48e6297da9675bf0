"""What a local worker does before it joins, while the Prefect server is still starting."""

from liftrom.flows.runtime.garbage import lasting_objects


def dask_setup(_worker: object) -> None:
    """Load liftrom in a worker. It is not done on import, since the workers' parent imports this too."""
    with lasting_objects():
        import liftrom.tasks.plan  # noqa: F401
        from liftrom.kernels.iteration import judge

        judge(0, 0.0, 0.0, 0.0, 1.0)  # numba sets itself up when it loads its first kernel.
