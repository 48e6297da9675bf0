"""The checks that span several tables of a study."""

import math

import numpy as np
from sympy import Expr

from liftrom.arrays import columns_of
from liftrom.study.messages import warn
from liftrom.study.schema import KgzModel, Study, WaveModel
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in

_NOT_FOR_KGZ = {
    "spdeim": "it needs a canonical Hamiltonian form with a pointwise potential g(q)",
    "standard-lifted": "it lifts the force g'(q) of a wave equation's potential",
}


def check_study(study: Study) -> None:
    """Refuse tables that contradict each other, and warn of what is probably a slip."""
    if isinstance(study.model, KgzModel):
        _check_kgz(study)
    else:
        _check_wave(study, study.model)
    if study.snapshots:
        _check_imported_times(study)
    else:
        _check_swept_times(study)
        _warn_of_unused_parameters(study)
    snapshots = math.inf if study.snapshots else study.time.train_count * len(study.train_points)
    check_ranks(study, math.prod(study.grid.points) if study.grid else math.inf, snapshots)


def _check_kgz(study: Study) -> None:
    if study.matrices:
        raise study.error("matrices", "", 'equation = "kgz" runs on a grid only. Give [grid] instead.')
    if study.snapshots:
        raise study.error("snapshots", "", 'equation = "kgz" cannot import runs. Remove these tables.')
    for method, reason in _NOT_FOR_KGZ.items():
        if method in study.reduce.methods:
            cause = f'{method} does not apply to equation = "kgz": {reason}, which KGZ lacks.'
            raise study.error("reduce", "methods", f"{cause} Use lifted or psd.")


def _check_wave(study: Study, model: WaveModel) -> None:
    if model.q0 is None and not study.snapshots:
        raise study.error("model", "q0", 'missing. Give the start, such as "sech(x)" or { file = "q0.npy" }.')
    points = study.train_points + study.test_points
    columns = columns_of(points)
    for point, speed in zip(
        points, np.broadcast_to(evaluate(model.wave_speed, columns), len(points)), strict=True
    ):
        if speed.imag or not 0 < speed.real < math.inf:
            where = "".join(f" at {name} = {value:g}" for name, value in point.items())
            raise study.error("model", "wave_speed", f"it is {speed:g}{where}. Make it positive and finite.")


def _check_imported_times(study: Study) -> None:
    for number, run in enumerate(study.snapshots, 1):
        if run.times is None and study.time.step is None:
            way_out = "Give a file, a list or a range such as { step = 0.1 }, or set [time] step."
            raise study.error(f"snapshots #{number}", "times", f"missing. {way_out}")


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
    used = names_in(*(value for _, value in study.model if isinstance(value, Expr)))
    for name in study.parameter_names:
        if name not in used:
            warn(study.origin, "parameters.train", name, "no expression uses it, so it changes no run.")


def check_ranks(study: Study, nodes: float, snapshots: float) -> None:
    """A count that only the user's files can tell is infinite until they are opened."""
    key = "ranks" if study.reduce.ranks else "max_rank"
    rank = max(study.reduce.ranks, default=study.reduce.max_rank or 0)
    bounds = [
        (nodes, "grid nodes" if study.grid else "nodes", "refine the grid"),
        (snapshots, "training snapshots", "train on more times or parameter points"),
    ]
    for bound, things, way_out in sorted(bounds):
        if rank > bound:
            cause = f"{rank} is more than the {bound} {things}."
            raise study.error("reduce", key, f"{cause} Use {bound} or fewer, or {way_out}.")
