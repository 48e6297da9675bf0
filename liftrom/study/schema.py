"""The tables of a study. Each checks itself; consistency.py checks them against each other."""

from dataclasses import replace
from itertools import pairwise, product
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from liftrom.arrays import Point
from liftrom.errors import InputError
from liftrom.readers.source import Source
from liftrom.solvers.timeline import Timeline
from liftrom.study.boundaries import Ends, for_each_axis, to_boundary
from liftrom.study.document import Document
from liftrom.study.mesh_table import MeshTable
from liftrom.study.messages import locate, quote
from liftrom.study.models import KgzModel, SchrodingerModel, WaveModel
from liftrom.study.outputs import OutputTable
from liftrom.study.parameters import Name
from liftrom.study.sites_table import SitesTable
from liftrom.study.solid_table import SolidModel
from liftrom.study.values import (
    Ascending,
    Count,
    Distinct,
    File,
    FileTable,
    Flag,
    Intervals,
    Number,
    OneOrMore,
    Part,
    Positive,
    Refusal,
    Scope,
    Table,
    refuse_unknown_keys,
    scope_of,
    to_number,
    to_parts,
    to_source,
    whole,
)

MAX_STEPS = 100_000_000
_MOST_CORNERS = 1024


def _on_grid(scope: Scope, domain: tuple[tuple[float, float], ...], symmetry: str | None) -> Scope:
    axes = ("r",) if symmetry else tuple("xyz"[: len(domain)])
    return replace(scope, axes=axes, on_grid=True, from_centre=bool(symmetry) and domain[0][0] == 0)


def _grid_ends(value: Any, info: ValidationInfo) -> tuple[Ends, ...] | None:
    if not info.data.keys() >= {"domain", "symmetry"}:  # One of them is refused already.
        return None
    return to_boundary(value, _on_grid(scope_of(info), info.data["domain"], info.data["symmetry"]))


def _order(value: Any) -> int:
    if str(value) not in ("2", "4", "8"):
        raise ValueError(f"{quote(value)} is not an order that liftrom has. Use 2, 4 or 8.")
    return int(value)


class GridTable(Table):
    """A box of one to three axes, or a radius. Each tuple has one entry for each axis."""

    domain: Intervals
    points: OneOrMore[Annotated[int, whole(3)]]
    symmetry: Literal["polar", "spherical"] | None = None
    ends: Annotated[tuple[Ends, ...] | None, PlainValidator(_grid_ends)] = Field(
        default=None, alias="boundary"
    )
    """The boundary, or None if every field has its own."""
    order: Annotated[int, PlainValidator(_order)] = 2
    grid_error: Flag = True

    def within(self, scope: Scope) -> Scope:
        return _on_grid(scope, self.domain, self.symmetry)

    @field_validator("points")
    @classmethod
    def _one_for_each_axis(cls, values: tuple[int, ...], info: ValidationInfo) -> Any:
        return for_each_axis(values, len(info.data.get("domain", values)))

    @field_validator("symmetry")
    @classmethod
    def _check_radius(cls, symmetry: str, info: ValidationInfo) -> str:
        domain = info.data.get("domain", [(0, 1)])
        if len(domain) > 1:
            raise ValueError(f"a {symmetry} grid has the one axis r. Give domain one interval.")
        if domain[0][0] < 0:
            raise ValueError(f"the domain starts at r = {domain[0][0]:g}. Start a radius at 0 or above.")
        if "r" in scope_of(info).parameters:
            raise ValueError("its axis is r, and so is a parameter. Rename the parameter.")
        return symmetry


def _matrix_or_sum(value: Any, info: ValidationInfo) -> Source | tuple[Part, ...]:
    listed = isinstance(value, list) or (isinstance(value, dict) and "coefficient" in value)
    return to_parts(value, info) if listed else to_source(value, info)


def _fixed(value: Any, info: ValidationInfo) -> Source | tuple[float, ...]:
    if isinstance(value, dict | str):
        return to_source(value, info)
    return tuple(map(to_number, value if isinstance(value, list) else [value]))


class MatricesTable(Table):
    """A user's own discretisation: mass q'' + damping q' = -stiffness q - weights∘g'(q) + load."""

    stiffness: Annotated[Source | tuple[Part, ...], PlainValidator(_matrix_or_sum)] | None = None
    """The stiffness, or None if it is to be learnt."""
    mass: Annotated[Source | tuple[Part, ...], PlainValidator(_matrix_or_sum)] | None = None
    weights: File | None = None
    coordinates: File | None = None
    damping: Annotated[tuple[Part, ...], PlainValidator(lambda value, info: to_parts(value, info))] = ()
    load: Annotated[tuple[Part, ...], PlainValidator(lambda value, info: to_parts(value, info, ("t",)))] = ()
    fixed: Annotated[Source | tuple[float, ...], PlainValidator(_fixed)] | None = None
    sites: SitesTable | None = None

    @property
    def has_stiffness(self) -> bool:
        """Whether it is stated: as matrices, or by a potential on the sites."""
        return bool(self.stiffness or self.sites)


class TimeTable(Table):
    """The step and the end are None only in a study with [[snapshots]]."""

    step: Positive | None = None
    end: Positive | None = None
    train_until: Positive | None = None
    save_every: Count = 1
    scheme: Literal["midpoint", "leapfrog"] | None = None
    step_error: Flag = True
    keep: Literal["snapshots", "outputs"] = "snapshots"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end and self.train_until and self.train_until > self.end:
            raise Refusal(
                "train_until",
                f"{self.train_until:.15g} is past end = {self.end:.15g}. Lower it, or raise end.",
            )
        if self.step and self.end and self.end / self.step > MAX_STEPS:
            raise Refusal(
                "step",
                f"{self.step:g} takes {self.end / self.step:.3g} steps to reach end = {self.end:g}, "
                f"and the limit is {MAX_STEPS:,}. Use a larger step or an earlier end.",
            )
        return self

    @property
    def saved_count(self) -> int:
        """The number of snapshots of one swept run, t = 0 included."""
        return self._count_until(self.end)

    @property
    def train_count(self) -> int:
        """The number of snapshots with t <= train_until."""
        return self._count_until(self.train_until or self.end)

    def _count_until(self, time: float | None) -> int:
        if self.step is None or time is None:
            raise ValueError(
                "Without a step and an end, only the imported runs say how many snapshots there are."
            )
        return Timeline(self.step, 0, self.save_every).count_until(time)


class TimeRange(Table):
    """Evenly spaced times. Exactly one of stop and step is set; without count, the data give it."""

    start: Number = Field(default=0.0, alias="from")
    stop: Number | None = Field(default=None, alias="to")
    step: Positive | None = None
    count: Annotated[int, whole(2)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.stop is None) == (self.step is None):
            raise ValueError("needs exactly one of to and step, as in { from = 0, step = 0.1 }.")
        if self.stop is not None and self.stop <= self.start:
            raise Refusal("to", f"{self.stop:g} is not after from = {self.start:g}. Give the last time.")
        return self


def _times(value: Any, info: ValidationInfo) -> Source | tuple[float, ...] | TimeRange:
    if isinstance(value, dict) and not value.keys() & FileTable.key_names():
        return TimeRange.model_validate(value)
    if isinstance(value, dict | str):
        return to_source(value, info)
    times = tuple(map(to_number, value)) if isinstance(value, list) else ()
    if len(times) < 2 or any(later <= earlier for earlier, later in pairwise(times)):
        raise ValueError(
            f"{quote(value)} is not a list of two or more increasing times. "
            "Give one, a file, or a range such as { step = 0.1 }."
        )
    return times


class SnapshotTable(Table):
    """One run from the user's own solver."""

    files: dict[str, File]
    """The files, by the names of the fields and any velocities; or one `state`, which stacks them all."""
    times: Annotated[Source | tuple[float, ...] | TimeRange, PlainValidator(_times)] | None = None
    parameters: dict[Name, Number] = Field(default_factory=dict)
    regime: Literal["train", "test"] = "train"

    @classmethod
    def key_names(cls) -> list[str]:
        return ["state", *(key for key in super().key_names() if key != "files"), *FileTable.key_names()]

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any, info: ValidationInfo) -> Any:
        """The keys of the first field's file table may stand in the run's own table."""
        scope = scope_of(info)
        fields, first = scope.fields, scope.fields[0]
        names = {
            name.lower(): name for name in (*fields, *scope.velocities) if name.lower() not in cls.key_names()
        }
        refuse_unknown_keys(table, [*names, *cls.key_names()])
        files = {name: table[key] for key, name in (names | {"state": "state"}).items() if key in table}
        if loose := {key: table[key] for key in FileTable.key_names() if key in table}:
            if rival := next((name for name in (first, "state") if name in files), None):
                way_out = f'Move it inside: {rival} = {{ file = "...", ... }}.'
                raise Refusal(next(iter(loose)), f"cannot stand beside {rival}. {way_out}")
            files = {first: loose} | files
        if "state" in files and len(files) > 1:
            raise Refusal(
                "state", f"it holds every field, so it cannot stand beside {next(iter(files))}. Keep one."
            )
        if "state" not in files and (lacking := [name for name in fields if name not in files]):
            raise Refusal(lacking[0], "missing. Give its file, or a `state` that stacks all the fields.")
        return {key: value for key, value in table.items() if key in cls.model_fields} | {"files": files}


class ReduceTable(Table):
    """Which ROMs to build. Exactly one of ranks and tolerance is set."""

    ranks: Ascending = ()
    tolerance: Positive | None = None
    max_rank: Count | None = None
    windows: Count | None = None
    max_runs: Annotated[int, whole(2)] | None = None
    methods: Distinct[Literal["cubature", "lifted", "standard-lifted", "psd", "spdeim"]] | None = None
    integrators: Distinct[Literal["conserving", "kahan", "midpoint"]] = ("conserving",)
    deim_factors: Ascending = (2,)
    cubature_factors: Ascending = (4,)
    basis: Literal["balanced", "plain"] | None = None
    estimate: Flag = True
    learn: Flag = False
    """The key as it is written; `Study.learns` also knows where it is implied."""
    seed: Annotated[int, whole(0)] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tolerance is None:
            if not self.ranks:
                raise Refusal(
                    "ranks", "missing. Give ranks = [10, 20], or tolerance = 1e-3 to have one chosen."
                )
            if self.max_rank:
                raise Refusal(
                    "max_rank", "it bounds the search for a tolerance. Remove it, or replace ranks."
                )
        elif self.ranks:
            raise Refusal("tolerance", "it chooses the rank, so it cannot stand beside ranks. Keep one.")
        elif self.tolerance >= 1:
            raise Refusal("tolerance", f"{self.tolerance:g} is a relative error of 100% or more. Try 1e-3.")
        return self


class Study(BaseModel):
    """A checked study, as `load_study` returns it. Exactly one of grid, mesh and matrices is set."""

    model_config = ConfigDict(frozen=True)

    name: str
    origin: str
    """What messages call the study: its path, or its name."""
    document: Document
    model: WaveModel | SchrodingerModel | SolidModel | KgzModel
    media: dict[str, Source]
    """The files that [model.define] names."""
    grid: GridTable | None
    mesh: MeshTable | None
    matrices: MatricesTable | None
    time: TimeTable
    reduce: ReduceTable | None
    """The table [reduce], or None for a sweep of the full model alone."""
    outputs: dict[str, OutputTable]
    snapshots: tuple[SnapshotTable, ...]
    ranges: dict[str, tuple[float, float]]
    train_points: list[Point]
    """The training points. With ranges, the one point is their centre."""
    test_points: list[Point]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.train_points[0])

    @property
    def known_points(self) -> list[Point]:
        """The points that can be checked before any run: the listed ones, and the corners of the ranges."""
        centre, ranges = self.train_points[0], self.ranges
        if 2 ** len(ranges) > _MOST_CORNERS:
            ends = [{name: end} for name in ranges for end in ranges[name]]
        else:
            ends = [dict(zip(ranges, corner, strict=True)) for corner in product(*ranges.values()) if corner]
        return [*self.train_points, *self.test_points, *({**centre, **end} for end in ends)]

    @property
    def learns(self) -> bool:
        """Whether the stiffness is fitted to the snapshots."""
        return bool(
            self.reduce and (self.reduce.learn or (self.matrices and not self.matrices.has_stiffness))
        )

    def error(self, table: str, key: str, message: str) -> InputError:
        """An error at one key, for `raise study.error("reduce", "ranks", "Cause. Way out.")`."""
        return InputError(locate(self.origin, table, key, message))
