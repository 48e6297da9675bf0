"""Whether the arrays of a stored model fit together. Compiled code checks no bounds, so this comes first."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from scipy import sparse

from liftrom.prediction.outputs import PredictedOutputs
from liftrom.prediction.requests import prepare
from liftrom.prediction.trained import Trained
from liftrom.reduction.reduced import ReducedModel
from liftrom.spaces.space import Space
from liftrom.store.catalog import check_timeline
from liftrom.store.declared import Misfit, conformed


def _matrices(value: Any) -> Iterator[Any]:
    if sparse.issparse(value):
        yield value
    elif is_dataclass(value):
        yield from _matrices([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping | list | tuple):
        for member in value.values() if isinstance(value, Mapping) else value:
            yield from _matrices(member)


def check_space(space: Space) -> None:
    """Raise a ValueError if a field of the space has a wrong type, or a sparse matrix points outside it."""
    conformed(Space, space, "the space")
    if min(space.shape, default=0) < 1:
        raise Misfit("the space has no nodes")
    for matrix in _matrices(space):
        matrix.check_format(full_check=True)


def check_bases(model: ReducedModel) -> None:
    """Raise a Misfit unless each basis has a row for each node, and the rank is one that they can have."""
    for name, basis in model.bases.items():
        if len(basis.shape) != 2 or basis.shape[0] != model.space.size:
            raise Misfit(f"the basis {name} has the shape {basis.shape}, for {model.space.size:,} nodes")
    most = max(basis.shape[1] for basis in model.bases.values())
    if not 1 <= model.rank <= most:
        raise Misfit(f"the rank is {model.rank}, but the bases have {most} modes")


def tried(trained: Trained) -> Trained:
    """The model, once it has taken a step and given its outputs.

    A step uses every array that a method needs, so no second list of them has to be kept. What it compiles
    is kept for the first prediction.
    """
    conformed(Trained, trained, "the model")
    check_timeline(vars(timeline := trained.timeline))
    with warnings.catch_warnings(action="ignore"):
        request = prepare(trained, trained.training[:1], {}, timeline.start + 1.5 * timeline.step, None, 1)
        PredictedOutputs(request, everywhere=False).with_probes(request.points, [0])
    return trained
