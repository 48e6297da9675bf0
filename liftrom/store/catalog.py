"""The root of a store: its format, and which items make up the study that was last run in it."""

import math
import os
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from liftrom.errors import LiftromError
from liftrom.store.declared import Misfit, conformed
from liftrom.store.items import Item, digest, write_group
from liftrom.store.location import FORMAT, Location, damaged_root, locate, root_attributes

SCRATCH, REPORT = "scratch", "report.html"
_MOST_SAVED = 10**8 + 1
"""No study saves more snapshots of a run."""


@dataclass(frozen=True)
class RunEntry:
    """One run of the full model, or one imported run, as the catalog lists it."""

    item: str
    point: dict[str, float]
    regime: str
    timeline: dict[str, Any]
    train_count: int
    """How many of its snapshots train; zero for a test run."""


@dataclass(frozen=True)
class MethodEntry:
    """What the models of one method share: the packed system, and the items of its bases and operators."""

    system: dict[str, Any]
    bases: dict[str, str]
    operators: str
    rank: int | None = None
    """The rank of the operators. The bases may go further, for a twin."""
    learnt: str | None = None
    """If the stiffness is fitted to the snapshots: the item with the sums, whose facts hold the `misfit`."""
    survey: str | None = None
    """The item that says where, in the training range, a force points out of the bases."""


def twin_of(method: str) -> str:
    """The name under which a catalog lists what the twins of a method's models share."""
    return f"twin of {method}"


@dataclass(frozen=True)
class RomEntry:
    """One reduced model, and the items that hold its samples and its results."""

    method: str
    integrator: str
    rank: int
    deim_points: int | None
    samples: str | None
    offline: list[str]
    """The items whose cost the method adds to that of the cotangent-lift basis."""
    results: dict[str, list[int]]
    """Each item, and the numbers of the runs that it covers."""
    scheme: str = "midpoint"
    twin: dict[str, Any] | None = None
    """The `rank`, `deim_points` and `samples` of the finer model that estimates this one's error."""
    factor: int | None = None
    """The sites, or the DEIM nodes, for each mode."""
    windows: str | None = None
    """The item with its windows in time, and with its twin's, if it has any."""
    bound: str | None = None
    """If the model was to meet a tolerance and did not: what kept it from growing."""
    appraisal: str | None = None
    """The item with the times of its whole calls, and the errors of its outputs."""

    def __str__(self) -> str:
        points = f", m={self.deim_points}" if self.deim_points else ""
        windows = ", in windows" * bool(self.windows)
        return f"{self.method} with {self.integrator}, r={self.rank}{points}{windows}"


@dataclass(frozen=True)
class Catalog:
    """The study that was last run in a store. It is held to these annotations when it is read back."""

    root: Location
    name: str
    study: dict[str, Any]
    versions: dict[str, str]
    equation: str
    parameters: list[str]
    space: dict[str, Any]
    """A grid has its "axes" here. A mesh, or a grid's fields from files, are in an "item"."""
    start: dict[str, dict[str, str]] | None
    """Each field as {"expression": ...} or {"item": ...}; None if only imported runs have one."""
    lifting: str | None
    runs: list[RunEntry]
    methods: dict[str, MethodEntry]
    roms: list[RomEntry]
    items: dict[str, str]
    """The label of every item of the study, finished or not."""
    statement: dict[str, Any] | None = None
    """The packed equation. Format 1 has only its name, and none of the fields that follow."""
    judged: list[str] = field(default_factory=lambda: ["q", "psi", "phi"])
    """The fields by whose error a ROM is judged."""
    tolerance: float | None = None
    ranges: dict[str, list[float]] = field(default_factory=dict)
    rounds: list[str] = field(default_factory=list)
    """The items of a search's finished rounds, in order."""
    scheme_errors: dict[str, float | None] = field(default_factory=dict)
    """A model's training error with each scheme, where imported runs named none."""
    outputs: list[dict[str, Any]] = field(default_factory=list)
    keeps_snapshots: bool = True
    """Whether the runs have items. If not, a run's `item` only names it among the items of outputs."""
    reduces: bool = True
    """Whether the study builds reduced models, and is not a sweep of the full model alone."""
    tried: list[str] = field(default_factory=list)
    """The items of the models that were tried on the way to the tolerance. Their cost is part of training."""
    imported: bool = False
    """Whether the runs come from the user's own solver."""
    doubts: list[str] = field(default_factory=list)
    """Why the imported runs seem not to solve the study's equation, as sentences."""

    def item(self, name: str) -> Item:
        return Item(self.root, name)

    def finished(self, kind: str) -> list[Item]:
        """The study's items of this kind that are finished."""
        items = (self.item(name) for name in self.items if name.startswith(f"{kind}/"))
        return [item for item in items if item.finished]

    def to_json(self) -> dict[str, Any]:
        data = asdict(replace(self, root=Path(), runs=[])) | {"runs": list(map(vars, self.runs))}
        return {key: value for key, value in data.items() if key != "root"}


def check_timeline(timeline: dict[str, Any]) -> None:
    """Raise a Misfit unless these fields of a Timeline give times that rise, and that fit in memory."""
    step, count, every = (timeline.get(key, 1) for key in ("step", "count", "save_every"))
    whole = type(count) is type(every) is int and 1 <= count <= _MOST_SAVED and every >= 1
    if not (whole and isinstance(step, int | float) and 0 < step < math.inf):
        raise Misfit(
            f"a run cannot have {count!r:.30} snapshots that are {every!r:.30} steps of {step!r:.30} apart"
        )


def read_catalog(store: str | os.PathLike[str] | Location) -> Catalog:
    root = locate(store)
    attributes = root_attributes(root)
    data = attributes.get("catalog")
    if data is None or attributes.get("checksum") != digest(data):
        raise damaged_root(root)
    try:
        catalog: Catalog = conformed(
            Catalog, data | {"root": root} if isinstance(data, dict) else data, "catalog"
        )
        for run in catalog.runs:
            check_timeline(run.timeline)
    except Misfit as error:
        raise damaged_root(root, str(error)) from None
    return catalog


def write_catalog(catalog: Catalog) -> bool:
    """Write the catalog if it differs from the one that is there, and say whether it did."""
    data = catalog.to_json()
    try:
        if digest(read_catalog(catalog.root).to_json()) == digest(data):
            return False
    except LiftromError:
        pass
    write_group(catalog.root, {"liftrom_format": FORMAT, "catalog": data, "checksum": digest(data)})
    return True
