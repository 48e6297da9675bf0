"""Energy-conserving reduced models of nonlinear wave equations.

The names here and in `liftrom.flows` are the public interface. Every submodule is internal.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from liftrom.errors import InputError, LiftromError, LiftromWarning
from liftrom.version import __version__

if TYPE_CHECKING:
    from liftrom.notebook import reduce, simulate
    from liftrom.queries import Store
    from liftrom.rom import Rom, load_rom

__all__ = [
    "InputError",
    "LiftromError",
    "LiftromWarning",
    "Rom",
    "Store",
    "__version__",
    "load_rom",
    "open",
    "reduce",
    "simulate",
]
# Imported on first use, so that the command line starts fast.
_HOMES = {"Rom": "rom", "load_rom": "rom", "Store": "queries", "reduce": "notebook", "simulate": "notebook"}


def __getattr__(name: str) -> Any:
    if name == "flows":
        return importlib.import_module("liftrom.flows")
    if name not in _HOMES:
        raise AttributeError(f"module 'liftrom' has no attribute {name!r}")
    return getattr(importlib.import_module(f"liftrom.{_HOMES[name]}"), name)


def open(store: str | os.PathLike[str]) -> "Store":
    """The store that a study left, or is still filling: a folder, a zip file or an fsspec URL."""
    return __getattr__("Store")(store)
