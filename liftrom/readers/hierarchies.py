"""HDF5 (MATLAB v7.3 and NetCDF 4 too) and zarr, whose groups and arrays look alike."""

from base64 import b64decode
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.readers.conventions import ATTRIBUTES, Stored, conventional_variables, text_of
from liftrom.readers.hdf5_files import dataset_files, open_hdf5
from liftrom.readers.matlab import NUMERIC_CLASSES, cell_steps
from liftrom.readers.sparse_groups import with_sparse_groups
from liftrom.readers.variables import FormatError, Shape, Variable, Variables

_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def _complex(values: Any) -> Any:
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


@dataclass(frozen=True)
class _AsInMatlab:
    """HDF5 holds MATLAB's arrays with their axes reversed."""

    dataset: Any

    @property
    def shape(self) -> Shape:
        return (0, 0) if self.dataset.attrs.get("MATLAB_empty") else tuple(self.dataset.shape[::-1])

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        return _complex(self.dataset[key[::-1]]).T


def _matlab_sparse(group: Any, shape: Shape) -> Any:
    if "data" not in group:
        return sparse.csc_array(shape)
    rows, starts = (group[name][...].astype(np.int64) for name in ("ir", "jc"))
    return sparse.csc_array((_complex(group["data"][...]), rows, starts), shape)


def _matlab_cell(node: Any) -> Any:
    references = node[...].T

    def member(number: int) -> Any:
        variable = _matlab_variable(node.file[references.flat[number]])
        return variable.load() if variable and not variable.role else None

    return cell_steps(references.shape, member)


def _files(node: Any) -> list[Path]:
    if hasattr(node, "is_virtual"):
        return dataset_files(node)
    return [Path(node.file.filename)] if hasattr(node, "file") else []


def _matlab_variable(node: Any) -> Variable | None:
    """None for all but numbers and cells."""
    files = partial(_files, node)
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        return Variable(partial(_matlab_sparse, node, shape), shape, files=files)
    kind, array = text_of(node.attrs.get("MATLAB_class")), _AsInMatlab(node)
    if getattr(node, "shape", None) is None:
        return None
    if kind == "cell" and 0 not in array.shape:
        return Variable(partial(_matlab_cell, node), array.shape, "cell")
    return Variable(lambda: array, array.shape, files=files) if kind in NUMERIC_CLASSES else None


def _dimensions(array: Any) -> tuple[str, ...]:
    names = array.attrs.get("_ARRAY_DIMENSIONS")
    if names is None and hasattr(array, "metadata"):
        names = getattr(array.metadata, "dimension_names", None)
    elif names is None and array.is_scale:
        names = [array.name]
    elif names is None:
        names = [axis.label or next(iter(_scales(axis)), "") for axis in array.dims]
    if names is None or len(names) != len(array.shape):
        return ("",) * len(array.shape)
    return tuple(text_of(name or "").rpartition("/")[2] for name in names)


def _scales(axis: Any) -> tuple[str, ...]:
    """The paths of the dimension scales that are attached to an axis."""
    try:
        return tuple(str(scale.name or "").lstrip("/") for scale in axis.values())
    except (RuntimeError, KeyError):  # A dataset that was copied without its scales.
        return ()


def _stored(node: Any) -> Stored | None:
    """None for all but numbers."""
    if getattr(node, "shape", None) is None or text_of(node.attrs.get("NAME")).startswith(_ONLY_A_DIMENSION):
        return None
    parts = tuple(name.lower() for name in node.dtype.names or ())
    if node.dtype.kind not in "biufc" and parts not in (("real", "imag"), ("re", "im"), ("r", "i")):
        return None
    attributes = {name: node.attrs[name] for name in ATTRIBUTES if name in node.attrs}
    if hasattr(node, "metadata") and isinstance(fill := attributes.get("_FillValue"), str):
        # As xarray writes a float into zarr 3.
        attributes["_FillValue"] = (
            np.frombuffer(b64decode(fill), "<f8") if fill.endswith("=") else float(fill)
        )
    fill = None if parts else node.fill_value if hasattr(node, "metadata") else node.fillvalue
    scales = (
        tuple(map(_scales, node.dims)) if "DIMENSION_LIST" in node.attrs and hasattr(node, "dims") else ()
    )
    return Stored(node, attributes, _dimensions(node), fill, partial(_files, node), scales)


def _absent(link: Any) -> Any:
    raise FormatError(f"it links to {link.path} in {link.filename}, which is absent. Put it back.")


def _broken_links(path: str, group: Any) -> Variables:
    links = {name: group.get(name, getlink=True) for name in group if group.get(name) is None}
    return {
        f"{path}/{name}".lstrip("/"): Variable(partial(_absent, link), (0,), "absent")
        for name, link in links.items()
        if hasattr(link, "filename")
    }


def _walk(node: Any, path: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    yield path, node
    # Links can form a loop, or lead nowhere. MATLAB keeps the contents of cells under #refs#.
    if hasattr(node, "keys") and "MATLAB_sparse" not in node.attrs and node not in above:
        for name in sorted(node.keys()):
            if not name.startswith("#") and (member := node.get(name)) is not None:
                yield from _walk(member, f"{path}/{name}".lstrip("/"), (*above, node))


def _variables(root: Any) -> Variables:
    nodes = dict(_walk(root))
    found, arrays = Variables(), {}
    for path, node in nodes.items():
        if "MATLAB_class" in node.attrs or "MATLAB_sparse" in node.attrs:
            found |= {path: variable} if (variable := _matlab_variable(node)) else {}
        elif stored := _stored(node):
            arrays[path] = stored
        elif hasattr(node, "visit"):
            found |= _broken_links(path, node)
    found |= conventional_variables(arrays)
    return with_sparse_groups(found, {path: node.attrs for path, node in nodes.items()})


def hdf5_variables(path: Path, stack: ExitStack) -> Variables:
    return _variables(stack.enter_context(open_hdf5(path)))


def zarr_variables(path: Path, _: ExitStack) -> Variables:
    import zarr

    if not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        raise FormatError("it is a folder, but not a zarr array or group. Name a file in it.")
    return _variables(zarr.open(path, mode="r"))
