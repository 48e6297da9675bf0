"""The warnings of a verdict. Each names a key, the cause and the way out, and a good study gets none."""

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

from liftrom.arrays import for_point
from liftrom.diagnosis.ranking import POOR, Standing, listed, place_of
from liftrom.store.catalog import Catalog, twin_of
from liftrom.store.lookup import find_rom
from liftrom.store.results import judged_error, mean_over_parameters, training_error

_DWARFS, _SMALL_STEP_ERROR = 5, 0.01
_FEWEST_NODES, _ENOUGH_NODES = 6, 16
"""In a wavelength. Such waves are 4.5% and 0.6% too slow."""
_LOPSIDED, _SOMEWHAT_LOPSIDED = 100, 10


def rank_warning(rank: int, found: int) -> str:
    return (
        f"{rank} is more than the numerical rank of the snapshots, {found}. The modes beyond it are "
        f"mostly round-off. Use {max(found, 1)} or fewer, or add training runs."
    )


def _of_ends(facts: dict[str, Any]) -> Iterator[str]:
    for end in {(e["field"], e["axis"], e["side"]): e for e in facts.get("contradictions", ())}.values():
        field, start, stated, side = end["field"], end["start"], end["stated"], ("low", "high")[end["side"]]
        where = f"at the {side} end, {end['axis']} = {end['at']:g}{for_point(end['point'])}"
        cause = {
            "dirichlet": f"{field} starts at {start} {where}, but is held at {stated} there",
            "neumann": f"{field} starts with a slope of {start} {where}, but is given {stated} there",
            "periodic": f"over one period, {field} has gained {start} {where}, but is to gain {stated}",
        }[end["kind"]]
        value = f'"{start}"' if "j" in start else start
        form = value if end["lone"] else f"[{value}, ...]" if side == "low" else f"[..., {value}]"
        yield (
            f"[grid] boundary: {cause}. That sends a shock into the domain. If the start is right, "
            f"state its ends, as in boundary = {{ {end['kind']} = {form} }}, or widen the domain."
        )


def _of_grid(facts: dict[str, Any]) -> Iterator[str]:
    worst = min(facts.get("wavelengths", ()), key=lambda found: found["nodes"], default=None)
    # A shock from an end is rough on any grid.
    if worst and worst["nodes"] < _FEWEST_NODES and not facts.get("contradictions"):
        yield (
            f"[grid] points: the grid does not resolve {worst['field']}{for_point(worst['point'])}: "
            f"a typical wavelength along {worst['axis']} has {worst['nodes']:.1f} nodes. Unless it is "
            f"meant as a lattice, use {math.ceil(_ENOUGH_NODES / worst['nodes'])} times the points or more."
        )


def _of_step(catalog: Catalog, facts: dict[str, Any], model: Standing | None) -> Iterator[str]:
    if facts.get("failed"):
        yield (
            f"[time] step: the full model fails at a smaller step{for_point(facts['point'])}, so the "
            "solution may blow up where this step hides it. Run the study with a smaller one."
        )
    if not (error := facts.get("step_error")) or (catalog.reduces and not model):
        return
    matters, own = catalog.tolerance or _SMALL_STEP_ERROR, model.error if model else math.inf
    # Over the whole run, as the reduced model's error is.
    if facts["motion_error"] > min(max(_DWARFS * own, matters), POOR):
        step, every = facts["timeline"]["step"], facts["timeline"]["save_every"]
        aim = max(own if own < POOR / _DWARFS else 0, min(matters, POOR) / 2)
        # With a margin, since a large error falls more slowly than the square of the step at first.
        needed = math.sqrt(error / aim) * (1.1 + min(error, 1))
        factor = next(n * 10**k for k in count() for n in (2, 4, 5, 8, 10) if n * 10**k >= needed)
        beside = f", which dwarfs the reduced model's {own:.2g}" * (error > _DWARFS * own)
        yield (
            f"[time] step: at {step:g}, the full model is off by up to {error:.2g} of the motion"
            f"{for_point(facts['point'])}{beside}. Use step = {step / factor:.12g} with save_every = "
            f"{every * factor}, for about {error / factor**2:.1g}."
        )


def _numerical_ranks(catalog: Catalog, method: str) -> list[int]:
    """Of each basis that is built, with the state's first."""
    bases = sorted(catalog.methods[method].bases.items(), key=lambda pair: pair[0] != "state")
    items = (catalog.item(name) for _, name in bases)
    return [
        item.facts["numerical_rank"] for item in items if item.finished and "numerical_rank" in item.facts
    ]


def _of_ranks(catalog: Catalog, model: Standing | None) -> Iterator[str]:
    if largest := max(catalog.roms, key=lambda rom: rom.rank, default=None):
        for found in _numerical_ranks(catalog, largest.method)[:1]:
            if largest.rank > found:
                yield f"[reduce] ranks: {rank_warning(largest.rank, found)}"
    if model and (twin := (rom := model.rom).twin):
        directions = min(twin["rank"], max(_numerical_ranks(catalog, twin_of(rom.method)), default=math.inf))
        if directions <= rom.rank:
            yield (
                f"[reduce] estimate: the snapshots have {directions} directions, too few for a twin that "
                f"knows more than r={rom.rank}. So error_estimate sees little but what the basis misses of "
                "the start. Add training runs, or verify predictions with --check."
            )


def _of_tolerance(catalog: Catalog, models: list[Standing]) -> Iterator[str]:
    for model in models if catalog.tolerance and not catalog.ranges else ():
        if (error := training_error(catalog, model.rows)) > (catalog.tolerance or 0):
            best = f"has a training error of {error:.3g}" if error < math.inf else "diverges"
            yield f"[reduce] tolerance: no rank meets it. The best, {model.rom}, {best}. Raise max_rank."


def _of_misses(catalog: Catalog, model: Standing) -> Iterator[str]:
    limit = catalog.tolerance or POOR
    above = f"above the tolerance of {limit:g}" if catalog.tolerance else f"above {limit:g}"
    missed = sorted((row for row in model.rows if judged_error(row) > limit), key=judged_error, reverse=True)
    for regime, data, way_out in (
        ("train", "its own training data", "Raise [reduce] ranks"),
        ("test", "unseen data", "Train nearer to that"),
    ):
        # A tolerance has its own warning for the training runs.
        if (rows := [r for r in missed if r["regime"] == regime]) and (
            regime == "test" or not catalog.tolerance
        ):
            worst = {place_of(catalog, row): judged_error(row) for row in reversed(rows)}
            errors = listed(f"{worst[place]:.2g}{place}" for place in sorted(worst, key=lambda p: -worst[p]))
            cause = f"On {data}, the error of {model.rom} is {above}: {errors}"
            yield f"{cause}. {way_out}, or sweep the full model."


def _of_divergence(catalog: Catalog, models: list[Standing], model: Standing | None) -> Iterator[str]:
    """Only of the model that predictions take unasked. Others may be there to be compared."""
    usual = find_rom(catalog, None, None, None, None)
    for row in (own.worst() for own in models if own.rom == usual and own.error == math.inf):
        if row and row["diverged_at"] is not None:
            way_out = f"Choose {model.rom}." if model else "Try another rank, method or step."
            when = f"t = {row['diverged_at']:g}{for_point(row['parameters'])}"
            yield f"The default model, {usual}, diverges at {when}. {way_out}"


def _of_search(catalog: Catalog) -> Iterator[str]:
    last = catalog.item(catalog.rounds[-1]).facts if catalog.rounds else None
    if last and (cause := last["next"]["ended_by"]) not in (None, "tolerance"):
        way_out = "Use a smaller [time] step" if cause == "step" else f"Raise [reduce] {cause}"
        yield (
            f"[reduce] tolerance: {catalog.tolerance:g} is not met over [parameters.range]. {way_out}, "
            "narrow the ranges, or sweep the full model."
        )


def _training_sizes(catalog: Catalog) -> dict[str, Any]:
    """For each field, |Q|² and the same about each run's mean, summed over the training times."""
    from liftrom.store.chunks import StoredArray

    sizes: dict[str, Any] = {}
    for item in catalog.finished("projections"):
        for name in (name for name in item.arrays if name.endswith("-sizes")):
            field = name.removesuffix("-sizes")
            sizes[field] = sizes.get(field, 0) + StoredArray(item, name)[:, 0].sum(axis=0)
    return sizes


def _of_plain_basis(catalog: Catalog, models: list[Standing], model: Standing | None) -> Iterator[str]:
    if not catalog.statement or any(
        name.startswith("mean_") for name in catalog.methods[models[0].rom.method].bases
    ):
        return
    row = model and model.worst("train")
    poor = not row or judged_error(row) > max(0.01, 10 * (row["motion_projection_error"] or 0))
    limit, sizes = _SOMEWHAT_LOPSIDED if poor else _LOPSIDED, _training_sizes(catalog)
    for pair in (pair for pair in catalog.statement["pairs"] if pair.get("velocity", True)):
        (whole, motion), (speed, _) = (sizes.get(pair[key], (0, 0)) for key in ("position", "momentum"))
        if motion <= 1e-24 * whole:
            continue
        offset, rate = math.sqrt(whole / motion), math.sqrt(speed / motion)
        if speed and not 1 / limit < rate < limit:
            cause = f"in these units, the velocity of {pair['position']} is {rate:.2g} times its motion"
        elif offset > limit:
            cause = f"{pair['position']} is {offset:.2g} times as large as its motion"
        else:
            continue
        yield f'The plain basis is poor here: {cause}. Set [reduce] basis = "balanced".'
        return


def _of_misfit(catalog: Catalog, models: list[Standing]) -> Iterator[str]:
    """Imported runs need not come from the stated equation, or from a step as large as their spacing."""
    means = mean_over_parameters([row for model in models for row in model.rows if row["regime"] == "train"])
    rows = [
        row
        for row in means
        if row["field"] == catalog.judged[0] and row["error"] and row["fom_seconds"] is None
    ]
    best = min(rows, key=lambda row: row["error"], default=None)
    if best and best["error"] > max(20 * best["projection_error"], 3e-3):
        yield (
            f"[snapshots]: the least training error, {best['error']:.2g}, is far above its projection error, "
            f"{best['projection_error']:.2g}. Set [time] step to your solver's step, and check that the "
            "potential, the grid and the times are your solver's too."
        )


def cautions(
    catalog: Catalog, facts: dict[str, Any], models: list[Standing], model: Standing | None
) -> Iterator[str]:
    """From the `facts` of the checks, the finished `models`, and the one to use."""
    yield from _of_ends(facts)
    yield from _of_grid(facts)
    yield from _of_step(catalog, facts, model)
    yield from _of_ranks(catalog, model)
    yield from _of_search(catalog)
    if models:
        yield from _of_plain_basis(catalog, models, model)
        yield from _of_misfit(catalog, models)
        yield from _of_tolerance(catalog, models)
        yield from _of_divergence(catalog, models, model)
    if model:
        yield from _of_misses(catalog, model)
