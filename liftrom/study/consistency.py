"""The checks that span several tables of a study."""

import math

from liftrom.study.coefficients import check_constants
from liftrom.study.messages import warn
from liftrom.study.models import KgzModel, SchrodingerModel, WaveModel
from liftrom.study.reasons import LOSS
from liftrom.study.schema import Study
from liftrom.study.settings import boundaries, expressions, field_names, parts, setting, starts
from liftrom.symbolic.expressions import names_in

_NOT_FOR_KGZ = {
    "spdeim": "it needs a canonical Hamiltonian form with a pointwise potential g(q)",
    "standard-lifted": "it lifts the force g'(q) of a wave equation's potential",
}


def check_study(study: Study) -> None:
    """Refuse tables that contradict each other, and warn of what is probably a slip."""
    _check_boundaries(study)
    if isinstance(study.model, KgzModel):
        _check_kgz(study)
    else:
        _check_starts(study)
    if isinstance(study.model, SchrodingerModel):
        _check_schrodinger(study)
    _check_purpose(study)
    _check_learning(study)
    check_constants(study)
    if not study.snapshots:
        _check_swept_times(study)
        _warn_of_unused_parameters(study)
    snapshots = math.inf if study.snapshots else study.time.train_count * len(study.train_points)
    check_ranks(study, math.prod(study.grid.points) if study.grid else math.inf, snapshots)


def _check_kgz(study: Study) -> None:
    if not study.grid:
        raise study.error(
            "mesh" if study.mesh else "matrices",
            "",
            'equation = "kgz" runs on a grid only. Give [grid] instead.',
        )
    for method, reason in _NOT_FOR_KGZ.items():
        if study.reduce and method in (study.reduce.methods or ()):
            cause = f'{method} does not apply to equation = "kgz": {reason}, which KGZ lacks.'
            raise study.error("reduce", "methods", f"{cause} Use cubature, lifted or psd.")
    if any(end.value != 0 or end.name != end.kind for ends in boundaries(study)["psi"] for end in ends):
        way_out = 'Use "periodic", "dirichlet" or "neumann".'
        raise study.error(
            "grid", "boundary", f'equation = "kgz" takes no values at its ends, nor other kinds. {way_out}'
        )


def _check_schrodinger(study: Study) -> None:
    for key in ("damping", "load"):
        if getattr(study.matrices, key, None):
            raise study.error("matrices", key, 'equation = "schrodinger" takes none. Remove this key.')
    if parts(study, "mass"):
        raise study.error(
            "matrices", "mass", 'equation = "schrodinger" takes one matrix, not a sum. Give one.'
        )
    for name, axes in boundaries(study).items():
        for end in (end for ends in axes for end in ends):
            reasons = {
                "absorbing": LOSS,
                "clamped": f'{name} has no second derivative in its energy to clamp. Write "dirichlet".',
                "periodic": end.value != 0 and f'{name} cannot gain a value over a period. Write "periodic".',
            }
            if reason := reasons.get(end.name):
                raise study.error(setting(study, name, "boundary").table, "boundary", str(reason))


def _check_starts(study: Study) -> None:
    """Imported runs need none, but a part of one is of no use."""
    stated = list(starts(study).values())[: len(field_names(study))]
    lacking = [each for each in stated if each.value is None]
    if lacking and (not study.snapshots or lacking != stated):
        way_out = 'Give the start, such as "sech(x)" or { file = "start.npy" }.'
        raise study.error(lacking[0].table, lacking[0].key, f"missing. {way_out}")


def _check_boundaries(study: Study) -> None:
    stated = boundaries(study)
    for name, axes in stated.items():
        if axes is None:
            way_out = f"Give it here, or under [model.fields.{name}]." if len(stated) > 1 else "Add this key."
            raise study.error("grid", "boundary", f"missing. {way_out}")
    if len(stated) < 2:
        return
    first, *others = stated
    for name in others:
        table = max(setting(study, field, "boundary").table for field in (first, name))
        for ours, theirs in zip(stated[name], stated[first], strict=True):
            if (ours[0].kind == "periodic") != (theirs[0].kind == "periodic"):
                cause = f"an axis is periodic for only one of {first} and {name}."
                raise study.error(table, "boundary", f"{cause} Make it periodic for all fields, or for none.")


def _check_purpose(study: Study) -> None:
    """What the study is to choose, to build and to keep."""
    reduce = study.reduce
    if study.ranges and not (reduce and reduce.tolerance):
        way_out = "Give one such as 1e-3, in place of ranks, or list values under [parameters.train]."
        raise study.error("reduce", "tolerance", f"missing, and [parameters.range] needs it. {way_out}")
    if reduce and reduce.max_runs and not study.ranges:
        raise study.error(
            "reduce", "max_runs", "it bounds the runs in [parameters.range]. Add that, or remove it."
        )
    if study.time.keep == "outputs" and reduce:
        raise study.error("time", "keep", "[reduce] needs the snapshots. Remove that table, or this key.")
    if study.time.keep == "outputs" and not study.outputs:
        raise study.error("time", "keep", "there are no [outputs] to keep. Add some, or remove this key.")
    if study.snapshots and not (reduce or study.outputs):
        raise study.error(
            "reduce", "", "this table is missing. Give it, or [outputs], for the imported runs."
        )


def _check_learning(study: Study) -> None:
    reduce, matrices = study.reduce, study.matrices
    if reduce and reduce.learn and not study.snapshots:
        raise study.error(
            "reduce", "learn", "there are no [[snapshots]] to learn from. Add some, or remove it."
        )
    if reduce and reduce.learn and matrices and isinstance(matrices.stiffness, tuple):
        raise study.error("reduce", "learn", "it fits one stiffness, not a sum with coefficients. Keep one.")
    if study.learns and (study.mesh or (matrices and matrices.sites)):
        raise study.error("reduce", "learn", "the stiffness follows from the elements. Remove this key.")
    if study.learns and study.snapshots:
        if parts(study, "mass"):
            raise study.error("matrices", "mass", "a stiffness is learnt with one mass, not a sum. Give one.")
        for key, default in (("density", 1), ("viscosity", 0)) if isinstance(study.model, WaveModel) else ():
            if (own := setting(study, field_names(study)[0], key)).value != default:
                raise study.error(own.table, key, "a stiffness cannot be learnt with it. Give the stiffness.")
    declined = not reduce or ("learn" in reduce.model_fields_set and not reduce.learn)
    if matrices and not matrices.has_stiffness and (declined or not study.snapshots):
        way_out = "Give it or [grid], or let [reduce] learn it from [[snapshots]]."
        raise study.error("matrices", "stiffness", f"missing. {way_out}")


def _check_swept_times(study: Study) -> None:
    time = study.time
    if time.step is None or time.end is None:
        key = "end" if time.step else "step"
        raise study.error("time", key, "missing. A study without [[snapshots]] needs both step and end.")
    spacing = time.step * time.save_every
    if time.saved_count < 2:
        cause = f"{time.end:g} comes before the first saved step, at t = {spacing:g}."
        raise study.error("time", "end", f"{cause} Raise end, or lower step or save_every.")
    last = spacing * (time.saved_count - 1)
    if not math.isclose(last, time.end, rel_tol=2e-9):
        cause = f"{time.end:.12g} is not a multiple of step × save_every = {spacing:.12g}"
        warn(study.origin, "time", "end", f"{cause}, so the runs stop at t = {last:.12g}.")


def _warn_of_unused_parameters(study: Study) -> None:
    used = names_in(*(each.value for each in expressions(study)))
    for name in study.parameter_names:
        if name not in used:
            table = "parameters.range" if name in study.ranges else "parameters.train"
            warn(study.origin, table, name, "no expression uses it, so it changes no run.")


def check_ranks(study: Study, nodes: float, snapshots: float) -> None:
    """A count that only the user's files can tell is infinite until they are opened."""
    if not study.reduce:
        return
    key = "ranks" if study.reduce.ranks else "max_rank"
    rank = max(study.reduce.ranks, default=study.reduce.max_rank or 0)
    bounds = [
        (nodes, "grid nodes" if study.grid else "nodes", "refine the grid"),
        (
            math.inf if study.ranges else snapshots,
            "training snapshots",
            "train on more times or parameter points",
        ),
    ]
    for bound, things, way_out in sorted(bounds):
        if rank > bound:
            cause = f"{rank} is more than the {bound} {things}."
            raise study.error("reduce", key, f"{cause} Use {bound} or fewer, or {way_out}.")
