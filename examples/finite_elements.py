"""A Klein-Gordon drum on an unstructured mesh, assembled by scikit-fem. It writes into the working folder."""

import numpy as np
import skfem
from scipy import sparse, spatial
from skfem.models.poisson import laplace, mass

import liftrom
from liftrom.flows import run_study

radii = np.sqrt(np.linspace(0, 1, 900))
turns = np.arange(900) * np.pi * (3 - np.sqrt(5))
points = 4 * radii * [np.cos(turns), np.sin(turns)]
triangles = spatial.Delaunay(points.T).simplices.T
elements = skfem.Basis(skfem.MeshTri(points, np.ascontiguousarray(triangles)), skfem.ElementTriP1())
free = elements.complement_dofs(elements.get_dofs())
for name, form in (("stiffness", laplace), ("mass", mass)):
    sparse.save_npz(f"{name}.npz", form.assemble(elements)[free][:, free])
np.save("nodes.npy", points.T[free])

study = {
    "name": "drum",
    "model": {"potential": "q^2/2 + mu * q^4/4", "q0": "1.5 * exp(-(x - 0.5)^2 - y^2)"},
    "matrices": {"stiffness": "stiffness.npz", "mass": "mass.npz", "coordinates": "nodes.npy"},
    "time": {"step": 0.02, "end": 4},
    "parameters": {"train": {"mu": [0.5, 1.0, 1.5]}, "test": {"mu": [1.2]}},
    "reduce": {"ranks": [40], "methods": ["lifted", "spdeim"]},
}
store = liftrom.open(run_study(study))
print("relative error:", store.results(regime="test", field="q").error.max())
