"""NetCDF's conventions, which HDF5 and zarr files follow too: named dimensions, fill values, packing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from liftrom.readers.labelled import Key, Labelled, labelled
from liftrom.readers.names import SPACE, role_of
from liftrom.readers.variables import FormatError, Variable, Variables

ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "axis")
# What NetCDF leaves where nothing was written.
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36}


@dataclass(frozen=True)
class Stored:
    array: Any
    attributes: Mapping[str, Any]
    dimensions: tuple[str, ...]
    """Their names, empty where there is none."""
    fill: Any = None
    """What the format gives for parts that were never written."""
    files: Callable[[], list[Path]] = list
    """The other files that hold its values. Refuses if one is absent."""


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _fill_values(stored: Stored) -> list[Any]:
    stated = [stored.attributes.get(name, ()) for name in ("_FillValue", "missing_value")]
    fills = [value for values in stated for value in np.ravel(values) if value.dtype.kind in "iuf"]
    # A format's own fill value is mostly 0 or 1, and then real values equal it.
    # Bytes have no value to spare.
    if stored.fill is not None and stored.array.dtype.itemsize > 1 and abs(complex(stored.fill).real) >= 99:
        fills.append(stored.fill)
    return fills + [fill for kind, fill in _UNWRITTEN.items() if stored.array.dtype.str[1:] == kind]


def _decoded(stored: Stored, key: Key) -> Any:
    values = np.asarray(stored.array[key])
    if values.dtype.names:
        real, imaginary = values.dtype.names
        return values[real] + 1j * values[imaginary]
    for fill in _fill_values(stored):
        fill = values.dtype.type(fill) if values.dtype.kind == "f" else fill
        if (missing := np.isnan(values) if np.isnan(fill) else values == fill).any():
            at = np.unravel_index(missing.argmax(), missing.shape)
            entry = ", ".join(str((part.start or 0) + k + 1) for part, k in zip(key, at, strict=True))
            raise FormatError(
                f"entry ({entry}), counting from 1, holds the fill value {str(fill).replace('nan', 'NaN')}, "
                "so data is missing. Finish the run, or save only what it wrote."
            )
    if values.dtype.kind == "i" and text_of(stored.attributes.get("_Unsigned")).lower() == "true":
        values = values.view(values.dtype.str.replace("i", "u"))
    scale = float(np.ravel(stored.attributes.get("scale_factor", 1))[0])
    offset = float(np.ravel(stored.attributes.get("add_offset", 0))[0])
    return values if (scale, offset) == (1, 0) else values * np.float64(scale) + offset


def _plain(stored: Stored) -> Labelled:
    stored.files()
    return replace(labelled(stored.array), read=partial(_decoded, stored))


def _role(path: str, stored: Stored) -> str:
    """Of a coordinate: a vector along a named dimension, that is named or marked as one."""
    if len(stored.dimensions) != 1 or not stored.dimensions[0]:
        return ""
    name, marked = path.rpartition("/")[2], text_of(stored.attributes.get("axis", ""))
    return role_of(marked) or role_of(name) or "label" * (name == stored.dimensions[0])


def _with_labels(path: str, arrays: Mapping[str, Stored], roles: Mapping[str, str]) -> Labelled:
    stored, axes, times, coordinates = arrays[path], [], None, dict[str, Any]()
    # Those of the nearest group come last, and so prevail.
    visible = sorted((name for name in roles if path.startswith(name[: name.rfind("/") + 1])), key=len)
    for dimension, size in zip(stored.dimensions, stored.array.shape, strict=True):
        along = {
            roles[name]: _plain(arrays[name])
            for name in visible
            if (arrays[name].dimensions, arrays[name].array.shape) == ((dimension,), (size,))
        }
        placed = {axis: along[axis].whole() for axis in SPACE if axis in along}
        implied = "node" if len(placed) > 1 else next(iter(placed), "")
        role = "time" if "time" in along else role_of(dimension).replace("step", "time") or implied
        times = along["time"].whole if "time" in along else times
        coordinates |= placed if role != "time" else {}
        axes.append(role)
    return replace(_plain(stored), axes=tuple(axes), times=times, coordinates=coordinates)


def conventional_variables(arrays: Mapping[str, Stored]) -> Variables:
    roles = {path: role for path, stored in arrays.items() if (role := _role(path, stored))}
    found = {
        path: Variable(
            partial(_with_labels, path, arrays, roles), stored.array.shape, roles.get(path, ""), stored.files
        )
        for path, stored in arrays.items()
    }
    placed = [arrays[path] for axis in SPACE for path, role in roles.items() if role == axis]
    if len(placed) <= len(SPACE) and len({stored.dimensions for stored in placed}) == 1:
        points = Variable(
            lambda: np.column_stack([_plain(stored).whole() for stored in placed]),
            (*placed[0].array.shape, len(placed)),
            "points",
        )
        found.setdefault("points", points)
    return found
