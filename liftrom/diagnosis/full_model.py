"""The full model's own faults in words: its ends, its grid and its step. A reduced model inherits them."""

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

from liftrom.arrays import for_point
from liftrom.store.catalog import Catalog
from liftrom.yardsticks import POOR

Facts = dict[str, Any]
_DWARFS, _SMALL_ERROR = 5, 0.01
_SMALL_GRID_ERROR = 0.05
"""Users choose their grids with such an error in mind, so a sentence names it, but no warning."""
_FEWEST_NODES, _ENOUGH_NODES = 6, 16
"""Nodes in a wavelength. With second-order differences, such waves are 4.5% and 0.6% too slow."""
_LATTICE = "If the nodes are meant as a lattice, set [grid] grid_error = false."


def checked(catalog: Catalog) -> Facts:
    """The facts of all the checks of the full model. Their lists are joined."""
    facts: Facts = {}
    for item in catalog.finished("checks"):
        facts |= {key: facts.get(key, []) + v if isinstance(v, list) else v for key, v in item.facts.items()}
    return facts


def scheme_of(catalog: Catalog) -> str:
    return str(catalog.runs[0].timeline.get("scheme", "midpoint"))


def errors_of(facts: Facts) -> dict[str, float]:
    """The errors of the `step` and of the `grid` over a whole run, as far as they were measured."""
    errors = {"step": facts.get("motion_error"), "grid": facts.get("grid", {}).get("motion_error")}
    return {name: error for name, error in errors.items() if error is not None}


def _aim(catalog: Catalog, own: float) -> float:
    """The error to bring the full model down to, beside a reduced model with this one."""
    return max(own if own < POOR / _DWARFS else 0, min(catalog.tolerance or _SMALL_ERROR, POOR) / 2)


def _smaller_step(timeline: Facts, least: float) -> tuple[int, str]:
    """A round factor of at least so much, and the settings that divide the step by it."""
    factor = next(n * 10**k for k in count() for n in (2, 4, 5, 8, 10) if n * 10**k >= least)
    return (
        factor,
        f"step = {timeline['step'] / factor:.12g} with save_every = {timeline['save_every'] * factor}",
    )


def _step_advice(catalog: Catalog, facts: Facts, own: float) -> str:
    error = facts["step_error"]
    # With a margin, since a large error falls more slowly than the square of the step at first.
    factor, settings = _smaller_step(
        facts["timeline"], math.sqrt(error / _aim(catalog, own)) * (1.1 + min(error, 1))
    )
    return f"Use {settings}, for an error of about {error / factor**2:.1g}"


def _grid_advice(catalog: Catalog, facts: Facts, own: float) -> str:
    grid = facts["grid"]
    error, order = grid["error"], grid["order"]
    factor = max(
        1.5, (grid["motion_error"] / _aim(catalog, own)) ** (1 / order) * (1.1 + 0.2 * grid["at_least"])
    )
    points = [int(float(f"{1.05 * factor * points:.2g}")) for points in grid["points"]]
    advice = f"Use points = {points[0] if len(set(points)) == 1 else points}"
    if scheme_of(catalog) == "leapfrog":
        finer = max(new / old for new, old in zip(points, grid["points"], strict=True))
        advice += f" and {_smaller_step(catalog.runs[0].timeline, 1.02 * finer)[1]}"
    advice += f", for an error of about {error / factor**order:.1g}"
    return advice + f". Or try [grid] order = {grid.get('higher_order')} first" * bool(
        grid.get("higher_order")
    )


def advice_on(cause: str, catalog: Catalog, facts: Facts, own: float) -> str:
    """How to bring the error of the step or of the grid down to a reduced model's `own`."""
    return (_step_advice if cause == "step" else _grid_advice)(catalog, facts, own)


def own_errors(catalog: Catalog, facts: Facts) -> str:
    """What the full model is itself off by, or why that is unknown, as a clause."""
    known, unknown, grid = [], [], facts.get("grid", {})
    if (error := facts.get("step_error")) is not None:
        step = f"its step of {facts['timeline']['step']:g} with the {scheme_of(catalog)} scheme"
        known.append(f"{error:.2g} of the motion from {step}{for_point(facts['point'])}")
    elif "step_error" not in facts:
        unknown.append(("step", "[time] step_error = true"))
    if (error := grid.get("error")) is not None:
        size = f"{error:.2g}{' or more' * grid['at_least']}"
        known.append(f"{size} of the {grid['measure']} from its grid{for_point(grid['point'])}")
    elif "axes" in catalog.space and not grid and not facts.get("lattice"):
        unknown.append(("grid", "[grid] grid_error = true"))
    clauses = [f"is itself off, at its worst time, by {', and by '.join(known)}"] * bool(known)
    if unknown:
        causes, keys = (" and ".join(parts) for parts in zip(*unknown, strict=True))
        clauses.append(f"has an unknown error from its {causes}, which {keys} would measure")
    return ". It also ".join(clauses) or "has an error of its own that could not be measured"


def _of_ends(facts: Facts) -> Iterator[str]:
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


def _matters(catalog: Catalog, error: float | None, own: float, small: float = 0.0) -> bool:
    """Whether an error over a whole run is large, or dwarfs a reduced model's `own`."""
    return (error or 0) > min(max(_DWARFS * own, catalog.tolerance or _SMALL_ERROR, small), POOR)


def _beside(error: float, own: float) -> str:
    return f", which dwarfs the reduced model's {own:.2g}" * (error > _DWARFS * own)


def _of_grid(catalog: Catalog, facts: Facts, own: float) -> Iterator[str]:
    grid = facts.get("grid", {})
    worst = min(facts.get("wavelengths", ()), key=lambda found: found["nodes"], default=None)
    if facts.get("contradictions") or facts.get("lattice"):  # A shock from an end is rough on any grid.
        return
    rough = (
        worst
        and worst["nodes"] < _FEWEST_NODES
        and (
            f"the grid does not resolve {worst['field']}{for_point(worst['point'])}: a typical "
            f"wavelength along {worst['axis']} has {worst['nodes']:.1f} nodes"
        )
    )
    if _matters(catalog, grid.get("motion_error"), own, _SMALL_GRID_ERROR):
        size = f"{'at least' if grid['at_least'] else 'up to'} {grid['error']:.2g} of the {grid['measure']}"
        cause = f"the full model is off by {size}{for_point(grid['point'])}{_beside(grid['error'], own)}"
        cause = f"{rough}. So {cause}" if rough else f"on this grid, {cause}"
        yield f"[grid] points: {cause}. {_grid_advice(catalog, facts, own)}. {_LATTICE}"
    elif worst and rough and grid.get("error") is None:
        more = math.ceil(_ENOUGH_NODES / worst["nodes"])
        yield f"[grid] points: {rough}. Unless it is meant as a lattice, use {more} times the points or more."


def _of_step(catalog: Catalog, facts: Facts, own: float) -> Iterator[str]:
    if facts.get("failed"):
        yield (
            f"[time] step: the full model fails at a smaller step{for_point(facts['point'])}, so the "
            "solution may blow up where this step hides it. Run the study with a smaller one."
        )
    if _matters(catalog, facts.get("motion_error"), own):
        error, step = facts["step_error"], facts["timeline"]["step"]
        size = f"{error:.2g} of the motion{for_point(facts['point'])}{_beside(error, own)}"
        advice = _step_advice(catalog, facts, own)
        yield f"[time] step: at {step:g}, the full model is off by up to {size}. {advice}."


def cautions_of_full_model(catalog: Catalog, facts: Facts, own: float) -> Iterator[str]:
    """The warnings, beside a reduced model with this error. It is infinite if there is no such model."""
    yield from _of_ends(facts)
    yield from _of_grid(catalog, facts, own)
    yield from _of_step(catalog, facts, own)
