"""A series of files, each with one time or several: those that a * matches, or that a PVD file lists."""

import glob
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import parse

import numpy as np

from liftrom.errors import InputError
from liftrom.readers.labelled import Key, Labelled, labelled, renumbered, stacked
from liftrom.readers.names import SPACE, role_of
from liftrom.readers.variables import FormatError, Variable, Variables, describe_shapes

Opener = Callable[[Path, ExitStack], Variables]
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[+-]?\d+)?", re.IGNORECASE)


def is_pattern(path: Path) -> bool:
    return "*" in str(path) and not path.exists()


def numbered_files(pattern: Path) -> dict[tuple[float, ...], Path]:
    """By the numbers that stand for the *, in their order."""
    pieces = re.split(r"\*+", str(pattern))
    shape = re.compile("(.*)".join(map(re.escape, pieces)), re.DOTALL)
    names = sorted(glob.glob("*".join(map(glob.escape, pieces))))  # noqa: PTH207  The * may be in a folder.
    starred = {Path(name): " ".join(match.groups()) for name in names if (match := shape.fullmatch(name))}
    if not starred:
        raise FormatError(f"no file matches {pattern}. Correct the name.")
    # A dash before every number is no sign.
    signed = not all(text.startswith("-") for text in starred.values())
    files: dict[tuple[float, ...], Path] = {}
    for path, text in starred.items():
        if not (numbers := [float(number) for number in _NUMBER.findall(text)]):
            raise FormatError(f"it matches {path.name}, which has no number. Move that, or narrow the name.")
        key = (-numbers[0] if signed and text.startswith("-") else numbers[0], *numbers[1:])
        if key in files:
            raise FormatError(f"{files[key].name} and {path.name} have the same number. Narrow the name.")
        files[key] = path
    return dict(sorted(files.items()))


def _gap(files: dict[tuple[float, ...], Path]) -> str:
    """Judged by the first of the numbers that changes."""
    paths = list(files.values())
    numbers = next((column for column in zip(*files, strict=False) if len(set(column)) > 1), (0, 1))
    gaps = np.diff(numbers)
    if not (odd := abs(gaps - (usual := np.quantile(gaps, 0.5, method="lower"))) > 0.15 * usual).any():
        return ""
    before, after = paths[odd.argmax() :][:2]
    return f"the numbers are uneven from {before.name} to {after.name}, so a file may be missing"


def _loaded(variables_in: Opener, name: str, path: Path, stack: ExitStack) -> Labelled:
    if name not in (found := variables_in(path, stack)):
        raise FormatError(f"it has no numeric variable {name}.")
    return labelled(found[name].load())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Puts the name of one file of a series into any error."""
    try:
        yield
    except InputError:
        raise
    except FormatError as error:
        raise FormatError(f"{path.name}: {error}") from None
    except Exception as error:
        raise FormatError(f"{path.name} is truncated or corrupt ({error}). Save or copy it again.") from error


@contextmanager
def _opened(variables_in: Opener, name: str, path: Path) -> Iterator[Labelled]:
    with _naming(path), ExitStack() as stack:
        yield _loaded(variables_in, name, path, stack)


def _one_step(variables_in: Opener, name: str, path: Path) -> Labelled:
    """The variable is read whole, so that its file can close."""
    with _opened(variables_in, name, path) as array:
        if "time" in array.axes:
            if array.shape[axis := array.axes.index("time")] != 1:
                raise FormatError("it holds several times, but the first file only one. Narrow the name.")
            array = array.pick(axis, 0)
        return replace(array, read=np.array(array.whole()).__getitem__)


def _joined(
    paths: list[Path], variables_in: Opener, held: ExitStack, name: str, axis: int, **labels: Any
) -> Labelled:
    """The arrays of files that each hold several times, end to end along that axis.

    The file that was read last stays open in `held`, since the next snapshots are likely to be there too.
    """
    arrays, times = list[Labelled](), []
    for path in paths:
        with _opened(variables_in, name, path) as array:
            arrays.append(array)
            times += [np.ravel(array.times())] if array.times else []
            if array.pick(axis, 0).shape != arrays[0].pick(axis, 0).shape:
                sizes = f"{describe_shapes(array.shape)}, but {describe_shapes(arrays[0].shape)}"
                raise FormatError(f"its size is {sizes} in {paths[0].name}. Every step needs the same nodes.")
    first, ends = arrays[0], np.cumsum([0, *(array.shape[axis] for array in arrays)]).tolist()

    current = held.enter_context(ExitStack())

    @lru_cache(maxsize=1)
    def opened(path: Path) -> Labelled:
        current.close()
        return _loaded(variables_in, name, path, current)

    def read(key: Key) -> Any:
        (start, stop, _), blocks = key[axis].indices(ends[-1]), []
        for path, low, high in zip(paths, ends, ends[1:], strict=False):
            if low < stop and start < high:
                with _naming(path):
                    part = opened(path).cut(axis, max(start, low) - low, min(stop, high) - low)
                    blocks.append(np.array(renumbered(part, first, "this file").whole()))
        return np.concatenate(blocks, axis)[(*key[:axis], slice(None), *key[axis + 1 :])]

    labels |= {"times": partial(np.concatenate, times) if len(times) == len(paths) else None}
    shape = (*first.shape[:axis], ends[-1], *first.shape[axis + 1 :])
    return replace(first.named(axis, "time"), shape=shape, read=read, **labels)


def _times_of(joined: Callable[[int], Labelled], axis: int) -> Any:
    if not (times := joined(axis).times):
        raise FormatError("only some of its files hold their times. List the times in `times`.")
    return times()


def _series(paths: list[Path], variables_in: Opener, stack: ExitStack, **labels: Any) -> Variables:
    def load(name: str) -> Labelled:
        joined: Callable[[int], Labelled] = partial(_joined, paths, variables_in, stack, name, **labels)
        with _opened(variables_in, name, paths[0]) as array:
            axis = array.axes.index("time") if "time" in array.axes else None
        if axis is not None and array.shape[axis] > 1:
            return joined(axis)
        series = stacked(
            len(paths),
            lambda number: _one_step(variables_in, name, paths[number]),
            lambda number: paths[number].name,
            "time",
            **labels,
        )
        if axis is None:
            return replace(series, joined=joined)
        own_times = array.times and partial(_times_of, joined, axis)
        return replace(series, times=series.times or own_times, time_unit=array.time_unit)

    def files(name: str) -> list[Path]:
        linked = list(paths)
        for path in paths if first[name].files() else ():
            with ExitStack() as inner:
                linked += variables_in(path, inner)[name].files()
        return linked

    try:
        first = variables_in(paths[0], stack)
    except FormatError as error:
        raise FormatError(f"{paths[0].name}: {error}") from None
    found = Variables()
    for name, variable in first.items():
        is_scalar = variable.shape is not None and math.prod(variable.shape) == 1
        role = "time" if is_scalar and role_of(name.rpartition("/")[2]) == "time" else variable.role
        if role not in (*SPACE, "points", "node", "label"):
            shape = variable.shape and (len(paths), *variable.shape)
            variable = Variable(partial(load, name), shape, role or "scalar" * is_scalar)
        if role == "time" and is_scalar:
            labels.setdefault("times", lambda time=variable: time.load().whole())
        found[name] = replace(variable, files=partial(files, name))
    return found


def pattern_variables(variables_in: Opener, pattern: Path, stack: ExitStack) -> Variables:
    files = numbered_files(pattern)
    return _series(list(files.values()), variables_in, stack, gap=_gap(files))


def pvd_variables(variables_in: Opener, path: Path, stack: ExitStack) -> Variables:
    listed = parse(path).getroot().iter("DataSet")
    steps = sorted((float(step.attrib["timestep"]), path.parent / step.attrib["file"]) for step in listed)
    if not steps:
        raise FormatError("it lists no files.")
    if absent := [file.name for _, file in steps if not file.is_file()]:
        raise FormatError(f"its source file {absent[0]} is absent, so data is missing. Put it back.")
    # A restart repeats only some of the times.
    if min(Counter(time for time, _ in steps).values()) > 1:
        raise FormatError(f"it has several files for the time {steps[0][0]:g}. Merge the parts.")
    times = partial(np.array, [time for time, _ in steps])
    found = _series([file for _, file in steps], variables_in, stack, times=times)
    fields = {name: variable for name, variable in found.items() if variable.role != "time"}
    return {"time": Variable(times, (len(steps),), "time")} | fields
