"""What a local worker does before it joins, while the Prefect server is still starting."""

import gc


def dask_setup(_worker: object) -> None:
    """Not on import, since the process that only starts the workers imports this too."""
    gc.disable()  # The imports build many lasting objects, and searching them for garbage finds none.
    import liftrom.tasks.plan  # noqa: F401
    from liftrom.kernels.iteration import judge

    judge(0, 0.0, 0.0, 0.0, 1.0)  # numba sets itself up when it loads its first kernel.
    gc.freeze()
    gc.enable()
