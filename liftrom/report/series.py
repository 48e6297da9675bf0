"""Fields over time as XDMF, for ParaView."""

from collections.abc import Mapping
from contextlib import chdir
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import xarray as xr
from meshio.xdmf.common import meshio_to_xdmf_type

from liftrom.errors import check_new_output

_CORNERS = {
    1: ("line", ["0", "1"]),
    2: ("quad", ["00", "10", "11", "01"]),
    3: ("hexahedron", ["000", "100", "110", "010", "001", "101", "111", "011"]),
}


def _drawn(cells: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """The cells of the highest dimension, since the others mark a boundary."""
    blocks = [meshio.CellBlock(kind, own) for kind, own in cells.items() if kind in meshio_to_xdmf_type]
    highest = max((block.dim for block in blocks), default=0)
    return [(block.type, block.data) for block in blocks if block.dim == highest][
        : None if highest > 1 else 1
    ]


def _mesh(fields: xr.Dataset, given: Mapping[str, Any]) -> tuple[Any, list[tuple[str, Any]]]:
    """A grid's cells; a mesh's given ones, or else its nodes."""
    first = next(iter(fields.data_vars.values()))
    shape = tuple(size for name, size in first.sizes.items() if name not in ("time", "component"))
    numbers = np.arange(np.prod(shape)).reshape(shape)
    if "node" in fields.dims:
        columns = tuple([fields[a].values for a in "xyz" if a in fields.coords] or [numbers])
        cells = _drawn(given) or [("vertex", numbers[:, None])]
    else:
        kind, corners = _CORNERS[len(shape)]
        shifted = [
            numbers[tuple(slice(1, None) if bit == "1" else slice(-1) for bit in corner)]
            for corner in corners
        ]
        columns = np.meshgrid(*(fields[a].values for a in first.dims[1:]), indexing="ij")
        cells = [(kind, np.stack(shifted, -1).reshape(-1, len(corners)))]
    points = np.zeros((numbers.size, 3))
    points[:, : len(columns)] = np.transpose([np.ravel(column) for column in columns])
    return points, cells


def _point_data(name: str, values: Any, is_vector: bool) -> dict[str, Any]:
    """What ParaView is given of one field, (nodes, components). It warps a body only by three components."""
    if np.iscomplexobj(values):
        parts = {"real": values.real, "imag": values.imag, "abs": abs(values)}
        return {
            k: v for part, own in parts.items() for k, v in _point_data(f"{name}_{part}", own, False).items()
        }
    if (count := values.shape[1]) == 1:
        return {name: values[:, 0]}
    if is_vector:
        return {name: np.pad(values, [(0, 0), (0, 3 - count)])}
    return {f"{name}_{number}": own for number, own in enumerate(values.T)}


def write_series(fields: xr.Dataset, path: Path, cells: Mapping[str, Any] | None = None) -> None:
    """Write the series. Its data go into an HDF5 file beside it."""
    for file in (path, path.with_suffix(".h5")):
        check_new_output(file)
    at_once = max(1, 2**21 * fields.sizes["time"] // next(iter(fields.data_vars.values())).size)
    components = fields.sizes.get("component", 1)
    is_vector = components == sum(axis in fields.coords for axis in "xyz")
    # meshio puts the HDF5 file into the working folder.
    with chdir(path.absolute().parent), meshio.xdmf.TimeSeriesWriter(path.name) as writer:
        writer.write_points_cells(*_mesh(fields, cells or {}))
        # XDMF gives a polyline no fixed number of nodes, and meshio does not state it.
        for topology in writer.domain.iterfind(".//Topology[@TopologyType='Polyline']"):
            topology.set("NodesPerElement", "2")
        for start in range(0, fields.sizes["time"], at_once):
            block = fields.isel(time=slice(start, start + at_once)).compute(scheduler="synchronous")
            for index, time in enumerate(block.time.values):
                data: dict[str, Any] = {}
                for name, field in block.data_vars.items():
                    data |= _point_data(str(name), field.values[index].reshape(-1, components), is_vector)
                writer.write_data(float(time), point_data=data)
