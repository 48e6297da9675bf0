"""What a store has to show, read once. It needs neither xarray nor Dask, which are slow to import."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from liftrom.arrays import Array, for_point, spans
from liftrom.diagnosis.verdict import verdict
from liftrom.equations.statement import Equation
from liftrom.prediction.datasets import Reconstructed
from liftrom.report.kinds import Kind, kinds_of
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.space import Space, node_chunk
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.restore import finished_array, read_equation, read_projected, read_space
from liftrom.store.results import ROM_KEYS, Row, mean_over_parameters, result_rows


def spread(count: int, most: int) -> Any:
    """Evenly spaced indices."""
    return np.arange(0, count, -(-count // most))


def evenly(count: int, wanted: int) -> Any:
    """A few indices, with the first and the last."""
    return np.linspace(0, count - 1, min(count, wanted)).round().astype(int)


@dataclass(frozen=True)
class Result:
    """Of one model, for one run."""

    kind: Kind
    rom: RomEntry
    item: str
    place: int

    def __str__(self) -> str:
        return f"{self.rom.method}, r = {self.rom.rank}"


class Findings:
    def __init__(self, catalog: Catalog) -> None:
        self.catalog, self.kinds, rows = catalog, kinds_of(catalog), result_rows(catalog)
        self.verdict = verdict(catalog)
        self.on_motion = any(row["motion_error"] is not None for row in rows)
        self.measure = "motion error" if self.on_motion else "relative error"
        self.rows: list[Row] = [
            row
            if row["motion_error"] is None
            else row | {"error": row["motion_error"], "projection_error": row["motion_projection_error"]}
            for row in rows
        ]
        """Their errors are on the motion, where the store has that and the run is not at rest."""
        self.means = mean_over_parameters(self.rows)
        self.judged = [row for row in self.rows if row["field"] in catalog.judged]
        self.varied = [n for n in catalog.parameters if len({run.point[n] for run in catalog.runs}) > 1]

    @cached_property
    def equation(self) -> Equation:
        return read_equation(self.catalog)

    @cached_property
    def space(self) -> Space:
        return read_space(self.catalog)

    def results_for(self, number: int) -> list[Result]:
        """Those that are finished for this run."""
        return [
            Result(kind, rom, item, runs.index(number))
            for kind in self.kinds
            for rom in kind.roms
            for item, runs in rom.results.items()
            if number in runs and self.catalog.item(item).finished
        ]

    @cached_property
    def example(self) -> "Example | None":
        """The last run that has results, or else the last finished one. Test runs come last."""
        numbers = range(len(self.catalog.runs))[::-1]
        finished = [n for n in numbers if self.catalog.item(self.catalog.runs[n].item).finished]
        return Example(self, next(filter(self.results_for, finished), finished[0])) if finished else None


class Example:
    """The one run that is shown over time and space."""

    def __init__(self, findings: Findings, number: int) -> None:
        self.catalog, self.space, self.equation = findings.catalog, findings.space, findings.equation
        self.number, self.run, every = number, self.catalog.runs[number], findings.results_for(number)
        self.results = list({result.kind.name: result for result in every}.values())
        """Each kind, at its largest rank."""
        best = findings.verdict["model"]
        advised = [r for r in every if {key: getattr(r.rom, key) for key in ROM_KEYS} == best]
        self.chosen = next(iter(advised or self.results), None)
        self.times = Timeline(**self.run.timeline).times
        self.blocks = spans(self.space.size, node_chunk(self.space))
        unseen = self.results and not self.run.train_count
        self.where = for_point(self.run.point) + (", a run that no basis has seen" if unseen else "")
        """The end of a sentence."""

    def history(self, result: Result, name: str) -> Array | None:
        if name not in self.catalog.item(result.item).arrays:
            return None
        return finished_array(self.catalog, result.item, name)[result.place]

    def reader(self, field: str, times: Any, result: Result | None = None) -> Any:
        """From a range of nodes to the values, (times, nodes). Without a result, the full model's."""
        parts = self.equation.shown[field]
        if result:
            model = read_projected(self.catalog, result.rom.method, result.rom.rank)
            states = {n: finished_array(self.catalog, result.item, n)[result.place] for n in parts}

        def read(rows: slice) -> Any:
            real, *imaginary = (
                Reconstructed(states.__getitem__, model, part, self.equation, self.run.point, self.times)(
                    times, rows
                )
                if result
                else finished_array(self.catalog, self.run.item, part)[times, rows]
                for part in parts
            )
            return real + 1j * imaginary[0] if imaginary else real

        return read

    def values(self, field: str, times: Any, nodes: Any, result: Result | None = None) -> Any:
        """(times, nodes), for rising node numbers."""
        read = self.reader(field, times, result)
        inside = [(rows, nodes[(rows.start <= nodes) & (nodes < rows.stop)]) for rows in self.blocks]
        return np.hstack([read(rows)[:, own - rows.start] for rows, own in inside if len(own)])
