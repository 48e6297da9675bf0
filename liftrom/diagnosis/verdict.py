"""What a study has shown, in figures and in plain sentences. It needs the store alone."""

import math
from collections.abc import Iterator
from typing import Any

from liftrom.arrays import for_point
from liftrom.diagnosis import full_model
from liftrom.diagnosis.cautions import cautions
from liftrom.diagnosis.estimates import shortfall
from liftrom.diagnosis.limits import explained, limit_of
from liftrom.diagnosis.ranking import WORTHWHILE, Standing, best, passed_over, standings
from liftrom.diagnosis.wording import counted, described, listed, place_of, times
from liftrom.store.catalog import Catalog, RunEntry, twin_of
from liftrom.store.health import unfinished
from liftrom.store.lookup import find_rom
from liftrom.store.outputs import holders
from liftrom.store.results import ROM_KEYS, judged_error, speed_up

Figures = dict[str, Any]


def _finished_runs(catalog: Catalog) -> list[RunEntry]:
    if catalog.keeps_snapshots:
        return [run for run in catalog.runs if catalog.item(run.item).finished]
    kept = holders(catalog, catalog.finished("outputs"))
    return [run for run in catalog.runs if run.item in kept]


def _break_even(catalog: Catalog, model: Standing) -> int | None:
    """Training is the runs that it took, all that the model and its twin are built from, and all tries."""
    if (model.speed_up or 0) <= 1:
        return None
    rom, twin = model.rom, catalog.methods.get(twin_of(model.rom.method))
    names = {run.item for run in catalog.runs if run.train_count or catalog.ranges}
    names |= {*rom.offline, *rom.results, *catalog.methods[rom.method].bases.values()}
    names |= {*catalog.tried, *catalog.rounds, *(item.name for item in catalog.finished("projections"))}
    if twin and rom.twin:
        names.update(filter(None, (twin.operators, rom.twin["samples"], catalog.methods[rom.method].survey)))
    cost = sum(item.facts.get("seconds") or 0 for item in map(catalog.item, names) if item.finished)
    return math.ceil(cost / (model.appraisal["full_seconds"]["batch"] - model.appraisal["seconds"]["batch"]))


def _output_errors(model: Standing, regime: str) -> dict[str, float] | None:
    """Each output's worst error in one regime, if the study has any outputs and any data in it."""
    found = model.appraisal.get("outputs", {})
    errors = {name: [math.inf if e is None else e for _, e in own[regime]] for name, own in found.items()}
    return {name: max(own) for name, own in errors.items() if own} or None


def _choice(catalog: Catalog, model: Standing) -> str:
    rom, name = model.rom, described(catalog, model.rom)
    flags = "".join(f" --{key.replace('_', '-')} {v}" for key in ROM_KEYS if (v := getattr(rom, key)))
    usual = rom == find_rom(catalog, None, None, None, None)
    how = "" if usual else f" It is not the default of predict and export, so select it with{flags}."
    trusted = not model.misses(catalog) and model.pays and not catalog.doubts
    return (f"Use {name}." if trusted else f"The best reduced model is {name}.") + how


def _errors(catalog: Catalog, models: list[Standing], model: Standing) -> Iterator[str]:
    row = model.worst("test") or model.worst()
    assert row
    measure = "the motion" if row["motion_error"] is not None or row["sizes"] else "the whole field"
    error = f"{judged_error(row):.2g} of {measure}{place_of(catalog, row)}"
    if row["regime"] == "test":
        yield f"Against the full model, its worst error on unseen data is {error}."
        if len(models) > 1:
            picked = f"It was picked from {len(models)} models by those same data"
            yield f"{picked}, so new points may be a little worse."
    else:
        yield "There is no unseen data to judge it by."
        yield f"Against the full model, its worst training error is {error}."
    if not catalog.statement:
        yield "This store predates motion_error, and that figure may flatter: run the study again."
    if outputs := _output_errors(model, row["regime"]):
        sizes = listed(
            (f"{name} by {outputs[name]:.2g}" for name in sorted(outputs, key=lambda n: -outputs[n])), 12
        )
        yield f"On the same data, its outputs are off by these shares of their variation in time: {sizes}."
    if low := shortfall(catalog, model):
        yield f"Its error_estimate is {low[0]:.1f} times too low{low[1]}, so each prediction warns of that."


def _speed(catalog: Catalog, model: Standing, found: Figures) -> str:
    full = f"the full model with the {full_model.scheme_of(catalog)} scheme"
    if not (stepping := found["stepping_speed_up"]):
        return "The runs are imported, so its speed-up is unknown."
    if not model.speed_up:
        return (
            f"It steps {times(stepping)} as fast as {full}. To time whole predictions, run the study again."
        )
    pace = (
        f"In a batch, a prediction is {times(model.speed_up)} as fast as a run of {full}, and a single "
        f"prediction is {times(found['single_speed_up'])} as fast."
    )
    if not model.pays or not found["break_even"]:
        return (
            f"{pace} So the full model is about as quick or quicker: sweep the full model, with no [reduce]."
        )
    return f"{pace} It pays for its training after {counted(found['break_even'], 'prediction')}."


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


def _search(catalog: Catalog, model: Standing | None, full: str) -> Iterator[str]:
    """The sentences of a search, which end with what the full model is off by."""
    rounds = [catalog.item(name).facts for name in catalog.rounds]
    state, aim = rounds[-1]["next"], f"the tolerance of {catalog.tolerance:g}"
    if last := next((facts for facts in reversed(rounds) if "estimate" in facts), None):
        size = f"{last['estimate']:.2g}" if last["estimate"] < 1e9 else "infinite"
        survey = f"Over the ranges, the estimated error is worst{for_point(last['estimate_at'])}: {size}."
    if state["ended_by"]:
        runs = counted(len(state["train"]) + len(state["fresh"]), "full run")
        effort = f"The search of the ranges ended after {counted(len(rounds), 'round')} and {runs}"
        if state["ended_by"] == "tolerance" and model and not model.misses(catalog):
            fresh = f"{counted(len(state['fresh']), 'fresh run')}, which had no part in building it"
            outcome = f"The model met {aim} against the full model on {fresh}, and the full model {full}."
            yield from (f"{effort}.", *([survey] if last else []), outcome)
            return
        cause = state["ended_by"] if state["ended_by"] in ("max_runs", "max_rank") else None
        yield f"{effort}: it reached {cause} before {aim}." if cause else f"{effort}, short of {aim}."
    yield from (*([survey] if last else []), f"The full model {full}.")


def _limit(catalog: Catalog, model: Standing, facts: Figures) -> str:
    larger = {cause: error for cause, error in full_model.errors_of(facts).items() if error > model.error}
    if not larger or model.misses(catalog):
        words, advice = explained(catalog, model, limit_of(catalog, model))
        return f"The model is limited by {words}. {advice}."
    worth_mending = (cause for cause, error in larger.items() if error > min(catalog.tolerance or 1, 0.01))
    advice = "".join(
        f" {full_model.advice_on(cause, catalog, facts, model.error)}." for cause in worth_mending
    )
    causes = " and ".join(f"the {cause}" for cause in larger)
    return f"The model is limited by {causes} of the full model, whose error is larger than its own.{advice}"


def _sentences(
    catalog: Catalog, found: Figures, facts: Figures, models: list[Standing], model: Standing | None
) -> Iterator[str]:
    if missing := unfinished(catalog):
        items = counted(len(catalog.items), "item")
        yield f"The study is not finished: it lacks {len(missing):,} of {items}."
    if not catalog.reduces:
        kept = "snapshots" + " and outputs" * bool(catalog.outputs) if catalog.keeps_snapshots else "outputs"
        runs = f"{found['full_runs']:,} of {counted(len(catalog.runs), 'run')}"
        yield f"This is a sweep of the full model alone. The store has the {kept} of {runs}."
    elif model:
        yield _choice(catalog, model)
        if model.rom.windows and (ranks := catalog.item(model.rom.windows).facts["ranks"]):
            sizes = f"{min(ranks)} to {max(ranks)}" if min(ranks) < max(ranks) else ranks[0]
            windows = counted(len(ranks), "window")
            yield f"It cuts a run into {windows} in time, each of which steps only {sizes} modes."
        yield from _errors(catalog, models, model)
        yield _speed(catalog, model, found)
        if other := passed_over(catalog, models, model):
            size = f"A more accurate one is {described(catalog, other.rom)}, at {other.error:.2g}"
            yield f"{size}, but it saves too little time: its speed-up is under {WORTHWHILE}."
        yield from _imports(catalog, model)
    else:
        yield (
            "No reduced model can be used: each one diverges."
            if models
            else "No reduced model is judged yet."
        )
    if catalog.rounds:
        yield from _search(catalog, model, full_model.own_errors(catalog, facts))
    elif not missing and not catalog.imported:
        yield f"The full model {full_model.own_errors(catalog, facts)}."
    if model:
        yield _limit(catalog, model, facts)


def verdict(catalog: Catalog) -> Figures:
    """The figures, sentences and warnings that `Store.verdict` describes."""
    facts, models = full_model.checked(catalog), standings(catalog)
    model = best(catalog, models)
    unseen = model and model.worst("test")
    found = {
        "model": model and {key: getattr(model.rom, key) for key in ROM_KEYS},
        "worst_error": judged_error(unseen) if unseen else None,
        "output_errors": model and _output_errors(model, "test"),
        "step_error": facts.get("step_error"),
        "grid_error": facts.get("grid", {}).get("error"),
        "full_runs": len(_finished_runs(catalog)),
        "speed_up": model and model.speed_up,
        "single_speed_up": model and speed_up(model.appraisal, "single"),
        "stepping_speed_up": model and model.stepping_speed_up,
        "break_even": model and _break_even(catalog, model),
        "warnings": list(cautions(catalog, facts, models, model)),
    }
    return found | {"sentences": list(_sentences(catalog, found, facts, models, model))}
