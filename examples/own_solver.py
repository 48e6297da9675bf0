"""Reduce runs from a solver of your own, here leapfrog for sine-Gordon. It writes into the working folder."""

from pathlib import Path

import numpy as np

import liftrom
from liftrom.flows import run_study

STUDY = """
[model]
potential = "1 - cos(q)"
q0 = "A * sech(x)"  # so that a prediction knows the start at a new A

[grid]
domain = [-20, 20]
points = 400
boundary = "periodic"

[time]
scheme = "leapfrog"  # if you leave it out, both schemes are tried
step = 0.01  # the solver's step, not the spacing of its snapshots

[reduce]
ranks = [20]
methods = ["cubature"]

[[snapshots]]
q = "run-1.0.npy"
times = { step = 0.1 }
parameters = { A = 1.0 }

[[snapshots]]
q = "run-2.0.npy"
times = { step = 0.1 }
parameters = { A = 2.0 }
"""


def leapfrog(amplitude: float, step: float = 0.01) -> np.ndarray:
    """Every tenth step up to t = 10, as (times, nodes)."""
    x, h = np.linspace(-20, 20, 400, endpoint=False, retstep=True)
    q, p, saved = amplitude / np.cosh(x), np.zeros_like(x), []
    for number in range(1001):
        if number % 10 == 0:
            saved.append(q)
        q = q + step / 2 * p
        p = p + step * ((np.roll(q, 1) - 2 * q + np.roll(q, -1)) / h**2 - np.sin(q))
        q = q + step / 2 * p
    return np.array(saved)


for amplitude in (1.0, 2.0):
    np.save(f"run-{amplitude}.npy", leapfrog(amplitude))
Path("own-solver.toml").write_text(STUDY)

rom = liftrom.open(run_study("own-solver.toml", workers=0)).rom()
unseen = leapfrog(1.5)
print("relative error:", np.linalg.norm(rom.predict(A=1.5).q - unseen) / np.linalg.norm(unseen))
