"""Fields over time as XDMF, for ParaView."""

from contextlib import chdir
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import xarray as xr

from liftrom.errors import check_new_output

_CORNERS = {
    1: ("line", ["0", "1"]),
    2: ("quad", ["00", "10", "11", "01"]),
    3: ("hexahedron", ["000", "100", "110", "010", "001", "101", "111", "011"]),
}


def _mesh(fields: xr.Dataset) -> tuple[Any, list[tuple[str, Any]]]:
    """A grid's cells. Of a user's mesh only the nodes are known."""
    shape = next(iter(fields.data_vars.values())).shape[1:]
    numbers = np.arange(np.prod(shape)).reshape(shape)
    axes = [fields[a].values for a in "xyz" if a in fields.coords]
    if "node" in fields.dims:
        columns, cells = tuple(axes or [numbers]), ("vertex", numbers[:, None])
    else:
        kind, corners = _CORNERS[len(shape)]
        shifted = [
            numbers[tuple(slice(1, None) if bit == "1" else slice(-1) for bit in corner)]
            for corner in corners
        ]
        columns = np.meshgrid(*axes, indexing="ij")
        cells = (kind, np.stack(shifted, -1).reshape(-1, len(corners)))
    points = np.zeros((numbers.size, 3))
    points[:, : len(columns)] = np.transpose([np.ravel(column) for column in columns])
    return points, [cells]


def write_series(fields: xr.Dataset, path: Path) -> None:
    """The data go into an HDF5 file beside it."""
    for file in (path, path.with_suffix(".h5")):
        check_new_output(file)
    at_once = max(1, 2**21 * fields.sizes["time"] // next(iter(fields.data_vars.values())).size)
    # meshio puts the HDF5 file into the working folder.
    with chdir(path.absolute().parent), meshio.xdmf.TimeSeriesWriter(path.name) as writer:
        writer.write_points_cells(*_mesh(fields))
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
                        {f"{name}_real": values.real, f"{name}_imag": values.imag}
                        if np.iscomplexobj(values)
                        else {str(name): values}
                    )
                writer.write_data(float(time), point_data=data)
