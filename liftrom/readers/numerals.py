"""Numbers as Fortran, MATLAB, NumPy and spreadsheets write them."""

import re

_UNSIGNED = r"(?:(?:\d+,\d*|\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED}(?=\s*[+-]))?\s*([+-]?\s*{_UNSIGNED})[ij]\)?", re.IGNORECASE)
# Fortran drops the letter to make room for an exponent's third digit.
_LONG_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_PLAIN = str.maketrans("dD,", "ee.", " \t")


def parse_number(text: str) -> float | complex | None:
    """None if it is not one. A comma counts as a decimal mark."""
    if _REAL.fullmatch(text):
        return float(text.translate(_PLAIN))
    if parts := _LONG_EXPONENT.fullmatch(text):
        return float("e".join(parts.groups()))
    if parts := _COMPLEX.fullmatch(text):
        return complex(*(float(part.translate(_PLAIN)) for part in parts.groups("0")))
    return None
