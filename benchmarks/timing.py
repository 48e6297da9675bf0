"""Timing, and the rows of the table."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


def timed(*functions: Callable[[], Any], repeats: int = 5) -> list[tuple[float, Any]]:
    """Each one's median seconds after a warm-up, and its result. They take turns, so noise hits all alike."""
    results = [function() for function in functions]
    seconds = [list[float]() for _ in functions]
    for _ in range(repeats):
        for function, spent in zip(functions, seconds, strict=True):
            began = time.perf_counter()
            function()
            spent.append(time.perf_counter() - began)
    return list(zip(map(statistics.median, seconds), results, strict=True))


def relative(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


@dataclass(frozen=True)
class Row:
    work: str
    ratio: float
    detail: str
    must: float | None = None
    agree: bool = True
    """Whether both sides reached the same accuracy."""
    most: float | None = None
    """For a ratio that is to be small."""

    @property
    def holds(self) -> bool:
        return self.agree and (self.must or 0) <= self.ratio <= (self.most or self.ratio)

    def __str__(self) -> str:
        bound = f"must {self.must:g}" if self.must else f"at most {self.most:g}" if self.most else ""
        verdict = bound and f"{bound}: {'ok' if self.holds else 'MISSED'}"
        verdict = verdict if self.agree else "ACCURACY DIFFERS"
        return f"{self.work:<62} {self.ratio:>8.3g}  {verdict:<16} {self.detail}"


def against(work: str, ours: float, peer: float, note: str = "", **more: Any) -> Row:
    return Row(work, peer / ours, f"{ours:.3g} s against {peer:.3g} s; {note}".rstrip("; "), **more)
