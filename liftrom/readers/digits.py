"""How finely numbers were printed, judged by their values."""

from decimal import Decimal

import numpy as np

from liftrom.arrays import Array

_SAMPLE = 5000
_SINGLE = 7


def _shortest(values: Array) -> list[Decimal]:
    """The shortest spellings of a sample of them."""
    distinct = np.unique(abs(values[values != 0]))
    return [Decimal(repr(value)).normalize() for value in distinct[:: len(distinct) // _SAMPLE + 1].tolist()]


def printed_digits(values: Array) -> int:
    """The fewest significant digits that give them all: 7 at most in single precision, and 17 at most.

    Exact values, such as 2 and -1, cannot be told from coarsely printed ones.
    """
    digits = max((len(number.as_tuple().digits) for number in _shortest(values)), default=1)
    with np.errstate(over="ignore"):
        return min(digits, _SINGLE) if (values.astype(np.float32) == values).all() else digits


def rounding_errors(values: Array) -> Array:
    """For each, the most that printing can have moved it, whether to so many digits or so many decimals."""
    last_place = min((int(number.as_tuple().exponent) for number in _shortest(values)), default=0)
    leading = np.floor(np.log10(abs(np.where(values == 0, 1, values))))
    return 0.5 * 10.0 ** np.maximum(leading + 1 - printed_digits(values), last_place) * (values != 0)
