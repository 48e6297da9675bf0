"""Fit a damping and a stiffness to noisy readings of two probes, with SciPy and an exported model."""

import numpy as np
from scipy.optimize import least_squares

import liftrom
from liftrom.flows import run_study

STUDY = {
    "model": {"potential": "mu * (1 - cos(q))", "damping": "alpha", "q0": "2 * exp(-x**2)"},
    "grid": {"domain": [-15, 15], "points": 600, "boundary": "periodic"},
    "time": {"scheme": "leapfrog", "step": 0.01, "end": 8, "save_every": 5},
    "outputs": {"probes": {"value": "q", "at": [[0.3], [2.5]]}},
}
RANGES = {"alpha": [0.0, 0.3], "mu": [0.5, 2.0]}


def full_run(point):
    store = run_study(STUDY | {"parameters": {"train": point}}, "fit-full.zarr", workers=0)
    return liftrom.open(store).outputs().probes.values[0]


# In place of an experiment.
truth = {"alpha": 0.11, "mu": 1.37}
clean = full_run(truth)
measured = clean + np.random.default_rng(0).normal(scale=0.02, size=clean.shape)

search = {"parameters": {"range": RANGES}, "reduce": {"tolerance": 2e-3}}
liftrom.open(run_study(STUDY | search, "fit.zarr", workers=0)).rom().export("fit.npz")
probes = liftrom.load_rom("fit.npz").function("probes")

low, high = np.transpose([RANGES[name] for name in probes.parameters])
fit = least_squares(lambda values: (probes(values) - measured).ravel(), (low + high) / 2, bounds=(low, high))
fitted = dict(zip(probes.parameters, fit.x.tolist(), strict=True))
for name, value in fitted.items():
    print(f"{name} = {value:.4f}, where the truth is {truth[name]}")

# One full run confirms that the fit is the equation's, and not only the reduced model's.
confirmed = full_run(fitted)
print(f"The full model misses the readings by {np.std(confirmed - measured):.4f}; their noise is 0.02")
difference = np.linalg.norm(confirmed - probes(fit.x)) / np.linalg.norm(confirmed)
print(f"Relative error of the fitted model against that run: {difference:.1e}")
