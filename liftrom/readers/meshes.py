"""Mesh files, through meshio: the nodes, the cells, and the fields on the nodes."""

import io
import json
import os
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from liftrom.readers.labelled import Labelled, labelled, stacked
from liftrom.readers.names import SPACE, role_of
from liftrom.readers.variables import FormatError, Variable, Variables

BY_SUFFIX = {
    ".avs": "avsucd",
    ".bdf": "nastran",
    ".inp": "abaqus",
    ".mdpa": "mdpa",
    ".med": "med",
    ".mesh": "medit",
    ".meshb": "medit",
    ".msh": "ansys",
    ".nas": "nastran",
    ".obj": "obj",
    ".off": "off",
    ".ply": "ply",
    ".stl": "stl",
    ".su2": "su2",
    ".tec": "tecplot",
    ".vol": "netgen",
    ".xml": "dolfin-xml",
}
"""Gmsh and VTK files are known by their content."""


class _Reader:
    """One child process for all the meshes that are open, so that a series starts it once.

    On a damaged file meshio may loop for ever, or set aside what a header claims. A child can be limited.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.child: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self._stop()

    def _stop(self) -> None:
        if self.child:
            with suppress(BrokenPipeError), self.child:
                self.child.kill()
        self.child = None

    def read(self, path: Path, kind: str) -> dict[str, Any]:
        with self.lock:
            self.child = self.child or subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("mesh_process.py"))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
            self.child.stdin.write(json.dumps([str(path.absolute()), kind]).encode() + b"\n")
            self.child.stdin.flush()
            if not (answer := self.child.stdout.read(int(self.child.stdout.readline() or 0))):
                self._stop()
        arrays = dict(np.load(io.BytesIO(answer))) if answer else {"fault": "the reading does not end"}
        if "fault" in arrays:
            raise FormatError(
                f"it is truncated or corrupt, or not in the {kind} format that meshio reads "
                f"({arrays['fault']}). Save it again, as Gmsh or VTU."
            )
        return arrays


_READER = _Reader()
one_mesh_process = _READER.held
"""Within this context, meshio's process is not started anew for each file that is opened."""


def mesh_points(points: Any, blocks: list[tuple[str, Any]]) -> Labelled:
    """Without last axes that are all zero, and with the cells of the highest dimension only."""
    from meshio import CellBlock

    if points.ndim != 2 or not points.size or points.shape[1] > len(SPACE):
        raise FormatError("it is truncated or corrupt: its mesh has no nodes.")
    points = points[:, : 1 + max(np.flatnonzero(points.any(axis=0)), default=0)]
    dimensions = {kind: CellBlock(kind, nodes).dim for kind, nodes in blocks if len(nodes)}
    cells = {
        kind: np.concatenate([nodes for other, nodes in blocks if other == kind]).astype(np.int64)
        for kind, dimension in dimensions.items()
        if 0 < dimension == max(dimensions.values())
    }
    if any(nodes.min() < 0 or nodes.max() >= len(points) for nodes in cells.values()):
        raise FormatError("it is truncated or corrupt: a cell has a node that the mesh lacks.")
    return labelled(points, ("node", ""), coordinates=dict(zip(SPACE, points.T, strict=False)), cells=cells)


def on_nodes(values: Any, points: Labelled) -> Labelled:
    axes = ("node", *[""] * (len(values.shape) - 1))
    return labelled(values, axes, coordinates=points.coordinates, cells=points.cells)


def _nodal_field(values: Any, times: Any, points: Labelled) -> Labelled:
    """With `times`, the first axis of `values` runs over them."""
    if times is None:
        return on_nodes(values, points)
    return stacked(len(times), lambda n: on_nodes(values[n], points), str, "time", times=times.copy)


def _named_groups(members: Mapping[str, Any], cells: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each group's cells by kind, from their numbers in each block of the file."""
    blocks = {key.partition(" ")[0]: (key.partition(" ")[2], nodes) for key, nodes in cells.items()}
    groups = dict[str, dict[str, Any]]()
    for key, numbers in members.items():
        block, _, name = key.partition(" ")
        if block == "nodes":
            groups.setdefault(name, {})[block] = numbers.reshape(-1, 1)
        elif block in blocks and numbers.max() < len(blocks[block][1]):
            (kind, nodes), own = blocks[block], groups.setdefault(name, {})
            own[kind] = np.vstack([own.get(kind, nodes[:0]), nodes[numbers.astype(np.int64)]])
    return groups


def mesh_variables(kind: str, path: Path, stack: ExitStack) -> Variables:
    stack.enter_context(_READER.held())
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, values in _READER.read(path, kind).items():
        group, _, name = key.partition(" ")
        groups[group][name] = values
    blocks = [(name.partition(" ")[2], nodes) for name, nodes in groups["cells"].items()]
    points = mesh_points(groups["points"][""], blocks)
    named = _named_groups(groups["group"], groups["cells"])
    points = replace(points, groups=named, unread_cells=tuple(groups["unread"]))
    found = {"points": Variable(lambda: points, points.shape, "points")}
    for name, values in groups["whole"].items():
        if role_of(name) == "time" and values.size == 1:
            found[name] = Variable(values.ravel, (1,), "time")
    for name, values in groups["nodal"].items():
        if not name.startswith(("gmsh:", "medit:")):
            found[name] = Variable(
                partial(_nodal_field, values, groups["times"].get(name), points), values.shape
            )
    return found
