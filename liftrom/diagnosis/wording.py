"""The phrases that the verdict and its warnings share."""

from collections.abc import Iterable

from liftrom.arrays import for_point
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.results import Row


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(parts: Iterable[str], most: int = 6) -> str:
    shown = list(parts)
    return "; ".join(shown[:most]) + f"; and {len(shown) - most} more" * (len(shown) > most)


def times(ratio: float) -> str:
    """A speed-up, to no more digits than a timing has."""
    return f"{float(f'{ratio:.2g}'):,g} times"


def described(catalog: Catalog, rom: RomEntry) -> str:
    """A model in words, such as "the cubature model of rank 30, with 60 sites"."""
    rivals = {other.integrator for other in catalog.roms if other.method == rom.method}
    details = [
        *[counted(rom.deim_points or 0, "site")] * bool(rom.deim_points),
        *[f"the {rom.integrator} integrator"] * (len(rivals) > 1),
    ]
    return f"the {rom.method} model of rank {rom.rank}" + f" with {' and '.join(details)}" * bool(details)


def at_later_times(catalog: Catalog, row: Row) -> bool:
    """Whether a test row continues a training run."""
    return row["regime"] == "test" and catalog.runs[row["run"]].regime == "train"


def place_of(catalog: Catalog, row: Row) -> str:
    """Where a row's error was measured, as the end of a sentence."""
    return for_point(row["parameters"]) + " after the training time" * at_later_times(catalog, row)
