"""[model.define]: names for expressions and for fields from files, which any expression may use."""

from collections.abc import Collection
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from liftrom.errors import InputError
from liftrom.readers.source import FILE_NAME
from liftrom.study.messages import quote
from liftrom.study.values import NAME, OF_COMPLEX, Refusal, Scope, check_is_expression
from liftrom.symbolic.expressions import parse_expression


def with_definitions(table: dict[str, Any], scope: Scope) -> Scope:
    """The scope with each expression written out in full, and with the names of the fields from files."""
    texts = {name: value for name, value in table.items() if not isinstance(value, dict)}
    scope = replace(scope, media=tuple(name for name in table if name not in texts))
    uses = {name: [used for used in NAME.findall(str(text)) if used in texts] for name, text in texts.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise Refusal(
            circle[0], f"it is defined by itself: {' uses '.join(circle)}. Break the circle."
        ) from None
    for name in order:
        try:
            check_is_expression(text := texts[name])
            if isinstance(text, str) and FILE_NAME.search(text):
                raise ValueError(f'{quote(text)} looks like a file name. Write {{ file = "{text}" }}.')
            scope = replace(scope, defined={**scope.defined, name: scope.expanded(str(text))})
        except ValueError as error:
            raise Refusal(name, str(error)) from None
    return scope


def check_definitions(table: dict[str, Any], known: Collection[str]) -> None:
    """Read each expression alone, so that a slip is reported where it stands, and not where it is used."""
    for name, text in table.items():
        try:
            if not isinstance(text, dict):
                parse_expression(OF_COMPLEX.sub("sin", str(text)), (*known, *table), allow_complex=True)
        except InputError as error:
            raise Refusal(name, str(error)) from None
