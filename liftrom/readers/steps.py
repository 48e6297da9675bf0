"""One file a step: those that a name with a * matches, or that a PVD file lists."""

import glob
import math
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import parse

import numpy as np

from liftrom.errors import InputError
from liftrom.readers.labelled import Labelled, labelled, stacked
from liftrom.readers.names import SPACE, role_of
from liftrom.readers.variables import FormatError, Variable, Variables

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


def _loaded(variables_in: Opener, name: str, path: Path) -> Labelled:
    """Read whole, so that its file can close."""
    try:
        with ExitStack() as stack:
            if name not in (found := variables_in(path, stack)):
                raise FormatError(f"it has no numeric variable {name}.")
            array = labelled(found[name].load())
            if "time" in array.axes:
                if array.shape[axis := array.axes.index("time")] != 1:
                    raise FormatError("it holds several times. Save one time in each file, or all in one.")
                array = array.pick(axis, 0)
            return replace(array, read=np.array(array.whole()).__getitem__)
    except InputError:
        raise
    except FormatError as error:
        raise FormatError(f"{path.name}: {error}") from None
    except Exception as error:
        raise FormatError(f"{path.name} is truncated or corrupt ({error}). Save or copy it again.") from error


def _series(paths: list[Path], variables_in: Opener, stack: ExitStack, **labels: Any) -> Variables:
    def load(name: str) -> Labelled:
        def step(number: int) -> Labelled:
            return _loaded(variables_in, name, paths[number])

        return stacked(len(paths), step, lambda number: paths[number].name, "time", **labels)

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
        if role == "time":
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
    if twice := [time for (time, _), (following, _) in pairwise(steps) if time == following]:
        raise FormatError(f"it has several files for the time {twice[0]:g}. Merge the parts.")
    times = partial(np.array, [time for time, _ in steps])
    found = _series([file for _, file in steps], variables_in, stack, times=times)
    fields = {name: variable for name, variable in found.items() if variable.role != "time"}
    return {"time": Variable(times, (len(steps),), "time")} | fields
