"""Finding a run or a ROM in the catalog, from what a user says of it."""

from collections.abc import Mapping

from liftrom.arrays import describe_point
from liftrom.errors import InputError, LiftromError
from liftrom.store.catalog import Catalog, RomEntry, RunEntry
from liftrom.store.results import matches


def find_run(catalog: Catalog, wanted: Mapping[str, float]) -> int:
    """The number of the run at this point; the first, where imported runs share one."""
    found = [number for number, run in enumerate(catalog.runs) if matches(run.point, wanted)]
    if len({describe_point(catalog.runs[number].point) for number in found}) == 1:
        return found[0]
    points = [describe_point(catalog.runs[number].point) for number in found or range(len(catalog.runs))]
    cause = "Several runs fit, so give every parameter" if found else f"No run has {describe_point(wanted)}"
    raise InputError(f"{cause}. There are: {'; '.join(points[:20])}{'; ...' * (len(points) > 20)}.")


def find_rom(
    catalog: Catalog, method: str | None, rank: int | None, integrator: str | None, deim_points: int | None
) -> RomEntry:
    roms = catalog.roms
    if not catalog.reduces:
        raise InputError(
            f"{catalog.root} is a sweep of the full model alone, and has no reduced model. "
            "Add [reduce] to the study and run it again, or read this one with `liftrom outputs`."
        )
    if not roms:
        raise LiftromError(f"{catalog.root} has no reduced model yet. Run the study to its end.")
    wanted = {"method": method, "integrator": integrator, "rank": rank, "deim_points": deim_points}
    for key, value in wanted.items():
        present = list(dict.fromkeys(getattr(rom, key) for rom in roms))
        if value is None:
            value = (
                present[0] if key in ("method", "integrator") else max(present, key=lambda size: size or 0)
            )
        if value not in present:
            raise InputError(f"{key}: the store has no {value}. It has {', '.join(map(str, present))}.")
        roms = [rom for rom in roms if getattr(rom, key) == value]
    return roms[0]


def find_result(catalog: Catalog, rom: RomEntry, wanted: Mapping[str, float]) -> tuple[RunEntry, str, int]:
    """The run, the item that holds the ROM's result for it, and its place there."""
    number = find_run(catalog, wanted)
    for item, runs in rom.results.items():
        if number in runs:
            return catalog.runs[number], item, runs.index(number)
    raise LiftromError(
        f"{rom} has no result for {describe_point(catalog.runs[number].point)}: that run failed."
    )
