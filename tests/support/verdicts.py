"""Small studies on a line, and what their verdicts and predictions say."""

import warnings
from typing import NamedTuple

from liftrom.prediction.checking import true_motion_error
from liftrom.prediction.requests import prepare


def line_study(model, parameters, reduce, *, domain=(-10, 10), points=200, boundary="dirichlet", **time):
    return {
        "model": model,
        "grid": {"domain": list(domain), "points": points, "boundary": boundary},
        "time": {"step": 0.02, "end": 10, "save_every": 5, "scheme": "leapfrog"} | time,
        "parameters": parameters,
        "reduce": {"methods": ["cubature"]} | reduce,
    }


def said(verdict, key="warnings"):
    return " ".join(verdict[key])


class Judged(NamedTuple):
    error: float
    estimate: float
    warnings: str


def judged(rom, point, end=None, step=None, save_every=None):
    """A prediction beside a run of the full model."""
    with warnings.catch_warnings(record=True, action="always") as given:
        estimate = rom.predict(point, end=end, step=step, save_every=save_every).error_estimate
        text = " ".join(str(own.message) for own in given)
        error = true_motion_error(prepare(rom._trained, [point], {}, end, step, save_every, False), point)
    return Judged(error, estimate, text)
