"""NetCDF's conventions, which HDF5 and zarr files follow too: named dimensions, fill values, packing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from liftrom.readers.labelled import Key, Labelled, labelled
from liftrom.readers.names import SPACE, role_of
from liftrom.readers.variables import FormatError, Variable, Variables

_PACKING, _LIMITS = ("scale_factor", "add_offset"), ("valid_min", "valid_max", "valid_range")
ATTRIBUTES = ("_FillValue", "missing_value", "_Unsigned", "axis", "units", "NAME", *_PACKING, *_LIMITS)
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
    scales: tuple[tuple[str, ...], ...] = ()
    """For each axis, the paths of the HDF5 dimension scales that are attached to it."""


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _may_be_unwritten(stored: Stored) -> bool:
    """Whether the format's own fill value, where it occurs, means that nothing was written."""
    # It is mostly 0 or 1, and then real values equal it. Bytes have no value to spare.
    if stored.fill is None or stored.array.dtype.itemsize == 1 or abs(complex(stored.fill).real) < 99:
        return False
    # Packing uses the whole range of the integers. A run that was cut short lacks all of its last record.
    is_packed = stored.array.dtype.kind in "iu" and "scale_factor" in stored.attributes
    return not is_packed or (len(stored.array.shape) > 1 and bool(np.all(stored.array[-1] == stored.fill)))


def _fill_values(stored: Stored) -> list[Any]:
    stated = [stored.attributes.get(name, ()) for name in ("_FillValue", "missing_value")]
    fills = [value for values in stated for value in np.ravel(values) if value.dtype.kind in "iuf"]
    if _may_be_unwritten(stored):
        fills.append(stored.fill)
    return fills + [fill for kind, fill in _UNWRITTEN.items() if stored.array.dtype.str[1:] == kind]


def _refuse(missing: Any, key: Key, cause: str) -> None:
    if missing.any():
        at = np.unravel_index(missing.argmax(), missing.shape)
        entry = ", ".join(str((part.start or 0) + k + 1) for part, k in zip(key, at, strict=True))
        raise FormatError(
            f"entry ({entry}), counting from 1, {cause}, so data is missing. "
            "Finish the run, or save only what it wrote."
        )


def _check_limits(stored: Stored, key: Key, packed: Any, unpacked: Any) -> None:
    """Limits apply to the packed values, unless those are integers and the limits are not."""
    for name in (name for name in _LIMITS if name in stored.attributes):
        limits = np.ravel(stored.attributes[name])
        if limits.dtype.kind not in "iuf" or len(limits) != 1 + (name == "valid_range"):
            continue
        values, slack = packed, 0.0
        if packed.dtype.kind == "f":
            slack = 1e-6 * abs(limits).max()
        elif limits.dtype.kind == "f":
            values, slack = unpacked, abs(float(np.ravel(stored.attributes.get("scale_factor", 0))[0]))
        elif packed.dtype.kind != stored.array.dtype.kind:
            limits = limits.astype(packed.dtype)
        below = (name != "valid_max") & (values < float(limits[0]) - slack)
        above = (name != "valid_min") & (values > float(limits[-1]) + slack)
        _refuse(below | above, key, f"is beyond its {name} of {' to '.join(f'{x:g}' for x in limits)}")


def _decoded(stored: Stored, key: Key) -> Any:
    values = np.asarray(stored.array[key])
    if values.dtype.names:
        real, imaginary = values.dtype.names
        return values[real] + 1j * values[imaginary]
    for fill in _fill_values(stored):
        fill = values.dtype.type(fill) if values.dtype.kind == "f" else fill
        missing = np.isnan(values) if np.isnan(fill) else values == fill
        _refuse(missing, key, f"holds the fill value {str(fill).replace('nan', 'NaN')}")
    if values.dtype.kind == "i" and text_of(stored.attributes.get("_Unsigned")).lower() == "true":
        values = values.view(values.dtype.str.replace("i", "u"))
    scale = float(np.ravel(stored.attributes.get("scale_factor", 1))[0])
    offset = float(np.ravel(stored.attributes.get("add_offset", 0))[0])
    unpacked = values if (scale, offset) == (1, 0) else values * np.float64(scale) + offset
    if values.dtype.kind in "iuf":
        _check_limits(stored, key, values, unpacked)
    return unpacked


def _plain(stored: Stored) -> Labelled:
    stored.files()
    unit = text_of(stored.attributes.get("units", ""))
    return replace(labelled(stored.array), read=partial(_decoded, stored), time_unit=unit)


def _role(path: str, stored: Stored) -> str:
    """Of a coordinate: a vector along a named dimension, that is named or marked as one."""
    if len(stored.dimensions) != 1 or not stored.dimensions[0]:
        return ""
    name, marked = path.rpartition("/")[2], text_of(stored.attributes.get("axis", ""))
    role = role_of(marked) or role_of(name) or role_of(text_of(stored.attributes.get("NAME", "")))
    return role or "label" * (name == stored.dimensions[0])


def _with_labels(path: str, arrays: Mapping[str, Stored], roles: Mapping[str, str]) -> Labelled:
    stored, axes, coordinates = arrays[path], [], dict[str, Any]()
    clock: Labelled | None = None
    # Those of the nearest group come last, and so prevail. The first attached scale prevails over all.
    visible = sorted((name for name in roles if path.startswith(name[: name.rfind("/") + 1])), key=len)
    for dimension, size, scales in zip_longest(stored.dimensions, stored.array.shape, stored.scales):
        named = [name for name in visible if arrays[name].dimensions == (dimension,)]
        attached = [name for name in scales or () if name in roles]
        along = {
            roles[n]: _plain(arrays[n]) for n in named + attached[::-1] if arrays[n].array.shape == (size,)
        }
        # A lone scale of any name, on an axis that is labelled as the time, holds the times.
        if role_of(dimension) == "time" and len(attached) == 1 and "label" in along:
            along.setdefault("time", along["label"])
        placed = {axis: along[axis].whole() for axis in SPACE if axis in along}
        implied = "node" if len(placed) > 1 else next(iter(placed), "")
        role = "time" if "time" in along else role_of(dimension).replace("step", "time") or implied
        clock = along.get("time", clock)
        coordinates |= placed if role != "time" else {}
        axes.append(role)
    times, unit = (clock.whole, clock.time_unit) if clock else (None, "")
    return replace(_plain(stored), axes=tuple(axes), times=times, time_unit=unit, coordinates=coordinates)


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
