"""What a study has shown, in figures and in plain sentences. It needs the store alone."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from liftrom.arrays import for_point
from liftrom.diagnosis.cautions import cautions
from liftrom.diagnosis.ranking import (
    POOR,
    WORTHWHILE,
    Standing,
    at_later_times,
    best,
    checked,
    passed_over,
    place_of,
    standings,
)
from liftrom.store.catalog import Catalog, RunEntry, twin_of
from liftrom.store.health import unfinished
from liftrom.store.lookup import find_rom
from liftrom.store.outputs import holders
from liftrom.store.results import ROM_KEYS, judged_error

_CLEARLY, _ROUND_OFF = 3, 1e-8
_ENDINGS = {
    "tolerance": "it met the tolerance of {:g} on fresh runs",
    "max_runs": "it reached max_runs before the tolerance of {:g}",
    "max_rank": "it reached max_rank before the tolerance of {:g}",
    "step": "a higher rank no longer lowered the error towards the tolerance of {:g}",
}


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _scheme(catalog: Catalog) -> str:
    return catalog.runs[0].timeline.get("scheme", "midpoint")


def _finished_runs(catalog: Catalog) -> list[RunEntry]:
    if catalog.keeps_snapshots:
        return [run for run in catalog.runs if catalog.item(run.item).finished]
    held = holders(catalog, catalog.finished("outputs"))
    return [run for run in catalog.runs if run.item in held]


def _break_even(catalog: Catalog, model: Standing) -> int | None:
    """Training is the runs that it took, and all that the model and its twin are built from."""
    if (model.speed_up or 0) <= 1:
        return None
    rom, twin = model.rom, catalog.methods.get(twin_of(model.rom.method))
    names = {run.item for run in catalog.runs if run.train_count or catalog.ranges}
    names |= {*rom.offline, *catalog.methods[rom.method].bases.values()}
    names |= {twin.operators, rom.twin["samples"]} if twin and rom.twin else set()
    items = [*map(catalog.item, filter(None, names)), *catalog.finished("projections")]
    cost = sum(item.facts.get("seconds") or 0 for item in items if item.finished)
    return math.ceil(cost / ((model.seconds("fom_seconds") or 0) - (model.seconds("online_seconds") or 0)))


def _choice(catalog: Catalog, model: Standing) -> Iterator[str]:
    rom, slow = model.rom, (model.speed_up or math.inf) < WORTHWHILE
    flags = "".join(f" --{key.replace('_', '-')} {v}" for key in ROM_KEYS if (v := getattr(rom, key)))
    how = "" if rom == find_rom(catalog, None, None, None, None) else f" (not the default: give{flags})"
    trusted = model.error <= (catalog.tolerance or POOR) and not slow
    yield f"Use {rom}{how}." if trusted else f"The best reduced model is {rom}{how}."
    row = model.worst("test") or model.worst()
    assert row
    measure = "of the motion" if row["motion_error"] is not None else "of the whole field"
    error = f"{judged_error(row):.2g} {measure}{place_of(catalog, row)}"
    if row["regime"] == "test":
        yield f"Its worst error on unseen data is {error}."
    else:
        yield f"There is no unseen data to judge it by; its worst training error is {error}."
    if not catalog.statement:
        yield "This store predates motion_error, and that figure may flatter: run the study again."


def _blind_spots(catalog: Catalog, model: Standing) -> Iterator[str]:
    """The twin shares the model's bases and equation, and so their faults. Only true errors show those."""
    sizes = defaultdict[str, list[tuple[float, float]]](list)
    for row in model.rows:
        if row["error_estimate"] and row["motion_error"]:
            sizes[place_of(catalog, row)].append((row["motion_error"], row["error_estimate"]))
    largest = {place: tuple(map(max, zip(*pairs, strict=True))) for place, pairs in sizes.items()}
    factors = {place: true / estimate for place, (true, estimate) in largest.items() if true > _ROUND_OFF}
    if factors and factors[place := max(factors, key=factors.__getitem__)] > _CLEARLY:
        yield f"Its error_estimate is {factors[place]:.1f} times too low{place}. Allow for that."


def _speed(catalog: Catalog, model: Standing, break_even: int | None) -> str:
    if not (speed_up := model.speed_up):
        return "The runs are imported, so its speed-up is unknown."
    figure = f"{speed_up:,.0f}" if speed_up >= 10 else f"{speed_up:.2g}"
    pace = f"It steps {figure} times as fast as the full model with the {_scheme(catalog)} scheme"
    if speed_up < WORTHWHILE or not break_even:
        return (
            f"{pace}, so the full model is about as quick or quicker: sweep the full model, with no [reduce]."
        )
    return f"{pace}, and pays for its training after {_count(break_even, 'prediction')}."


def _limit(catalog: Catalog, model: Standing, step_error: float | None) -> str:
    trained, unseen = model.worst("train"), model.worst("test")
    assert trained
    error = judged_error(trained)
    floor = trained["motion_projection_error"] or trained["projection_error"] or 0
    if step_error and step_error > model.error:
        return "the step: the full model's own error is the larger"
    if unseen and judged_error(unseen) > _CLEARLY * error:
        more = "train on later times" if at_later_times(catalog, unseen) else "add some near its worst point"
        return f"the training runs, on which its error is at most {error:.2g}: {more}"
    if error > _CLEARLY * floor and model.rom.deim_points:
        key = "deim_factors" if model.rom.method == "spdeim" else "cubature_factors"
        return f"its sites, since the basis alone would allow {floor:.2g}: raise {key}"
    if error > _CLEARLY**2 * floor and trained["fom_seconds"] is None:
        return f"its step or its equation, since the basis alone would allow {floor:.2g}"
    return "its rank"


def _search(catalog: Catalog) -> Iterator[str]:
    last = catalog.item(catalog.rounds[-1]).facts
    if ending := _ENDINGS.get(last["next"]["ended_by"]):
        runs = _count(len(last["next"]["train"]) + len(last["next"]["fresh"]), "full run")
        effort = f"{_count(len(catalog.rounds), 'round')} and {runs}, at rank {last['rank']}"
        yield f"The search of the ranges ended after {effort}: {ending.format(catalog.tolerance)}."
    if "estimate" in last:
        size = f"{last['estimate']:.2g}" if last["estimate"] < 1e9 else "infinite"
        yield f"Over the ranges, the estimated error is worst{for_point(last['estimate_at'])}: {size}."


def _imports(catalog: Catalog, model: Standing) -> Iterator[str]:
    if (learnt := catalog.methods[model.rom.method].learnt) and catalog.item(learnt).finished:
        misfit = catalog.item(learnt).facts["misfit"]
        yield f"Its stiffness was learnt from the snapshots, with a relative misfit of {misfit:.2g}."
    if errors := catalog.scheme_errors:
        trials = ", ".join(f"{n} {'diverged' if e is None else format(e, '.2g')}" for n, e in errors.items())
        kept = f"{model.rom.scheme} was kept (training errors: {trials})"
        close = any(e is not None and e < (errors.get(model.rom.scheme) or 0) for e in errors.values())
        why = ", since no other was clearly better" * close
        yield f"The snapshots name no scheme, so each was tried, and {kept}{why}."


def _sentences(
    catalog: Catalog,
    found: dict[str, Any],
    facts: dict[str, Any],
    models: list[Standing],
    model: Standing | None,
) -> Iterator[str]:
    if missing := unfinished(catalog):
        yield f"The study is not finished: it lacks {len(missing):,} of {_count(len(catalog.items), 'item')}."
    if not catalog.reduces:
        kept = "snapshots" + " and outputs" * bool(catalog.outputs) if catalog.keeps_snapshots else "outputs"
        runs = f"{found['full_runs']:,} of {_count(len(catalog.runs), 'run')}"
        yield f"This is a sweep of the full model alone. The store has the {kept} of {runs}."
    elif model:
        yield from _choice(catalog, model)
        yield from _blind_spots(catalog, model)
        yield _speed(catalog, model, found["break_even"])
        if other := passed_over(catalog, models, model):
            size = f"The error of {other.rom} is at most {other.error:.2g}"
            yield f"{size}, but it steps less than {WORTHWHILE} times as fast as the full model."
        yield from _imports(catalog, model)
    else:
        yield (
            "No reduced model can be used: each one diverges."
            if models
            else "No reduced model is judged yet."
        )
    if catalog.rounds:
        yield from _search(catalog)
    if (error := found["step_error"]) is not None:
        step = f"{facts['timeline']['step']:g} with the {_scheme(catalog)} scheme"
        size = f"{error:.2g} of the motion{for_point(facts['point'])}"
        yield f"At its step of {step}, the full model is itself off by up to {size}."
    elif catalog.start and "step_error" not in facts and catalog.item(catalog.runs[0].item).of_format_1:
        yield "The error of the full model's step is unknown. To measure it, set [time] step_error = true."
    if model:
        yield f"The model is limited by {_limit(catalog, model, facts.get('motion_error'))}."


def verdict(catalog: Catalog) -> dict[str, Any]:
    """As `Store.verdict` describes it."""
    facts, models = checked(catalog), standings(catalog)
    model = best(catalog, models)
    unseen = model and model.worst("test")
    found = {
        "model": model and {key: getattr(model.rom, key) for key in ROM_KEYS},
        "worst_error": judged_error(unseen) if unseen else None,
        "step_error": facts.get("step_error"),
        "full_runs": len(_finished_runs(catalog)),
        "speed_up": model and model.speed_up,
        "break_even": model and _break_even(catalog, model),
        "warnings": list(cautions(catalog, facts, models, model)),
    }
    return found | {"sentences": list(_sentences(catalog, found, facts, models, model))}
