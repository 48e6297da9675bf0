"""Sparing the garbage collector the objects that imports build."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lasting_objects() -> Iterator[None]:
    """A context whose many objects last as long as the process, so that no search for garbage visits them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
