"""Fit a damping and a stiffness to noisy readings of two probes, with SciPy and an exported model."""

import numpy as np
from scipy.optimize import least_squares

import liftrom
from liftrom.flows import run_study

STUDY = {
    "model": {"potential": "mu * (1 - cos(q))", "damping": "alpha", "q0": "2 * exp(-x**2)"},
    "grid": {"domain": [-15, 15], "points": 600, "boundary": "periodic"},
    "time": {"scheme": "leapfrog", "step": 0.01, "end": 8, "save_every": 5},
    "outputs": {"near": {"value": "q", "at": [0.3]}, "far": {"value": "q", "at": [2.5]}},
}
RANGES = {"alpha": [0.0, 0.3], "mu": [0.5, 2.0]}


def readings(outputs):
    return np.concatenate([outputs.near.values.ravel(), outputs.far.values.ravel()])


def full_run(point):
    store = run_study(STUDY | {"parameters": {"train": point}}, "fit-full.zarr", workers=0)
    return readings(liftrom.open(store).outputs())


# In place of an experiment.
truth = {"alpha": 0.11, "mu": 1.37}
clean = full_run(truth)
measured = clean + np.random.default_rng(0).normal(scale=0.02, size=clean.size)

search = {"parameters": {"range": RANGES}, "reduce": {"tolerance": 2e-3}}
liftrom.open(run_study(STUDY | search, "fit.zarr", workers=0)).rom().export("fit.npz")
rom = liftrom.load_rom("fit.npz")


def residual(values):
    return readings(rom.predict(dict(zip(RANGES, values, strict=True)), estimate=False)) - measured


low, high = np.transpose(list(RANGES.values()))
fit = least_squares(residual, (low + high) / 2, bounds=(low, high))
fitted = dict(zip(RANGES, fit.x.tolist(), strict=True))
for name, value in fitted.items():
    print(f"{name} = {value:.4f}, where the truth is {truth[name]}")

# One full run confirms that the fit is the equation's, and not only the reduced model's.
confirmed = full_run(fitted)
print(f"The full model misses the readings by {np.std(confirmed - measured):.4f}; their noise is 0.02")
difference = np.linalg.norm(confirmed - measured - fit.fun) / np.linalg.norm(confirmed)
print(f"Relative error of the fitted model against that run: {difference:.1e}")
