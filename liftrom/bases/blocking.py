"""How work on a tall matrix is cut into row blocks, and who does it."""

import math
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Sliceable

Kept: TypeAlias = Array | Path


@dataclass(frozen=True)
class Blocking:
    """The row blocks of a tall matrix, and the means to work on them."""

    blocks: tuple[slice, ...]
    memory: float = math.inf
    """The bytes of snapshots that one task may hold."""
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]] = map
    """A map like the built-in. It keeps the order, so that results do not depend on who computed them."""
    shelf: Path | None = None
    """A folder that all workers see, for what one task leaves to another; None keeps it in memory."""


def sparse_times(matrix: sparse.csr_array, tall: Sliceable, blocks: tuple[slice, ...], width: int) -> Array:
    """matrix × the first `width` columns of `tall`, from just the blocks that the matrix's columns reach."""
    product, columns = np.zeros((matrix.shape[0], width)), matrix.indices
    for block in blocks:
        if len(reached := columns[(block.start <= columns) & (columns < block.stop)]):
            near = slice(int(reached.min()), int(reached.max()) + 1)
            product += matrix[:, near] @ tall[near, :width]
    return product


def keep(array: Array, shelf: Path | None) -> Kept:
    if shelf is None:
        return array
    path = shelf / f"{uuid.uuid4().hex}.npy"  # A task that runs twice must not overwrite itself.
    with path.open("wb") as file:
        # tofile would hide why a write failed.
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": array.shape}
        )
        file.write(np.ascontiguousarray(array, dtype="<f8").data)
    return path


def recall(kept: Kept) -> Array:
    return np.load(kept) if isinstance(kept, Path) else kept


def discard(kept: Kept) -> None:
    if isinstance(kept, Path):
        kept.unlink(missing_ok=True)
