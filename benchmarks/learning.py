"""A learnt model against opinf, from the same snapshots of a spectral solver, at the same rank.

opinf gets the velocities, which liftrom does not. It tries a linear model, a cubic one, and a quadratic one
of the lifted state (q, p, sin q, 1 - cos q), which is exact before projection. Each takes the penalties whose
error beyond the training time is least. That is more than a user could know, and so favours it.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import opinf
from scipy.integrate import solve_ivp

import liftrom
from benchmarks.timing import Row, against, relative, timed
from liftrom.arrays import Array
from liftrom.flows import run_study

NODES, LENGTH, RANK = 128, 20.0, 12
TIMES, TRAINED = np.arange(1201) / 20, 801
X = LENGTH * (np.arange(NODES) / NODES - 0.5)
SQUARES = (2 * np.pi * np.fft.rfftfreq(NODES, LENGTH / NODES)) ** 2
PENALTIES = np.geomspace(1e-8, 1e2, 6)


def _minus_laplacian(q: Array) -> Array:
    return np.fft.irfft(SQUARES * np.fft.rfft(q), NODES)


def _snapshots() -> tuple[Array, Array]:
    def rate(_: float, y: Array) -> Array:
        return np.r_[y[NODES:], -_minus_laplacian(y[:NODES]) - np.sin(y[:NODES])]

    y = solve_ivp(
        rate, TIMES[[0, -1]], np.r_[2 / np.cosh(X), 0 * X], "DOP853", TIMES, rtol=1e-11, atol=1e-12
    ).y
    return y[:NODES].T, y[NODES:].T


def _drift(q: Array, p: Array) -> float:
    """Of the solver's own energy, which neither model knows."""
    energy = (p**2 / 2 + q * _minus_laplacian(q) / 2 + 1 - np.cos(q)).sum(axis=1)
    return float(abs(energy / energy[0] - 1).max())


@dataclass(frozen=True)
class _Peer:
    name: str
    error: float
    run: Callable[[], Any]
    modes: Array

    def fields(self) -> tuple[Array, Array]:
        states = self.run()
        return states[:RANK].T @ self.modes.T, states[RANK : 2 * RANK].T @ self.modes.T


def _tuned(name: str, operators: str, blocks: list[list[Array]], q: Array) -> _Peer | None:
    """The fields of a block share a basis. The first holds q and p."""
    bases = [np.linalg.svd(np.vstack(block), full_matrices=False)[2][:RANK].T for block in blocks]
    states = np.hstack(
        [field @ basis for block, basis in zip(blocks, bases, strict=True) for field in block]
    ).T
    data, size, best = opinf.ddt.ddt_uniform(states, TIMES[1], order=6), len(states), None
    widths = {"c": 1, "A": size, "H": size * (size + 1) // 2, "G": size * (size + 1) * (size + 2) // 6}

    def bound(_: float, y: Array, *_inputs: Any) -> float:
        return 5 * abs(states).max() - abs(y).max()

    bound.terminal = True  # type: ignore[attr-defined]
    for linear, higher in product(PENALTIES, PENALTIES if set(operators) - set("cA") else [0]):
        penalties = np.concatenate(
            [np.full(widths[kind], linear if kind in "cA" else higher) for kind in operators]
        )
        model = opinf.models.ContinuousModel(
            operators, opinf.lstsq.TikhonovSolver(penalties, method="normal")
        )
        try:
            model.fit(states, data)
        except np.linalg.LinAlgError:
            continue

        def run(model: Any = model) -> Any:
            return model.predict(states[:, 0], TIMES, method="RK45", rtol=1e-6, atol=1e-8, events=bound)

        if (found := run()).shape[1] == len(TIMES):
            error = relative(found[:RANK, TRAINED:].T @ bases[0].T, q[TRAINED:])
            best = best if best and best.error <= error else _Peer(name, error, run, bases[0])
    return best


def rows(folder: Path) -> Iterator[Row]:
    q, p = _snapshots()
    folder.mkdir(parents=True, exist_ok=True)
    np.save(file := folder / "spectral.npy", q[:TRAINED])
    study = {
        "model": {"potential": "1 - cos(q)"},
        "snapshots": [{"q": file, "times": TIMES[:TRAINED]}],
        "reduce": {"ranks": RANK, "methods": "cubature"},
    }
    seen = [q[:TRAINED], p[:TRAINED]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rom = liftrom.open(run_study(study, folder / "learnt.zarr", workers=0)).rom()
        tried = (
            _tuned("linear", "cA", [seen], q),
            _tuned("cubic", "AG", [seen], q),
            _tuned("lifted", "cAH", [seen, [np.sin(seen[0])], [1 - np.cos(seen[0])]], q),
        )
    peers = [peer for peer in tried if peer]
    peer = min(peers, key=lambda each: each.error)

    def predict() -> tuple[Array, Array]:
        fields = rom.predict(end=TIMES[-1], estimate=False)
        return fields.q.values, fields.p.values

    (seconds, ours), (peer_seconds, other) = timed(predict, peer.fields)
    error, each = (
        relative(ours[0][TRAINED:], q[TRAINED:]),
        ", ".join(f"{it.name} {it.error:.1e}" for it in peers),
    )
    yield Row(
        "learnt model, error beyond the training time: opinf",
        peer.error / error,
        f"{error:.1e} against {each}",
    )
    drifts = _drift(*ours), _drift(*other)
    yield Row(
        "learnt model, drift of the true energy: opinf",
        drifts[1] / drifts[0],
        "{:.1e} against {:.1e}".format(*drifts),
    )
    yield against(
        "learnt model, one prediction: opinf", seconds, peer_seconds, f"its {peer.name} model, by RK45"
    )
