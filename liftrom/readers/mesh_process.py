"""The program that runs meshio, with time and memory in proportion to each file.

It takes a line of JSON, [path, format], and answers with a line that gives a length, and an .npz that long.
"""

import io
import json
import re
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import meshio
import numpy as np


def _limit(size: int) -> None:
    """As far as the system allows."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        def lower(kind: int, limit: int) -> None:
            resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))

        lower(resource.RLIMIT_CORE, 0)
        lower(resource.RLIMIT_CPU, int(time.process_time()) + 3 + size // 200_000)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        lower(resource.RLIMIT_AS, used + 2**28 + 100 * size)


class _GmshFields:
    """The $NodeData of a Gmsh file. meshio drops the nodes' tags from them, and keeps only the last step."""

    def __init__(self) -> None:
        self.tags: Any = np.zeros(0)
        self.steps = defaultdict[str, dict[tuple[int, float], Any]](dict)

    def read_nodes(self, original: Any, base: int, *arguments: Any) -> Any:
        found = original(*arguments)
        self.tags = np.asarray(found[1]) + base
        return found

    def read_data(self, file: Any, section: str, _data: Any, _size: int, is_ascii: bool) -> None:
        if section == "NodeData":
            words, reals, integers = (
                [file.readline().decode().strip() for _ in range(int(file.readline()))] for _ in range(3)
            )
            step, width, count = map(int, integers[:3])
            if is_ascii:
                rows = np.fromfile(file, count=count * (1 + width), sep=" ").reshape(count, 1 + width)
                tags, values = rows[:, 0], rows[:, 1:]
            else:
                records: Any = np.fromfile(file, [("tag", np.intc), ("values", float, (width,))], count)
                tags, values = records["tag"], records["values"]
            order = np.argsort(self.tags)
            nodes = order[np.searchsorted(self.tags, tags, sorter=order).clip(max=len(order) - 1)]
            if not np.array_equal(self.tags[nodes], tags):
                raise ValueError(f"{words[0]} has a value at a node that the mesh lacks")
            # A step may come in several parts. A node that none of them lists is refused as NaN.
            key, empty = (step, float(reals[0]) if reals else 0.0), np.full((len(order), width), np.nan)
            self.steps[words[0].strip('"')].setdefault(key, empty)[nodes] = values
        meshio.gmsh.common._fast_forward_to_end_block(file, section)

    def read(self, path: str) -> Any:
        with ExitStack() as stack:
            for version, base in (("22", 0), ("40", 0), ("41", 1)):
                module = getattr(meshio.gmsh, f"_gmsh{version}")
                read_nodes = partial(self.read_nodes, module._read_nodes, base)
                stack.enter_context(patch.multiple(module, _read_nodes=read_nodes, _read_data=self.read_data))
            return meshio.gmsh.read(path)

    def arrays(self) -> dict[str, Any]:
        found = {}
        for name, steps in self.steps.items():
            values = np.array([step[:, 0] if step.shape[1] == 1 else step for step in steps.values()])
            found[f"nodal {name}"] = values if len(steps) > 1 else values[0]
            if len(steps) > 1:
                found[f"times {name}"] = np.array([moment for _, moment in steps])
        return found


def _read_vtu(path: str) -> Any:
    """meshio refuses version 2, which differs from 1 only in polyhedra and in Lagrange bricks' node order."""
    content, count = re.subn(
        rb"(<VTKFile[^>]*\sversion=.)2\.\d", rb"\g<1>1.0", Path(path).read_bytes(), count=1
    )
    if not count:
        return meshio.vtu.read(path)
    with TemporaryDirectory() as folder:
        (copy := Path(folder) / "copy.vtu").write_bytes(content)
        return meshio.vtu.read(copy)


def _groups(mesh: meshio.Mesh) -> dict[str, Any]:
    """The numbers of each group's cells in each block, or of its nodes. A tag stands in for a name."""
    groups = {f"group nodes {name}": nodes for name, nodes in mesh.point_sets.items()}
    names = {tuple(np.ravel(value)): name for name, value in mesh.field_data.items()}
    highest = max((block.dim for block in mesh.cells), default=0)
    for key in {"gmsh:physical", "medit:ref"} & mesh.cell_data.keys():
        for number, (block, tags) in enumerate(zip(mesh.cells, mesh.cell_data[key], strict=True)):
            for tag in np.unique(tags[tags > 0]):
                if name := names.get((tag, block.dim), str(tag) * (block.dim < highest)):
                    groups[f"group {number} {name}"] = np.flatnonzero(tags == tag)
    for name, blocks in mesh.cell_sets.items():
        for number, cells in enumerate(() if name.startswith("gmsh:") else blocks):
            if cells is not None and len(cells):
                groups[f"group {number} {name}"] = np.asarray(cells)
    return groups


def _arrays(path: str, kind: str) -> dict[str, Any]:
    _limit(Path(path).stat().st_size)
    fields = _GmshFields()
    with redirect_stdout(said := io.StringIO()), redirect_stderr(said):
        # meshio.read would print the cause of a failure, and exit.
        mesh = (meshio._helpers.reader_map | {"gmsh": fields.read, "vtu": _read_vtu})[kind](path)
    if any(sign in said.getvalue() for sign in ("not closed", "corrupt")):
        raise ValueError(" ".join(said.getvalue().split()))
    arrays = {"points": mesh.points}
    arrays |= {f"cells {n} {b.type}": b.data for n, b in enumerate(mesh.cells) if "poly" not in b.type}
    arrays |= {f"nodal {name}": values for name, values in mesh.point_data.items()} | fields.arrays()
    arrays |= {f"whole {name}": values for name, values in mesh.field_data.items()}
    arrays |= {f"unread {block.type}": np.zeros(0) for block in mesh.cells if "poly" in block.type}
    arrays |= _groups(mesh)
    return {key: v for key, v in arrays.items() if key == "points" or np.asarray(v).dtype.kind in "biuf"}


def main() -> None:
    for line in sys.stdin:
        try:
            np.savez(answer := io.BytesIO(), **_arrays(*json.loads(line)))
        except Exception as error:  # On damaged bytes, meshio raises nearly every kind there is.
            np.savez(answer := io.BytesIO(), fault=str(error)[:200] or type(error).__name__)
        sys.stdout.buffer.writelines([b"%d\n" % answer.tell(), answer.getvalue()])
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
