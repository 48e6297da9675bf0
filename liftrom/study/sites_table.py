"""The table [matrices.sites]."""

from collections.abc import Collection, Sequence
from typing import Any

from pydantic import ValidationInfo, model_validator

from liftrom.study.messages import quote
from liftrom.study.values import File, Table


def site_symbols(operators: Collection[str], fields: Sequence[str]) -> dict[str, str]:
    """The names by which a potential reads these operators, each with its field."""
    if tuple(fields) == ("q",):
        return dict.fromkeys(operators, "q")
    return {f"{field}_{name}": field for field in fields for name in operators}


class SitesTable(Table):
    """The sites' weights and positions. Every other key names an operator, of sites by unknowns."""

    weights: File
    coordinates: File | None = None
    operators: dict[str, File]

    @classmethod
    def key_names(cls) -> list[str]:
        return ["weights", "coordinates"]

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any, info: ValidationInfo) -> Any:
        example = 'as in slope = "B.mtx"'
        if not isinstance(table, dict):
            raise ValueError(f"{quote(table)} is not a table. Give weights and operators, {example}.")
        own = {key.lower(): value for key, value in table.items() if key.lower() in cls.key_names()}
        if not (operators := {key: value for key, value in table.items() if key.lower() not in own}):
            raise ValueError(f"it names no operator. Give a matrix of sites by unknowns, {example}.")
        return own | {"operators": operators}
