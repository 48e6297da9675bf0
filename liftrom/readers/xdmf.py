"""XDMF meshes and series.

meshio's reader sees only the last of the series in a file, of which FEniCS writes one for each field.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, parse

import numpy as np

from liftrom.readers.hdf5_files import dataset_files, open_hdf5
from liftrom.readers.labelled import Labelled, labelled, stacked
from liftrom.readers.meshes import mesh_points, on_nodes
from liftrom.readers.variables import FormatError, Shape, Variable, Variables

_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def _shape(item: Element) -> Shape:
    return tuple(map(int, item.get("Dimensions", "").split()))


def _kind(element: Element) -> str:
    return element.get(f"{element.tag}Type") or element.get("Type") or ""


@dataclass(frozen=True)
class _Items:
    """The arrays that DataItem elements hold or point to."""

    folder: Path
    open: Callable[[Path], Any]

    def _file(self, name: str) -> Path:
        if not (path := self.folder / name.strip()).is_file():
            raise FormatError(f"its source file {name.strip()} is absent, so data is missing. Put it back.")
        return path

    def _dataset(self, item: Element) -> Any:
        name, _, inside = (item.text or "").strip().rpartition(":")
        if (dataset := self.open(self._file(name)).get(inside)) is None:
            raise FormatError(f"its source {inside} is absent from {name}, so data is missing.")
        return dataset

    def files(self, elements: list[Element]) -> list[Path]:
        items = [item for element in elements for item in element.iter("DataItem")]
        raw = [self._file(item.text or "") for item in items if item.get("Format") == "Binary"]
        return raw + [f for i in items if i.get("Format") == "HDF" for f in dataset_files(self._dataset(i))]

    def read(self, item: Element) -> Any:
        if item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
            raise FormatError("it uses references, hyperslabs or functions. Name its HDF5 file instead.")
        shape, form = _shape(item), item.get("Format", "XML")
        if form == "HDF":
            dataset_files(dataset := self._dataset(item))
            if dataset.size != math.prod(shape):
                raise ValueError(f"{dataset.name} has {dataset.size} values, not {math.prod(shape)}")
            return dataset[...].reshape(shape)
        if form == "XML":
            return np.array((item.text or "").split(), float).reshape(shape)
        kind = _KINDS[item.get("DataType") or item.get("NumberType") or "Float"]
        dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{kind}{item.get('Precision', '4')}"
        return np.array(np.memmap(self._file(item.text or ""), dtype, "r", int(item.get("Seek", 0)), shape))


def _blocks(topology: Element, items: _Items) -> list[tuple[str, Any]]:
    from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

    kinds = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
    if (kind := _kind(topology).lower()) not in (*kinds, "mixed"):
        return []
    nodes = items.read(topology.findall("DataItem")[0]).astype(np.int64)
    if kind == "mixed":
        return [(block.type, block.data) for block in translate_mixed_cells(nodes.ravel())]
    count = int(topology.get("NumberOfElements") or topology.get("Dimensions") or len(nodes))
    return [(kinds[kind], nodes.reshape(count, -1) - int(topology.get("BaseOffset", 0)))]


def _points(geometry: Element, topology: Element | None, items: _Items) -> Labelled:
    kind, parts = _kind(geometry) or "XYZ", [items.read(item) for item in geometry.findall("DataItem")]
    points = np.column_stack([p.ravel() for p in parts]) if "_" in kind else parts[0].reshape(-1, len(kind))
    return mesh_points(points, [] if topology is None else _blocks(topology, items))


def _times(root: Element, items: _Items) -> dict[Element, float]:
    """Of each grid that has one."""
    times: dict[Element, float] = {}
    for grid in root.iter("Grid"):
        inner, time = grid.findall("Grid"), grid.find("Time")
        if time is not None and "Value" in time.attrib:
            times[grid] = float(time.attrib["Value"])
        elif time is not None:
            values = items.read(time.findall("DataItem")[0]).ravel()
            if _kind(time) == "HyperSlab":
                values = values[0] + values[1] * np.arange(len(inner))
            times.update(zip(inner, values.tolist(), strict=True))
        if grid in times:
            times.update(dict.fromkeys(inner, times[grid]))
    return times


def xdmf_variables(path: Path, stack: ExitStack) -> Variables:
    root = parse(path).getroot()
    items = _Items(path.parent, cache(lambda file: stack.enter_context(open_hdf5(file))))
    times, found = _times(root, items), Variables()
    geometry, topology = root.find(".//Geometry"), root.find(".//Topology")
    if geometry is not None and _kind(geometry) in ("", "X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        mesh = [geometry] if topology is None else [geometry, topology]
        points = cache(partial(_points, geometry, topology, items))
        found["points"] = Variable(points, None, "points", partial(items.files, mesh))
    grids = {attribute: grid for grid in root.iter("Grid") for attribute in grid.findall("Attribute")}
    is_lattice = topology is not None and "rectmesh" in _kind(topology).lower()

    def field(attribute: Element) -> Labelled:
        values = items.read(attribute.findall("DataItem")[0])
        if is_lattice and topology is not None and values.ndim >= (count := len(_shape(topology))):
            return labelled(values, (*"zyx"[-count:], *[""] * (values.ndim - count)))
        if "points" not in found:
            return labelled(values)
        own = grids[attribute].find("Geometry")
        if own is None or own is geometry:
            nodes = found["points"].load()
        else:
            nodes = _points(own, grids[attribute].find("Topology"), items)
        return on_nodes(values.reshape(nodes.shape[0], -1), nodes)

    def series(steps: list[tuple[Any, Element]]) -> Labelled:
        listed = [time for time, _ in steps]
        if listed == [None]:
            return field(steps[0][1])
        if None in listed or min(Counter(listed).values()) > 1:
            raise FormatError("it has several grids for one time. Merge the parts, and save each time once.")
        return stacked(
            len(steps),
            lambda n: field(steps[n][1]),
            lambda n: f"step {n + 1}",
            "time",
            times=partial(np.array, listed),
        )

    fields = defaultdict(list)
    for attribute, grid in grids.items():
        if attribute.get("Center", "Node") == "Node":
            fields[attribute.get("Name", "")].append((times.get(grid), attribute))
    if times:
        found["time"] = Variable(partial(np.unique, list(times.values())), None, "time")
    for name, steps in fields.items():
        shape = (len(steps), *_shape(steps[0][1].findall("DataItem")[0]))
        found[name] = Variable(partial(series, steps), shape, "", partial(items.files, [a for _, a in steps]))
    return found
