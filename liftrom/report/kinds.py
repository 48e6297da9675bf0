"""The kinds of reduced model in a study, which look the same in every figure."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from liftrom.reduction.methods import METHODS
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.results import ROM_KEYS, Row

# From Okabe and Ito's palette for colour-blind readers.
_COLOURS = ("#0072B2", "#CC79A7", "#009E73", "#D55E00", "#E69F00", "#56B4E9")
_LINES, _MARKERS = ("-", "--", ":", "-."), "osD^vP*"


def colour_of(method: str) -> str:
    return _COLOURS[list(METHODS).index(method) % len(_COLOURS)]


@dataclass(frozen=True)
class Kind:
    """Models that differ only in their size, by rising rank."""

    name: str
    roms: list[RomEntry]
    style: dict[str, Any]

    def own(self, rows: list[Row]) -> list[Row]:
        keys = {tuple(getattr(rom, key) for key in ROM_KEYS) for rom in self.roms}
        return [row for row in rows if tuple(row[key] for key in ROM_KEYS) in keys]

    def line(self) -> dict[str, Any]:
        return self.style | {"marker": None}


def _name(roms: list[RomEntry], siblings: list[RomEntry]) -> str:
    parts = [roms[0].method]
    if len({rom.integrator for rom in siblings}) > 1:
        parts.append(roms[0].integrator)
    if METHODS[roms[0].method].factors and roms[0].deim_points:
        factors = {round((rom.deim_points or 0) / rom.rank, 1) for rom in roms}
        parts.append(f"m {'=' if len(factors) == 1 else '≤'} {max(factors):g}r")
    return ", ".join(parts)


def kinds_of(catalog: Catalog) -> list[Kind]:
    """The kinds of model. A method may take fewer sites than it is allowed, so their order tells the kind.

    Where a tolerance chose the ranks, each model is a kind.
    """
    searched = catalog.tolerance and not catalog.study.get("reduce", {}).get("ranks")
    groups: dict[tuple[str, str, int], list[RomEntry]] = defaultdict(list)
    for rom in catalog.roms:
        sites = {
            other.deim_points or 0
            for other in catalog.roms
            if (other.method, other.integrator) == (rom.method, rom.integrator)
            and (searched or other.rank == rom.rank)
        }
        groups[rom.method, rom.integrator, sorted(sites).index(rom.deim_points or 0)].append(rom)
    kinds = list[Kind]()
    for (method, *_), roms in groups.items():
        name = _name(roms, [rom for rom in catalog.roms if rom.method == method])
        place = sum(kind.roms[0].method == method for kind in kinds)
        style = {
            "color": colour_of(method),
            "linestyle": _LINES[place % len(_LINES)],
            "marker": _MARKERS[len(kinds) % len(_MARKERS)],
            "linewidth": 1.1 + 0.9 * (1 - (len(kinds) + 1) / len(groups)),  # So that none hides another.
            "label": name,
        }
        kinds.append(Kind(name, sorted(roms, key=lambda rom: rom.rank), style))
    return kinds
