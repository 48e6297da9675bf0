"""Growing a reduced model until it meets a tolerance on its training runs.

Each try is a set of items in the store, so the same tries are followed whenever the plan is made anew. The
diagnosis says whether the rank or the sites are to grow, and the bases grow when the rank needs them to.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from liftrom.arrays import Array
from liftrom.bases.lineage import Lineage
from liftrom.diagnosis.estimates import numerical_ranks
from liftrom.diagnosis.limits import limit_of
from liftrom.diagnosis.ranking import Standing, standing_of
from liftrom.reduction.methods import UNIVERSAL
from liftrom.reduction.window_choice import may_pay
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import RomEntry
from liftrom.study.reduction import Variant
from liftrom.tasks.budget import Budget
from liftrom.tasks.ledger import Ledger
from liftrom.tasks.reductions import Reductions

_MOST_FACTOR = 64
_WINDOW_SHARES, _WINDOWED_SHARE = (0.4, 0.12), 0.7
"""The shares of the tolerance that windows may add, in turn; and that which a search's may then be off by."""
_CLEARLY_BETTER = 0.8
"""A try counts as a gain, and a later scheme beats the first, only if its error is below this share."""


@dataclass(frozen=True)
class Aim:
    """What a model's training runs are to reach."""

    error: float
    projection: float
    """The first try has the least rank whose projection error is this, and at least `rank`."""
    rank: int = 1
    one_basis: bool = False
    """Whether the model is only to guide a search, so that windows in time would be wasted on it."""
    each: bool = False
    """Whether each run is to reach it, and not their mean. Then few tries count for more than a low rank."""


class _Pending(Exception):
    """The store lacks what the next choice depends on. It is planned, and `rom` is the model to try."""

    def __init__(self, rom: RomEntry | None = None) -> None:
        self.rom = rom


class _Outgrown(Exception):
    """A method's bases are too small for this `rank`."""

    def __init__(self, method: str, rank: int) -> None:
        self.method, self.rank = method, rank


def _rank_for(errors: Array, aim: float) -> int:
    """The least rank whose projection error is at most `aim`, by extrapolation beyond the known `errors`."""
    if errors[-1] <= aim:
        return max(1, int((errors <= aim).argmax()))
    known = len(errors) - 1
    earlier = errors[2 * known // 3]
    decay = (
        math.log(earlier / errors[-1]) / (known - 2 * known // 3) if errors[-1] < earlier < math.inf else 0
    )
    return known + math.ceil(min(math.log(errors[-1] / aim) / max(decay, 1e-9), 2 * known))


class Sizing:
    """Plans a study's reduced models, with the bases that they share."""

    def __init__(
        self,
        ledger: Ledger,
        budget: Budget,
        failed: Collection[str],
        modes: int | None = None,
        lineage: Lineage | None = None,
    ) -> None:
        assert budget.problem.reduction
        self._ledger, self._failed, self._reduction = ledger, failed, budget.problem.reduction
        self._lineage = lineage
        self._first, self._bare = budget, dict(ledger.jobs)
        self._start(modes or self._reduction.largest_rank)

    def _start(self, modes: int) -> None:
        """Begin again, with bases that serve this rank."""
        self._drop_since(self._bare)
        self._ledger.catalog.methods.clear()
        self.budget = self._first.for_rank(modes)
        assert self.budget.problem.reduction
        self.reductions = Reductions(
            self._ledger, self.budget.problem, self.budget.problem.reduction, self._failed, self._lineage
        )

    def _drop_since(self, kept: Collection[str]) -> None:
        jobs, tried = self._ledger.jobs, self._ledger.catalog.tried
        tried += [name for name in jobs if name not in kept and name not in tried]
        self._ledger.jobs = {name: job for name, job in jobs.items() if name in kept}

    def _ceiling(self, method: str) -> tuple[int, str]:
        """The highest rank that a model of this method may have, and why."""
        reductions, most = self.reductions, self._reduction.max_rank
        directions = max(numerical_ranks(self._ledger.catalog, method), default=math.inf)
        ceilings = {
            "max_rank" if most else "cost": most or self._first.affordable_rank(method),
            "snapshots": int(max(1, min(reductions.most_rank, directions))),
        }
        if reductions.largest < min(ceilings.values()):
            ceilings["memory"] = self._first.fitting_rank(reductions.largest, min(ceilings.values()))
        bound = min(ceilings, key=ceilings.__getitem__)
        return ceilings[bound], bound

    def _projection_errors(self, method: str, worst: bool) -> Array:
        if (errors := self.reductions.projection_errors(method, worst)) is None:
            raise _Pending
        return errors

    def _try(self, variant: Variant, rank: int, batches: slice = slice(None)) -> Standing:
        if rank > self.reductions.largest:
            raise _Outgrown(variant.method, rank)
        self.reductions.prepare(variant.method)
        kept = dict(self._ledger.jobs)
        rom = self.reductions.rom(variant, rank, batches)
        if not self._ledger.has_finished(rom.results):
            raise _Pending(rom if batches == slice(None) else None)
        self._drop_since(kept)
        return standing_of(self._ledger.catalog, rom)

    def _least(self, variant: Variant, missing: int, model: Standing, aim: float) -> Standing:
        """The smallest model that meets the aim, between one that does and a rank that is `missing` it."""
        while model.rom.rank - missing > 1:
            middle = self._try(variant, (missing + model.rom.rank) // 2)
            missing, model = (missing, middle) if middle.training_error() <= aim else (middle.rom.rank, model)
        return model

    def _higher(self, rank: int, tries: int, errors: Array, excess: float, aim: Aim) -> int:
        """The next rank to try, after so many tries and an error that is `excess` times the aim."""
        if aim.each:
            higher = _rank_for(errors, errors[rank] * float(np.clip(0.7 / excess, 0.1, 0.7)))
            higher = int(np.clip(higher, rank + 1 + rank // 8, 1.6 * rank + 4))
        else:
            higher = rank + max(2 ** max(tries - 3, 0), rank // 16)
        # The bases at hand are used up before larger ones are built.
        return min(higher, self.reductions.largest) if rank + rank // 16 < self.reductions.largest else higher

    def _fit(self, variant: Variant, aim: Aim) -> RomEntry:
        """A model that reaches the aim or else the best that was tried, with what bounds it."""
        errors, catalog = self._projection_errors(variant.method, aim.each), self._ledger.catalog
        (ceiling, bound), tries = self._ceiling(variant.method), list[tuple[float, int, Variant]]()
        rank, missing, idle = min(max(_rank_for(errors, aim.projection), aim.rank), ceiling), None, 0
        while (error := (model := self._try(variant, rank)).training_error(aim.each)) > aim.error:
            idle = idle + 1 if tries and error >= _CLEARLY_BETTER * min(own[0] for own in tries) else 0
            tries.append((error, rank, variant))
            cause, factor = limit_of(catalog, model, "train").cause, variant.factor or 0
            if cause == "sites" and self._reduction.frees_sites(variant) and factor < _MOST_FACTOR:
                variant, missing = replace(variant, factor=2 * factor), None
                continue
            patience = (3 if cause == "rank" else 1) + 3 * (not aim.each)
            if (stalled := error > 3 * errors[rank] and idle >= patience) or rank >= ceiling:
                _, rank, variant = min(tries, key=lambda own: own[0])
                return replace(self.reductions.rom(variant, rank), bound="no gain" if stalled else bound)
            missing, rank = rank, min(self._higher(rank, len(tries), errors, error / aim.error, aim), ceiling)
        if missing and not aim.each:
            rank = self._least(variant, missing, model, aim.error).rom.rank
        return replace(self.reductions.rom(variant, rank), bound=bound if rank >= ceiling else None)

    def _in_windows(self, rom: RomEntry, accuracy: float) -> RomEntry | None:
        """The model with the study's number of windows or, without one, with any that pay."""
        item = self.reductions.add_windows(rom, self._reduction.windows, accuracy)
        if not self._ledger.has_finished([item]):
            raise _Pending
        if not self._ledger.catalog.item(item).facts["ranks"]:
            return None
        return self.reductions.evaluated(replace(rom, windows=item, offline=[*rom.offline, item], results={}))

    def _listed(self, variant: Variant, rank: int) -> RomEntry:
        """A model of a stated rank. Any windows add half as much error as its basis leaves."""
        if variant.method != UNIVERSAL or (self._reduction.windows or 1) == 1:
            return self.reductions.rom(variant, rank)
        accuracy = float(self._projection_errors(variant.method, False)[rank]) / 2
        return self._in_windows(self.reductions.model(variant, rank), accuracy) or self.reductions.rom(
            variant, rank
        )

    def _fitted(self, variant: Variant, aim: Aim) -> RomEntry:
        """A model for the aim, in windows if they are asked for or pay, and leave it as good as need be."""
        rom, reduction, catalog = self._fit(variant, aim), self._reduction, self._ledger.catalog
        forces, timeline = reduction.systems[variant.method].forces, Timeline(**catalog.runs[0].timeline)
        readings = max((len(part.readings) for part in forces), default=0)
        wanted = (
            reduction.windows > 1
            if reduction.windows
            else may_pay(rom.rank, rom.deim_points or 0, readings, timeline, self._first.problem.space.size)
        )
        if variant.method != UNIVERSAL or aim.one_basis or not wanted:
            return rom
        tolerance, error = reduction.tolerance or 0.0, standing_of(catalog, rom).training_error(aim.each)
        most = max(tolerance * (_WINDOWED_SHARE if aim.each else 1), 1.1 * error * (error > tolerance))
        plain = dict(self._ledger.jobs)
        for share in _WINDOW_SHARES:
            self._drop_since(plain)
            if not (windowed := self._in_windows(rom, share * tolerance)):
                break
            if not self._ledger.has_finished(windowed.results):
                raise _Pending(windowed)
            last = bool(reduction.windows) and share == _WINDOW_SHARES[-1]
            if last or standing_of(catalog, windowed).training_error(aim.each) <= most:
                self._drop_since(
                    {name: job for name, job in self._ledger.jobs.items() if name not in rom.results}
                )
                return windowed
        self._drop_since(plain)
        return rom

    def _variants(self) -> list[Variant]:
        """Where the snapshots' scheme is unknown, each is tried on one batch of training runs."""
        first, *others = choices = list(self._reduction.variants.values())
        if not others:
            return first
        batch, aim = self.reductions.first_training_batch, (self._reduction.tolerance or 0) / 3
        rank = max(self._reduction.ranks, default=None) or min(
            _rank_for(self._projection_errors(first[0].method, False), aim), self.reductions.largest
        )
        errors = [self._try(variants[0], rank, batch).training_error() for variants in choices]
        self._ledger.catalog.scheme_errors.update(
            {v[0].scheme: e if e != math.inf else None for v, e in zip(choices, errors, strict=True)}
        )
        handicapped = [error * (1 if index else _CLEARLY_BETTER) for index, error in enumerate(errors)]
        return choices[handicapped.index(min(handicapped))]

    def _models(self, variants: Sequence[Variant] | None, aim: Aim) -> list[RomEntry]:
        roms, kinds = list[RomEntry](), variants or next(iter(self._reduction.variants.values()))
        for method in dict.fromkeys(variant.method for variant in kinds):
            self.reductions.prepare(method)
        for variant in variants or self._variants():
            try:
                if ranks := self._reduction.ranks:
                    roms += [self._listed(variant, rank) for rank in ranks]
                else:
                    roms.append(self._fitted(variant, aim))
            except _Pending as pending:
                roms += [pending.rom] if pending.rom else []
        return roms

    def plan(self, variants: Sequence[Variant] | None = None, aim: Aim | None = None) -> None:
        """Add the study's models to the ledger and its catalog, or else a search's `variants`."""
        tolerance = self._reduction.tolerance or 0.0
        try:
            self._ledger.catalog.roms.extend(self._models(variants, aim or Aim(tolerance, tolerance)))
        except _Outgrown as outgrown:
            wanted = max(
                math.ceil((1.5 if variants else 1.2) * outgrown.rank), 3 * self.reductions.largest // 2
            )
            self._start(min(wanted, self._ceiling(outgrown.method)[0]))
            self.plan(variants, aim)
        except _Pending:
            pass
