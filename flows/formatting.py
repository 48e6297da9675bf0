"""Rows as a plain table, CSV, JSON or Markdown."""

import csv
import io
import json
from collections.abc import Sequence
from typing import Any

from liftrom.flows.terminal import printable
from liftrom.store.catalog import Catalog
from liftrom.store.results import Row, comparison, result_rows


def _cell(value: Any, digits: int = 3) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}={number:.15g}" for name, number in value.items())
    return "-" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _used_columns(rows: Sequence[Row]) -> list[str]:
    return (
        [column for column in rows[0] if any(row[column] not in (None, {}) for row in rows)] if rows else []
    )


def plain_table(rows: Sequence[Row], digits: int = 3) -> str:
    columns = _used_columns(rows)
    lines = [columns, *([_cell(row[column], digits) for column in columns] for row in rows)]
    widths = [max(len(line[index]) for line in lines) for index in range(len(columns))]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _spreadsheet_text(value: Any) -> Any:
    """A cell's value, with a quote before text that a spreadsheet would run as a formula."""
    value = json.dumps(value) if isinstance(value, dict) else value
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


def csv_table(rows: Sequence[Row], columns: Sequence[str]) -> str:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(map(_spreadsheet_text, columns))
    writer.writerows([_spreadsheet_text(row[column]) for column in columns] for row in rows)
    return text.getvalue().rstrip("\n")


def formatted(rows: Sequence[Row], columns: Sequence[str], form: str, digits: int = 3) -> str:
    if form == "json":
        return json.dumps(rows, indent=1)
    return csv_table(rows, columns) if form == "csv" else plain_table(rows, digits)


def _compared(catalog: Catalog) -> list[Row]:
    """The rows that compare the models, with errors relative to the motion wherever there are such."""
    lines = comparison(catalog, result_rows(catalog))
    for line in lines:
        for regime in ("train", "test"):
            if line[f"{regime}_motion_error"] is not None:
                line[f"{regime}_error"] = None
    return lines


def short_comparison(catalog: Catalog) -> str:
    """A table of each kind of reduced model at its largest rank."""
    lines = _compared(catalog)
    largest = {(line["method"], line["integrator"]): line["rank"] for line in lines}
    return plain_table(
        [line for line in lines if line["rank"] == largest[line["method"], line["integrator"]]]
    )


def _markdown_text(text: str) -> str:
    """The text with character references, so that nothing in it is Markdown or HTML."""
    return "".join(c if c.isalnum() or c in " ,.%=" else f"&#{ord(c)};" for c in printable(text))


def _markdown_comparison(catalog: Catalog) -> list[str]:
    if not (rows := _compared(catalog)):
        return []
    # The UI has little room, so a column that says the same in every row is left out.
    idle = [
        column for column in ("field", "status") if {row[column] for row in rows} <= {catalog.judged[0], "ok"}
    ]
    columns = [column for column in _used_columns(rows) if column not in idle]
    titles = [{"deim_points": "m", "rank": "r"}.get(column, column.replace("_", " ")) for column in columns]
    lines = [titles, ["---"] * len(columns), *([_cell(row[column]) for column in columns] for row in rows)]
    return ["Means over the parameter points.", "\n".join(f"| {' | '.join(line)} |" for line in lines)]


def markdown_results(catalog: Catalog) -> str:
    from liftrom.diagnosis.verdict import verdict

    found = verdict(catalog)
    head = [f"# {_markdown_text(catalog.name)}", _markdown_text(" ".join(found["sentences"]))]
    warnings = [f"**Warning:** {_markdown_text(text)}" for text in found["warnings"]]
    return "\n\n".join([*head, *warnings, *_markdown_comparison(catalog)])
