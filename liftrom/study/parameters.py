"""The [parameters] tables, and the points that they span."""

import math
from collections.abc import Mapping
from decimal import Decimal
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, TypeAdapter, model_validator

from liftrom.arrays import Point
from liftrom.study.messages import quote, suggest
from liftrom.study.values import Count, Number, OneOrMore, Refusal, Table, to_number
from liftrom.symbolic.expressions import check_parameter_name

MAX_POINTS = 10_000


class ValueRange(Table):
    """`count` values from `start` to `stop`, both included."""

    start: Number = Field(alias="from")
    stop: Number = Field(alias="to")
    count: Count
    spacing: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.count == 1 and self.start != self.stop:
            raise Refusal("count", "one value cannot reach both ends. Use 2 or more, or give a plain number.")
        if self.spacing == "log" and min(self.start, self.stop) <= 0 <= max(self.start, self.stop):
            raise Refusal("spacing", "a log range cannot touch or cross zero. Give both ends the same sign.")
        return self

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> float:
        # Decimal arithmetic, so that 0.3 is 0.3 and the middle of -0.1..0.2 holds an exact zero.
        start = Decimal(str(self.start))
        stop = Decimal(str(self.stop))
        last = max(self.count - 1, 1)
        if self.spacing == "log":
            return float(f"{start * (stop / start) ** (Decimal(index) / last):.15g}")
        return float(f"{(start * (last - index) + stop * index) / last:.15g}") + 0.0


_NUMBERS: TypeAdapter[tuple[float, ...]] = TypeAdapter(OneOrMore[Number])


def _values(value: Any) -> tuple[float, ...] | ValueRange:
    return ValueRange.model_validate(value) if isinstance(value, dict) else _NUMBERS.validate_python(value)


def _interval(value: Any) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"{quote(value)} is not a range. Write [low, high], as in [0.2, 1.5].")
    low, high = map(to_number, value)
    if low >= high:
        way_out = "Put the lower bound first, or a fixed value under [parameters.train]."
        raise ValueError(f"[{low:g}, {high:g}] is empty. {way_out}")
    return low, high


def _checked_name(name: str) -> str:
    check_parameter_name(name)
    return name


Name = Annotated[str, AfterValidator(_checked_name)]
Values = Annotated[tuple[float, ...] | ValueRange, PlainValidator(_values)]


class ParametersTable(Table):
    """The values of each parameter, for training and for testing; or a range in which liftrom chooses."""

    train: dict[Name, Values] = Field(default_factory=dict)
    test: dict[Name, Values] = Field(default_factory=dict)
    range: dict[Name, Annotated[tuple[float, float], PlainValidator(_interval)]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        for name, values in self.train.items():
            if name in self.range:
                raise Refusal(f"train.{name}", "it also has a range. Keep one of the two.")
            if self.range and len(values) > 1:
                way_out = "Give one value, or move it to [parameters.range]."
                raise Refusal(f"train.{name}", f"beside a range, liftrom chooses the runs. {way_out}")
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.test:
            if name not in (known := [*self.range, *self.train]):
                way_out = suggest(name, known) if known else "Give them under [parameters.train]."
                raise Refusal(f"test.{name}", f"this parameter has no training values. {way_out}")
        for name, values in self.train.items():
            if self.test and name not in self.test and len(values) > 1:
                raise Refusal(
                    f"test.{name}", "missing, and it has several training values. Say which to test."
                )
        for name in self.range:
            if self.test and name not in self.test:
                raise Refusal(f"test.{name}", "missing, and it has a range. Say which values to test.")
        for regime, table in (("train", self.train), ("test", self.test)):
            if math.prod(map(len, table.values())) > MAX_POINTS:
                sizes = " × ".join(f"{len(values):,}" for values in table.values())
                raise Refusal(
                    regime,
                    f"{sizes} points are more than the limit of {MAX_POINTS:,}. "
                    "Use fewer, and reach the others with liftrom predict.",
                )
        return self

    def points(self, regime: Literal["train", "test"]) -> list[Point]:
        """The product of the values, the last parameter varying fastest. It may hold repeats."""
        centre = {
            name: (ValueRange.model_construct(start=low, stop=high, count=3)[1],)
            for name, (low, high) in self.range.items()
        }
        if regime == "train":
            return _product(centre | self.train)
        return _product(centre | self.train | self.test) if self.test else []


def _product(table: Mapping[str, tuple[float, ...] | ValueRange]) -> list[Point]:
    axes = [[values[index] for index in range(len(values))] for values in table.values()]
    return [dict(zip(table, point, strict=True)) for point in product(*axes)]
