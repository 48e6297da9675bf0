"""The warnings of a verdict. Each names a key, the cause and the way out, and a good study gets none."""

import math
from collections.abc import Iterator
from typing import Any

from liftrom.arrays import for_point
from liftrom.diagnosis.estimates import numerical_ranks, twin_directions
from liftrom.diagnosis.full_model import cautions_of_full_model
from liftrom.diagnosis.limits import explained, limit_of
from liftrom.diagnosis.ranking import Standing
from liftrom.diagnosis.wording import described, listed, place_of
from liftrom.store.catalog import Catalog
from liftrom.store.lookup import find_rom
from liftrom.store.results import judged_error
from liftrom.yardsticks import POOR

_LOPSIDED, _SOMEWHAT_LOPSIDED = 100, 10
_SMALL_MISFIT = 3e-3


def rank_warning(rank: int, found: int) -> str:
    return (
        f"{rank} is more than the numerical rank of the snapshots, {found}. The modes beyond it are "
        f"mostly round-off. Use {max(found, 1)} or fewer, or add training runs."
    )


def _of_ranks(catalog: Catalog, model: Standing | None) -> Iterator[str]:
    if largest := max(catalog.roms, key=lambda rom: rom.rank, default=None):
        for found in numerical_ranks(catalog, largest.method)[:1]:
            if largest.rank > found:
                yield f"[reduce] ranks: {rank_warning(largest.rank, found)}"
    if model and (directions := twin_directions(catalog, model.rom)) is not None:
        yield (
            f"[reduce] estimate: the snapshots have {directions} directions, too few for a twin that "
            f"knows more than the model of rank {model.rom.rank}. So error_estimate sees little but what the "
            "basis misses of the start. Add training runs, or verify predictions with --check."
        )


def _remedy(catalog: Catalog, model: Standing, regime: str | None = None) -> str:
    words, advice = explained(catalog, model, limit_of(catalog, model, regime))
    return f"It is limited by {words}. {advice}"


def _of_tolerance(catalog: Catalog, models: list[Standing], chosen: Standing | None) -> Iterator[str]:
    """The warnings of the other kinds of model that were to meet the tolerance."""
    for model in (model for model in models if model is not chosen and model.rom.bound):
        if (error := model.training_error()) > (catalog.tolerance or 0):
            outcome = f"has a training error of {error:.3g}" if error < math.inf else "diverges"
            best = f"The best, {described(catalog, model.rom)}, {outcome}"
            yield f"[reduce] tolerance: no rank meets it. {best}. {_remedy(catalog, model, 'train')}."


def _of_misses(catalog: Catalog, model: Standing) -> Iterator[str]:
    most, name, missed = catalog.tolerance or POOR, described(catalog, model.rom), model.misses(catalog)
    above = f"above the tolerance of {most:g}" if catalog.tolerance else f"above {most:g}"
    for regime in missed:
        rows = sorted((row for row in model.rows if row["regime"] == regime), key=judged_error)
        worst = {place_of(catalog, row): judged_error(row) for row in rows if judged_error(row) > most}
        errors = listed(f"{worst[place]:.2g}{place}" for place in sorted(worst, key=lambda p: -worst[p]))
        scope = "it is not met over [parameters.range]" if catalog.ranges else "no rank meets it"
        key = f"[reduce] tolerance: {scope}. " * bool(
            catalog.ranges or (catalog.tolerance and regime == "train")
        )
        data = "its own training data" if regime == "train" else "unseen data"
        # There is one diagnosis, made where the model is worst, so only the last warning gives it.
        remedy = f" {_remedy(catalog, model)}, or else sweep the full model." * (regime == missed[-1])
        yield f"{key}On {data}, the error of {name} is {above}: {errors}.{remedy}"
    if missed or catalog.doubts or model.error <= _SMALL_MISFIT:
        return
    if limit_of(catalog, model).cause == "snapshots":
        cause = f"the error of {name}, {model.error:.2g}, is far above its projection error"
        yield f"[snapshots]: {cause}. {_remedy(catalog, model)}."


def _of_outputs(catalog: Catalog, model: Standing) -> Iterator[str]:
    """An output can be far worse than the field: at a place where little happens, or in a slope."""
    most, found = max(POOR, 3 * (catalog.tolerance or 0)), model.appraisal.get("outputs", {})
    errors = {
        name: max(math.inf if error is None else error for _, error in own["train"] + own["test"])
        for name, own in found.items()
        if not own["steady"]
    }
    if not model.misses(catalog) and (poor := {n: e for n, e in errors.items() if e > most}):
        sizes = listed(f"{name} is off by {error:.2g}" for name, error in poor.items())
        way_out = "Lower [reduce] tolerance" if catalog.tolerance else "Raise [reduce] ranks"
        yield (
            f"[outputs]: the field's error is {model.error:.2g}, but relative to its own variation in time, "
            f"{sizes}. {way_out}, or take such outputs from the full model."
        )


def _of_divergence(catalog: Catalog, models: list[Standing], model: Standing | None) -> Iterator[str]:
    """Only the model that predictions take unasked counts. Others may be there to be compared."""
    usual = find_rom(catalog, None, None, None, None)
    for row in (own.worst() for own in models if own.rom == usual and own.error == math.inf):
        if row and row["diverged_at"] is not None:
            way_out = (
                f"Choose {described(catalog, model.rom)}." if model else "Try another rank, method or step."
            )
            when = f"t = {row['diverged_at']:g}{for_point(row['parameters'])}"
            yield f"The default model, {described(catalog, usual)}, diverges at {when}. {way_out}"


def _training_sizes(catalog: Catalog) -> dict[str, Any]:
    """The squared norms of each field's training snapshots, and of their motion."""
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
    poor = not row or judged_error(row) > max(0.01, 10 * row["judged"]["projection"])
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


def cautions(
    catalog: Catalog, facts: dict[str, Any], models: list[Standing], model: Standing | None
) -> Iterator[str]:
    """All warnings, from the `facts` of the checks, the finished `models`, and the one to use."""
    yield from catalog.doubts
    yield from cautions_of_full_model(catalog, facts, model.error if model else math.inf)
    yield from _of_ranks(catalog, model)
    if models:
        yield from _of_plain_basis(catalog, models, model)
        yield from _of_tolerance(catalog, models, model)
        yield from _of_divergence(catalog, models, model)
    if model:
        yield from _of_misses(catalog, model)
        yield from _of_outputs(catalog, model)
