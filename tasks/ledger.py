"""The items that a study needs, each keyed by just what determines it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from liftrom.store.catalog import Catalog
from liftrom.store.items import digest
from liftrom.tasks.jobs import STAGES, Job, Where

_PLACES: dict[str, tuple[str, Where]] = {
    "inputs": ("sweep", "driver"),
    "runs": ("sweep", "worker"),
    "outputs": ("sweep", "worker"),
    "windows": ("bases", "worker"),
    "checks": ("evaluation", "worker"),
    "results": ("evaluation", "worker"),
    "appraisals": ("evaluation", "worker"),
    "surveys": ("evaluation", "worker"),
    "rounds": ("evaluation", "worker"),
}


class Ledger:
    """Jobs stand in an order in which each comes after its inputs."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog, self.jobs = catalog, dict[str, Job]()

    @property
    def light(self) -> Catalog:
        """What a worker gets must stay small, however many runs and items there are."""
        return replace(self.catalog, study={}, runs=[], roms=[], items={}, methods={})

    def add(self, kind: str, key: Any, label: str, inputs: Collection[str], work: Any, **more: Any) -> str:
        return self.add_named(f"{kind}/{digest(key, list(inputs))}", label, inputs, work, **more)

    def add_named(self, name: str, label: str, inputs: Collection[str], work: Any, **more: Any) -> str:
        stage, where = _PLACES.get(name.partition("/")[0], ("bases", "blocks"))
        self.jobs.setdefault(
            name, Job(self.catalog.item(name), label, stage, tuple(inputs), where, work, **more)
        )
        return name

    def pending(self, until: str = STAGES[-1]) -> list[Job]:
        """What is not finished, and all that depends on it, up to a stage."""
        pending: dict[str, Job] = {}
        for name, job in self.jobs.items():
            if not job.item.finished or any(source in pending for source in job.inputs):
                pending[name] = job
        return [job for job in pending.values() if STAGES.index(job.stage) <= STAGES.index(until)]

    def has_finished(self, names: Collection[str]) -> bool:
        """With all that they depend on."""
        return not any(job.item.name in names for job in self.pending())
