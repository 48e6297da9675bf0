"""Reduce snapshots that are already in memory, with no store, Prefect or Dask."""

import numpy as np
from scipy import sparse

import liftrom

x, h = np.linspace(-20, 20, 400, retstep=True)
stiffness = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400)) / h**2
q, p = liftrom.simulate("1 - cos(q)", stiffness, q0=2 / np.cosh(x), step=0.02, end=10)  # or your solver's

rom = liftrom.reduce("1 - cos(q)", stiffness, q, p, step=0.02, rank=16)
print("relative error:", np.linalg.norm(rom.predict().q - q) / np.linalg.norm(q))
