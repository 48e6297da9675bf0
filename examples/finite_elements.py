"""A Klein-Gordon drum with a fixed rim, assembled by scikit-fem. It writes into the working folder."""

import numpy as np
import skfem
from scipy import sparse, spatial
from skfem.models.poisson import laplace, mass

import liftrom
from liftrom.flows import run_study

radii = np.sqrt(np.linspace(0, 1, 900))
turns = np.arange(900) * np.pi * (3 - np.sqrt(5))
points = 4 * radii * [np.cos(turns), np.sin(turns)]
mesh = skfem.MeshTri(points, np.ascontiguousarray(spatial.Delaunay(points.T).simplices.T))
mesh.save("drum.vtu")

# The Dirichlet nodes stay in, as identity rows, and liftrom finds them.
elements = skfem.Basis(mesh, skfem.ElementTriP1())
matrices = skfem.enforce(laplace.assemble(elements), mass.assemble(elements), D=elements.get_dofs())
for name, matrix in zip(("stiffness", "mass"), matrices, strict=True):
    sparse.save_npz(f"{name}.npz", matrix)

study = {
    "name": "drum",
    "model": {"potential": "q^2/2 + mu * q^4/4", "q0": "1.5 * exp(-(x - 0.5)^2 - y^2)"},
    "matrices": {"stiffness": "stiffness.npz", "mass": "mass.npz", "coordinates": "drum.vtu"},
    "time": {"step": 0.02, "end": 4},
    "parameters": {"train": {"mu": [0.5, 1.0, 1.5]}, "test": {"mu": [1.2]}},
    "reduce": {"ranks": [40], "methods": ["cubature"]},
}
store = liftrom.open(run_study(study, workers=0))  # Its report draws the surface on the mesh's triangles.
print("relative error:", store.results(regime="test", field="q").error.max())
