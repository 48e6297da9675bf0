"""What a run shows while it works: a bar for each stage or, with a tolerance, where the search stands."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from liftrom.diagnosis.ranking import standings
from liftrom.flows.terminal import progress_bars
from liftrom.store.catalog import Catalog
from liftrom.store.results import judged_error
from liftrom.tasks.jobs import Job

if TYPE_CHECKING:
    from rich.progress import Progress

Advance = Callable[[int], None]


def search_news(before: Catalog, now: Catalog) -> str | None:
    """A sentence on what the stage between these two catalogs has found out, if it found anything."""
    done = len(before.rounds)
    place = f"Round {done + 1}: " if now.ranges else ""
    count = sum(bool(run.train_count) for run in before.runs)
    runs = f"{count} training run{'s' * (count > 1)}"
    if len(now.rounds) > done:
        facts = now.item(now.rounds[-1]).facts
        if "estimate" in facts:
            rank, estimate = facts["rank"], facts["estimate"]
            return f"{place}rank {rank} is estimated to be up to {estimate:.2g} off in the ranges."
    for model in standings(before)[:1]:
        error = model.training_error(worst=bool(now.ranges))
        found = f"is {error:.2g} off on {runs}" if error < float("inf") else f"diverges on {runs}"
        if now.ranges and (unseen := model.worst("test")):
            found += f", and {judged_error(unseen):.2g} off on the fresh ones"
        return f"{place}{'rank' if place else 'Rank'} {model.rom.rank} {found}."
    return None


class RunDisplay:
    """The bars of one run. `log` also gets each sentence on a search."""

    def __init__(self, bars: "Progress", log: Callable[[str], None]) -> None:
        self._bars, self._log = bars, log
        self._before: Catalog | None = None
        self._told: set[str] = set()

    def begin(self, catalog: Catalog, jobs: Sequence[Job]) -> Advance:
        """Show that these jobs of one stage are next. The result counts those that end."""
        bars, name = self._bars, jobs[0].stage
        if catalog.tolerance:
            self._tell(catalog)
            # Nobody knows how many stages are to come, so a bar for each would look complete all the while.
            for task in bars.task_ids:
                bars.remove_task(task)
            name = (
                f"round {len(catalog.rounds) + 1}, {name}" if catalog.ranges and not _ended(catalog) else name
            )
        if all(bar.description != name for bar in bars.tasks):
            bars.add_task(name, total=0)
        (bar,) = (bar for bar in bars.tasks if bar.description == name)
        bars.update(bar.id, total=bar.completed + len(jobs))
        return lambda count: bars.advance(bar.id, count)

    def _tell(self, catalog: Catalog) -> None:
        before, self._before = self._before, catalog
        if (
            before
            and not _ended(before)
            and (news := search_news(before, catalog))
            and news not in self._told
        ):
            self._told.add(news)
            self._bars.console.print(news, markup=False, highlight=False, soft_wrap=True)
            self._log(news)


def _ended(catalog: Catalog) -> bool:
    """Whether a search of ranges has had its last round."""
    return bool(catalog.rounds and catalog.item(catalog.rounds[-1]).facts["next"]["ended_by"])


@contextmanager
def run_display(catalog: Catalog, log: Callable[[str], None] = lambda _: None) -> Iterator[RunDisplay]:
    """The display of a run. With a tolerance its bar goes at the end, and only the sentences stay."""
    with progress_bars(transient=bool(catalog.tolerance)) as bars:
        yield RunDisplay(bars, log)
