"""The methods, a file for each."""

from dataclasses import replace

from liftrom.reduction.methods.cubature import CUBATURE
from liftrom.reduction.methods.lifted import LIFTED, STANDARD_LIFTED
from liftrom.reduction.methods.psd import PSD
from liftrom.reduction.methods.spdeim import SPDEIM
from liftrom.reduction.reduced import ReducedModel

METHODS = {
    "lifted": LIFTED,
    "standard-lifted": STANDARD_LIFTED,
    "psd": PSD,
    "spdeim": SPDEIM,
    "cubature": CUBATURE,
}
UNIVERSAL = "cubature"
"""This method serves every equation, and is cheap at any rank. So it is the way out, and every twin."""


def with_choices(method: str, model: ReducedModel) -> ReducedModel:
    """The model with the sites that its samples give."""
    sampling = METHODS[method].sampling(model.system)
    if not (sampling and model.samples):
        return model
    return replace(model, choices=sampling.choices(model.system, model.samples, model.deim_points or 0))
