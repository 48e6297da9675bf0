"""Sizes of memory, as users write them."""

from contextlib import suppress

from liftrom.errors import InputError


def parse_size(text: object, place: str) -> int:
    """The bytes in a size such as 2GB. A unit is required, since a bare 16 hardly means bytes."""
    from dask.utils import parse_bytes

    if isinstance(text, str) and text.strip()[-1:].isalpha() and any(map(str.isdigit, text)):
        with suppress(ValueError, OverflowError):
            if (size := int(parse_bytes(text))) > 0:
                return size
    raise InputError(f"{place}: {text!r} is not a size with a unit, such as 2GB.")
