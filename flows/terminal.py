"""Words on the terminal. Data goes to standard output, and all else to standard error."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

    from liftrom.tasks.jobs import Job

Advance = Callable[[int], None]


def printable(text: str) -> str:
    """With control characters spelt out, so that a user's text cannot steer the terminal."""
    if text.replace("\n", "").isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def say(text: str, *, data: bool = False) -> None:
    print(printable(text), file=sys.stdout if data else sys.stderr, flush=True)


def progress_bars() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False)


def stage_bar(bars: "Progress", jobs: Sequence["Job"]) -> Advance:
    """Adds jobs to the bar of their stage, which may come round again."""
    if all(bar.description != jobs[0].stage for bar in bars.tasks):
        bars.add_task(jobs[0].stage, total=0)
    (bar,) = (bar for bar in bars.tasks if bar.description == jobs[0].stage)
    bars.update(bar.id, total=bar.completed + len(jobs))
    return lambda count: bars.advance(bar.id, count)
