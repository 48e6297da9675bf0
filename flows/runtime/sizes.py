"""Sizes of memory, as users write them."""

from contextlib import suppress

from liftrom.errors import InputError


def parse_size(text: object, place: str) -> int:
    """Bytes. A unit is required: a bare 16 is more likely to mean gigabytes than bytes."""
    from dask.utils import parse_bytes

    if isinstance(text, str) and text.strip()[-1:].isalpha() and any(map(str.isdigit, text)):
        with suppress(ValueError, OverflowError):
            if (size := int(parse_bytes(text))) > 0:
                return size
    raise InputError(f"{place}: {text!r} is not a size with a unit, such as 2GB.")
