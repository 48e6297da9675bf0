"""The columns of a table that label its rows: node numbers, positions and times."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from liftrom.readers.labelled import Labelled, labelled
from liftrom.readers.names import SPACE, role_of
from liftrom.readers.numerals import parse_number
from liftrom.readers.tables import Table
from liftrom.readers.variables import FormatError

_AT_TIME = re.compile(r"\b(?:t|time)\s*=\s*([-+]?[\d.]+(?:e[-+]?\d+)?)", re.IGNORECASE)
_EXPRESSION = re.compile(r"(?:^|\s)(\S+)(?:\s+\(.*\))?$")
"""The end of the text before an @: an expression, and perhaps its unit."""


def _stamped(expression: str, settings: str) -> str:
    """A title without its units, such as `u @ t=0.5, mu=1`."""
    name = _EXPRESSION.search(expression.strip()[-200:])
    return f"{name[1] if name else ''} @ " + ", ".join(re.findall(r"\w+=[^\s,;]+", settings))


def _stamped_titles(cells: list[str], width: int) -> list[str] | None:
    """COMSOL's titles, such as `u (m) @ t=0.5, mu=1`, from the cells that its blanks and commas have made."""
    if len(cells) == width and any(" @ " in cell for cell in cells):  # No title was split.
        return [_stamped(*cell.split("@", 1)) if "@" in cell else cell.lstrip("% ") for cell in cells]
    pieces = [piece.strip() for piece in " ".join(cells).split("@")]
    names = [_EXPRESSION.search(piece[-200:]) for piece in pieces[:-1]]
    if not names or not all(names) or (count := width - len(names)) < 0:
        return None
    before = [piece.removesuffix(name[0]) for piece, name in zip(pieces, names, strict=False) if name]
    labels = [word for word in before[0].split() if not re.fullmatch(r"\(.*\)|\[.*\]", word)]
    stamped = [
        _stamped(name[1], after) for name, after in zip(names, [*before[1:], pieces[-1]], strict=True) if name
    ]
    return labels + stamped if len(labels) == count else None


def _series_names(titles: list[str]) -> list[str]:
    """For each title with an @, the expression and, in a sweep, the parameters' values. Others get none."""
    parts = [title.partition(" @ ") for title in titles]
    stamps = [_AT_TIME.sub("", stamp).strip(", ").replace(", ,", ",") for *_, stamp in parts]
    is_sweep = len({stamp for stamp, (_, at, _) in zip(stamps, parts, strict=True) if at}) > 1
    return [
        (name + f" @ {stamp}" * is_sweep) * bool(at)
        for (name, at, _), stamp in zip(parts, stamps, strict=True)
    ]


def _plain(name: str) -> str:
    return re.sub(r"[\s,;]", "", name)


def _titles(table: Table) -> list[str]:
    """The header that says most. Blanks inside titles split them, and then only the first ones count."""
    width, headers = table.values.shape[1], []
    for cells in table.headings:
        whole = [cell for cell in cells if not re.fullmatch(r"\(.*\)|\[.*\]", cell)]
        if len(cells) == width or len(whole) == width:
            headers.append(cells if len(cells) == width else whole)
        elif 0 < (count := width - len(times := _AT_TIME.findall(" ".join(cells)))) < min(width, len(cells)):
            headers.append(cells[:count] + [f"t={time}" for time in times])
    return max(reversed(headers), key=lambda cells: sum(map(bool, map(role_of, cells))), default=[""] * width)


def _times_in(titles: list[str]) -> Any:
    """From titles such as t=0.5, or 0.5 alone, unless they only count the columns."""
    stated = [match[1] for title in titles if (match := _AT_TIME.search(title))]
    times = [parse_number(text) for text in stated or titles]
    if len(times) != len(titles) or None in times or len(times) < 2:
        return None
    values = np.array(times)
    return None if not stated and values[0] in (0, 1) and (np.diff(values) == 1).all() else values.copy


def _component_order(titles: list[str]) -> tuple[int, ...]:
    """The order that sorts columns such as uy, ux, or nothing if they are not a vector's, or are in order."""
    found = [re.fullmatch(r"(.+)([xyz0-3])\)?", re.split(r" [(\[@]", title.lower())[0]) for title in titles]
    parts = [match.groups() for match in found if match]
    if (
        not 1 < len(set(parts)) == len(titles) <= 3
        or len({stem for stem, _ in parts}) > 1
        or parts == sorted(parts)
    ):
        return ()
    return tuple(sorted(range(len(parts)), key=parts.__getitem__))


def _by_node(numbers: Any, lines: Any) -> Any:
    """The order of the rows."""
    order = np.argsort(numbers, kind="stable")
    if (stray := numbers != np.round(numbers)).any():
        raise FormatError(f"line {lines[stray.argmax()]}: {numbers[stray][0]:g} is not a node's number.")
    if (same := np.diff(numbers[order]) == 0).any():
        row = order[same.argmax() + 1]
        raise FormatError(f"line {lines[row]}: node {numbers[row]:g} is listed twice. List each node once.")
    return order


def _long_form(labels: dict[str, Any], values: Any, lines: Any) -> Labelled:
    """A row for each time and node."""
    times, counts = np.unique(labels["time"], return_counts=True)
    if (counts % counts[0]).any():
        odd = (counts % counts[0] != 0).argmax()
        raise FormatError(
            f"the time {times[odd]:g} has {counts[odd]} rows, but {times[0]:g} has {counts[0]}. "
            "Is a row missing, or the file truncated?"
        )
    times = np.repeat(times, counts // counts[0])  # A restart lists some times twice.
    rows = np.argsort(labels["time"], kind="stable").reshape(len(times), -1)
    if "node" in labels:
        rows = np.array([part[_by_node(labels["node"][part], lines[part])] for part in rows])
    places = [labels[role][rows] for role in ("node", *SPACE) if role in labels]
    if any((place != place[0]).any() for place in places):
        raise FormatError("its times do not all list the same nodes in the same order. Sort the rows.")
    coordinates = {axis: labels[axis][rows[0]] for axis in SPACE if axis in labels}
    return labelled(
        values[rows], ("time", "node", ""), times=times.copy, coordinates=coordinates, trimmed=True
    )


def table_array(table: Table, column: str | None = None) -> Labelled:
    """The columns of data, or the one with that title. Rows come in the order of their nodes' numbers."""
    titles, values, lines = _titles(table), table.values, np.array(table.lines)
    stamped = next(filter(None, (_stamped_titles(cells, len(titles)) for cells in table.headings[::-1])), [])
    series = _series_names(stamped)
    if series and column not in titles:
        titles, choices = stamped, list(dict.fromkeys(filter(None, series)))
        wanted = [name for name in choices if _plain(name).lower() == _plain(column or "").lower()]
        wanted = [name for name in wanted if len(wanted) == 1 or _plain(name) == _plain(column or "")]
        # With one column for each, they may be the components of a field.
        if not wanted and (column or 1 < len(choices) < sum(map(bool, series))):
            cause = f"it has no series {column}" if column else "it holds several series"
            raise FormatError(f"{cause}. Set `variable` to one of: {'; '.join(choices[:30])}.")
        if wanted:
            kept = [n for n, name in enumerate(series) if name in ("", wanted[0])]
            titles, values, column = [titles[n] for n in kept], values[:, kept], None
    roles = [role_of(title) * ("@" not in title) for title in titles]
    if column is not None and column not in titles:
        way_out = f"Set `variable` to one of: {', '.join(titles[:30])}; or leave" if any(titles) else "Leave"
        raise FormatError(f"it has no named variables, and no column {column}. {way_out} `variable` out.")
    # Titles such as x(1), x(2), or node, dof, node, dof, are those of data.
    counts = Counter(roles)
    roles = [role if counts[role] <= 1 + (role == "node") and len(roles) > 1 else "" for role in roles]
    labels = {role: values[:, roles.index(role)].real for role in roles if role}
    data = [n for n, role in enumerate(roles) if (titles[n] == column if column else not role)]
    data = data or [n for n, role in enumerate(roles) if role not in ("node", "step")]
    values, placed = values[:, data], bool({"node", *SPACE} & set(labels))
    components = _component_order([titles[n] for n in data])
    if "time" in labels and placed and len(np.unique(labels["time"])) < len(values):
        return replace(_long_form(labels, values, lines), component_order=components)
    if "time" in labels or "step" in labels:
        if set(SPACE) & set(labels):
            raise FormatError("it has a column of positions, but only one row for each time.")
        return labelled(
            values, ("time", ""), times=labels["time"].copy if "time" in labels else None, trimmed=True
        )
    rows = _by_node(labels["node"], lines) if "node" in labels else slice(None)
    # A column headed id or index may as well count the times.
    is_node = placed and (set(labels) != {"node"} or "node" in titles[roles.index("node")].lower())
    return labelled(
        values[rows],
        ("node" * is_node, ""),
        is_table=not labels,
        trimmed=bool(labels),
        component_order=components,
        times=_times_in([titles[n] for n in data]) if is_node else None,
        coordinates={axis: labels[axis][rows] for axis in SPACE if axis in labels},
    )
