"""What a local worker does before it joins, while the Prefect server is still starting."""

import gc


def dask_setup(_worker: object) -> None:
    """Load liftrom in a worker. It is not done on import, since the workers' parent imports this too."""
    gc.disable()  # The imports build many lasting objects, and searching them for garbage finds none.
    import liftrom.tasks.plan  # noqa: F401
    from liftrom.kernels.iteration import judge

    judge(0, 0.0, 0.0, 0.0, 1.0)  # numba sets itself up when it loads its first kernel.
    gc.freeze()
    gc.enable()
