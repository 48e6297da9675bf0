"""How far a model's error estimate can be trusted, by what its study shows."""

from collections import defaultdict
from math import inf

from liftrom.diagnosis.ranking import Standing
from liftrom.diagnosis.wording import place_of
from liftrom.store.catalog import Catalog, RomEntry, twin_of
from liftrom.store.results import judged_error

_TOO_LOW = 3
_HARMLESS, _HARMLESS_SHARE = 3e-4, 0.3
"""An error below this, or below this share of the tolerance, misleads no one if it is underestimated."""


def numerical_ranks(catalog: Catalog, method: str) -> list[int]:
    """The number of independent directions in each of a method's finished bases, with the state's first."""
    bases = sorted(catalog.methods[method].bases.items(), key=lambda pair: pair[0] != "state")
    facts = (catalog.item(name).facts for _, name in bases if catalog.item(name).finished)
    return [own["numerical_rank"] for own in facts if "numerical_rank" in own]


def twin_directions(catalog: Catalog, rom: RomEntry) -> int | None:
    """If the twin has no direction that the model lacks, and so is blind: how many it has."""
    if not rom.twin:
        return None
    directions = min(rom.twin["rank"], max(numerical_ranks(catalog, twin_of(rom.method)), default=inf))
    return int(directions) if directions <= rom.rank else None


def shortfall(catalog: Catalog, model: Standing) -> tuple[float, str] | None:
    """If the twin's estimate is much too low on one of the study's runs: the worst factor, and where.

    The twin shares the model's bases, step and equation, and so their faults. Only true errors show those.
    """
    sizes = defaultdict[str, list[tuple[float, float]]](list)
    for row in model.rows:
        if row["error_estimate"] and row["motion_error"] and judged_error(row) > 0.99 * row["motion_error"]:
            sizes[place_of(catalog, row)].append((row["motion_error"], row["error_estimate"]))
    harmless = _HARMLESS_SHARE * catalog.tolerance if catalog.tolerance else _HARMLESS
    largest = ((place, *map(max, zip(*pairs, strict=True))) for place, pairs in sizes.items())
    factors = [(true / estimate, place) for place, true, estimate in largest if true > harmless]
    return max(factors) if factors and max(factors)[0] > _TOO_LOW else None
