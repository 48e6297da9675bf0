"""The warnings of a prediction: each says why it may be further off than the user would take it to be."""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from liftrom.arrays import Array, columns_of, for_point
from liftrom.errors import LiftromWarning
from liftrom.prediction.batches import MISSED, Request
from liftrom.yardsticks import POOR

_LARGE_GAP = 0.1
_BEYOND_TRAINING = 4
"""The limit is so many times lower there: a kink that leaves the trained region stalls in the twin too."""
_VERIFY = "Verify it against the full model, as `liftrom predict --check` does."


def _of_the_model(request: Request) -> Iterator[str]:
    """What holds for every estimate that this model gives."""
    known = request.experience
    if known.doubts:
        yield f"The error estimate cannot see this fault of the imported runs. {known.doubts[0]}"
    if known.shortfall:
        factor = f"up to {known.shortfall:.1f} times too low"
        yield f"On its study's own runs, this model's error estimate was {factor}. Allow for that."
    if known.blind_twin:
        cause = "The snapshots have too few directions for a twin that knows more than this model"
        yield f"{cause}, so the error estimate may be far too low. {_VERIFY}"
    if known.surveyed is not None and not known.surveyed:
        cause = f"There was too little memory to check whether {request.shaped} points out of the bases"
        yield f"{cause}, which the error estimate cannot see. {_VERIFY}"


def _of_the_points(request: Request, scores: Mapping[str, Array]) -> Iterator[str]:
    estimates, limit = scores["error_estimate"], request.tolerance or POOR
    if (estimates <= min(limit / 2, POOR / _BEYOND_TRAINING)).all():
        return
    beyond = request.surroundings.beyond(columns_of(request.points), len(estimates))
    beyond |= request.timeline.times[-1] > request.trained_until
    # A missed force may be in resonance, and then its error is several times what is estimated.
    forced = scores[MISSED] > limit / 2
    met = estimates <= limit
    usual = (
        "Mend the imported runs first."
        if request.experience.doubts
        else "Train nearer to it, or raise the rank."
    )
    checks = (
        ("error estimate", np.where(forced, 0, estimates), limit, usual),
        ("error estimate", np.where(forced, estimates, 0), limit / 2, None),
        (
            "error estimate",
            np.where(beyond & met & ~forced, estimates, 0),
            POOR / _BEYOND_TRAINING,
            f"Beyond the training times or range it can be ten times too low. {_VERIFY}",
        ),
        # A gap only adds to the estimate's doubt: that of a standing kink does not change its motion.
        (
            "energy gap",
            np.where(met, 0, scores["energy_gap"]),
            _LARGE_GAP,
            "It has left its bases, so do not trust it.",
        ),
    )
    for words, values, most, advice in checks:
        if len(large := np.flatnonzero(np.isnan(scores["diverged_at"]) & (values > most))):
            worst = large[values[large].argmax()]
            more = f", as it is for {len(large) - 1} more" if len(large) > 1 else ""
            value = f"{values[worst]:.2g}" if np.isfinite(values[worst]) else "infinite"
            advice = advice or (
                f"There {request.shaped} has a shape that no training run had, so the error may be several "
                "times larger. Add a training run there."
            )
            place = for_point(request.points[worst])
            yield f"The {words} is {value}{place}, above {most:.2g}{more}. {advice}"


def warn_of_doubts(request: Request, scores: Mapping[str, Array]) -> None:
    """Give each warning once, for all the points. Those that diverged are reported as such elsewhere."""
    for message in (*(_of_the_model(request) if request.twin else ()), *_of_the_points(request, scores)):
        warnings.warn(message, LiftromWarning, stacklevel=3)
