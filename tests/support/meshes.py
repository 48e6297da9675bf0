"""Small meshes of every kind of cell, and studies on them."""

import meshio
import numpy as np
import skfem
from skfem.io.meshio import to_meshio

from liftrom.spaces.cells import Body, box

CLAMP = {"on": {"x": 0}, "dirichlet": 0}


def unit_body(kind, count):
    """The unit interval, square or cube, in first-order cells of this family."""
    if kind in ("triangle", "tetra"):
        maker, dimension = (skfem.MeshTri, 2) if kind == "triangle" else (skfem.MeshTet, 3)
        mesh = to_meshio(maker.init_tensor(*[np.linspace(0, 1, count + 1)] * dimension))
        return Body(mesh.points, {kind: mesh.cells_dict[kind].astype(np.int64)})
    dimension = ("line", "quad", "hexahedron").index(kind) + 1
    return box([(0, 1)] * dimension, [count] * dimension, 1)


def saved(path, body, **more):
    points = np.pad(body.points, [(0, 0), (0, 3 - body.points.shape[1])])
    meshio.write(path, meshio.Mesh(points, dict(body.cells), **more))
    return str(path)


def bar(boundary=(CLAMP,), step=0.1, end=1, **model):
    """A plane solid of 2 × 1, whose material all tests share, since each costs a compilation."""
    return {
        "model": {"equation": "solid", "material": "saint-venant-kirchhoff", "young": 10, "poisson": 0.25}
        | model,
        "mesh": {"box": [[0, 2], [0, 1]], "cells": [4, 2], "order": 2, "boundary": list(boundary)},
        "time": {"step": step, "end": end},
    }
