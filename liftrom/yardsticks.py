"""What errors are measured against. It needs the standard library alone, as the verdict does."""

AT_REST = 1e-12
"""Motion below this share of the field is round-off."""
NEARLY_AT_REST = 0.01
"""A run that moves less than this share of the study's largest motion is judged against that share."""
SETTLED = 0.1
"""Later times whose motion is below this share of the training times' are measured against the latter."""
POOR = 0.1
"""An error above this gets a warning, where the study has no tolerance."""


def yardstick(whole: float, motion: float, largest: float) -> float:
    """The size by which a run's distance from the truth is divided, to judge it.

    `whole` and `motion` are the run's own, and `largest` is the largest motion of any training run. No model
    can follow a motion that tends to zero within a share of that motion, so the divisor has a floor.
    """
    if largest > AT_REST * whole:
        return max(motion, NEARLY_AT_REST * largest) if motion else largest
    return motion or whole
