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
    """Those of the highest dimension, since the others mark a boundary."""
    blocks = [meshio.CellBlock(kind, own) for kind, own in cells.items() if kind in meshio_to_xdmf_type]
    highest = max((block.dim for block in blocks), default=0)
    return [(block.type, block.data) for block in blocks if block.dim == highest][
        : None if highest > 1 else 1
    ]


def _mesh(fields: xr.Dataset, given: Mapping[str, Any]) -> tuple[Any, list[tuple[str, Any]]]:
    """A grid's cells; a mesh's given ones, or else its nodes."""
    first = next(iter(fields.data_vars.values()))
    shape = first.shape[1:]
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


def write_series(fields: xr.Dataset, path: Path, cells: Mapping[str, Any] | None = None) -> None:
    """The data go into an HDF5 file beside it."""
    for file in (path, path.with_suffix(".h5")):
        check_new_output(file)
    at_once = max(1, 2**21 * fields.sizes["time"] // next(iter(fields.data_vars.values())).size)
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
                    values = field.values[index].ravel()
                    data |= (
                        {f"{name}_real": values.real, f"{name}_imag": values.imag, f"{name}_abs": abs(values)}
                        if np.iscomplexobj(values)
                        else {str(name): values}
                    )
                writer.write_data(float(time), point_data=data)
