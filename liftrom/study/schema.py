"""The tables of a study. Each checks itself; consistency.py checks them against each other."""

from itertools import pairwise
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
from sympy import Expr, Integer

from liftrom.arrays import Point
from liftrom.errors import InputError
from liftrom.readers.source import Source
from liftrom.solvers.timeline import Timeline
from liftrom.study.document import Document
from liftrom.study.messages import locate, quote
from liftrom.study.parameters import Name
from liftrom.study.values import (
    Ascending,
    ComplexStart,
    Count,
    Distinct,
    File,
    FileTable,
    Number,
    OneOrMore,
    Positive,
    Refusal,
    Start,
    Table,
    expression_in,
    to_number,
    to_source,
    whole,
)

MAX_STEPS = 100_000_000


class WaveModel(Table):
    """q' = p, p' = wave_speed² Δq - potential'(q)."""

    equation: Literal["wave"] = "wave"
    potential: Annotated[Expr, expression_in("q")]
    q0: Start | None = None
    p0: Start = Integer(0)
    wave_speed: Annotated[Expr, expression_in()] = Integer(1)


class KgzModel(Table):
    """Klein-Gordon-Zakharov. Exactly one of phi_t0 and varphi0 is set; Δ varphi = ∂phi/∂t."""

    equation: Literal["kgz"] = "kgz"
    psi0: ComplexStart
    psi_t0: ComplexStart = Integer(0)
    phi0: Start
    phi_t0: Start | None = None
    varphi0: Start | None = None

    @model_validator(mode="before")
    @classmethod
    def _start_at_rest(cls, table: Document) -> Document:
        if "phi_t0" in table and "varphi0" in table:
            raise Refusal("varphi0", "phi_t0 already sets it, as its Laplacian. Keep one of the two.")
        return table if "phi_t0" in table else {"varphi0": "0"} | table


class GridTable(Table):
    """A box of one to three axes. Each field has one entry for each axis."""

    domain: tuple[tuple[Number, Number], ...]
    points: OneOrMore[Annotated[int, whole(3)]]
    boundary: OneOrMore[Literal["periodic", "dirichlet", "neumann"]]

    @field_validator("domain", mode="before")
    @classmethod
    def _as_intervals(cls, domain: Any) -> Any:
        nested = isinstance(domain, list) and any(isinstance(axis, list) for axis in domain)
        axes = domain if nested else [domain]
        if len(axes) > 3 or any(not isinstance(axis, list) or len(axis) != 2 for axis in axes):
            raise ValueError(
                f"{quote(domain)} is not one to three intervals. Write [low, high] for each axis, "
                'with expressions in quotes, as in [[-2.5, 2.5], [0, "2*pi"]].'
            )
        return axes

    @field_validator("domain")
    @classmethod
    def _check_order(cls, domain: tuple[tuple[float, float], ...]) -> Any:
        for low, high in domain:
            if low >= high:
                raise ValueError(f"[{low:g}, {high:g}] is empty. Put the lower bound first.")
            if not 1e-100 <= high - low <= 1e100:  # The Laplacian divides by the spacing squared.
                raise ValueError(f"[{low:g}, {high:g}] has a length beyond the limit of 1e±100. Rescale it.")
        return domain

    @field_validator("points", "boundary")
    @classmethod
    def _one_for_each_axis(cls, values: tuple[Any, ...], info: ValidationInfo) -> Any:
        axes = len(info.data.get("domain", values))
        if len(values) not in (1, axes):
            raise ValueError(
                f"{len(values)} values do not fit a {axes}D domain. Give one, or one for each axis."
            )
        return values * (axes // len(values))


class MatricesTable(Table):
    """A user's own discretisation: mass q'' = -stiffness q - weights∘g'(q)."""

    stiffness: File
    mass: File | None = None
    weights: File | None = None
    coordinates: File | None = None


class TimeTable(Table):
    """step and end are None only in a study with [[snapshots]]."""

    step: Positive | None = None
    end: Positive | None = None
    train_until: Positive | None = None
    save_every: Count = 1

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
        """The snapshots of one swept run, t = 0 included."""
        return self._count_until(self.end)

    @property
    def train_count(self) -> int:
        """Those of them with t <= train_until."""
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

    q: File
    p: File | None = None
    times: Annotated[Source | tuple[float, ...] | TimeRange, PlainValidator(_times)] | None = None
    parameters: dict[Name, Number] = Field(default_factory=dict)
    regime: Literal["train", "test"] = "train"

    @classmethod
    def key_names(cls) -> list[str]:
        return super().key_names() + FileTable.key_names()

    @model_validator(mode="before")
    @classmethod
    def _gather_q(cls, table: Any) -> Any:
        """The keys of q's file table may stand in the run's own table."""
        if not isinstance(table, dict):
            return table
        loose = {key: table[key] for key in FileTable.key_names() if key in table}
        if loose and "q" in table:
            raise Refusal(
                next(iter(loose)), 'cannot stand beside q. Move it inside: q = { file = "...", ... }.'
            )
        return table | {"q": loose} if loose else table


class ReduceTable(Table):
    """Which ROMs to build. Exactly one of ranks and tolerance is set."""

    ranks: Ascending = ()
    tolerance: Positive | None = None
    max_rank: Count | None = None
    methods: Distinct[Literal["lifted", "standard-lifted", "psd", "spdeim"]] = ("lifted",)
    integrators: Distinct[Literal["conserving", "kahan", "midpoint"]] = ("conserving",)
    deim_factors: Ascending = (2,)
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
    """A checked study, as `load_study` returns it. Exactly one of grid and matrices is set."""

    model_config = ConfigDict(frozen=True)

    name: str
    origin: str
    """What messages call the study: its path, or its name."""
    document: Document
    model: WaveModel | KgzModel
    grid: GridTable | None
    matrices: MatricesTable | None
    time: TimeTable
    reduce: ReduceTable
    snapshots: tuple[SnapshotTable, ...]
    train_points: list[Point]
    test_points: list[Point]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.train_points[0])

    def error(self, table: str, key: str, message: str) -> InputError:
        """An error at one key, for `raise study.error("reduce", "ranks", "Cause. Way out.")`."""
        return InputError(locate(self.origin, table, key, message))
