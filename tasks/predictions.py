"""Predictions for many points, written to a zarr group batch by batch."""

from dataclasses import replace
from typing import Any

import numpy as np

from liftrom.arrays import spans
from liftrom.prediction.datasets import spatial_coordinates
from liftrom.prediction.trained import Request
from liftrom.store.chunks import CHUNK_ENTRIES, StoredArray, create_array, write_array
from liftrom.store.items import Item, write_group


def _slabs(request: Request) -> int:
    """Along the first axis of space, in one chunk."""
    space = request.model.space
    return max(1, 8192 * space.shape[0] // space.size)


def _times(request: Request) -> int:
    return CHUNK_ENTRIES // min(request.model.space.size, 8192)


def create_output(request: Request, nodes: list[int], out: Item, attributes: dict[str, Any]) -> None:
    """Over (point, time, probe) if there are probe nodes, or else over (point, time, space)."""
    space, coordinates = request.model.space, request.coordinates(nodes)
    sizes = {"point": len(request.points), "time": request.timeline.count}
    chunks = [request.batch, request.timeline.count]
    if nodes:
        sizes["probe"] = len(nodes)
        chunks.append(len(nodes))
    else:
        dimensions, spatial = spatial_coordinates(space)
        sizes |= dict(zip(dimensions, space.shape, strict=True))
        chunks = [1, _times(request), _slabs(request), *space.shape[1:]]
        coordinates = coordinates | spatial
    auxiliary = [name for name, values in coordinates.items() if isinstance(values, tuple)]
    write_group(out.folder, attributes | {"coordinates": " ".join(auxiliary)})
    for name, values in coordinates.items():
        dimension, values = values if name in auxiliary else (name, values)
        write_array(out, name, [dimension], values)
    for name, parts in request.equation.measured.items():
        create_array(out, name, sizes, chunks, float if len(parts) == 1 else complex)


def batches(request: Request, nodes: list[int]) -> list[tuple[slice, Request]]:
    size = request.batch if nodes else min(request.batch, 16)
    return [
        (some, replace(request, points=request.points[some])) for some in spans(len(request.points), size)
    ]


def predict_batch(nodes: list[int], out: Item, batch: tuple[slice, Request]) -> tuple[Any, Any]:
    """Writes the fields. Returns each point's energy gap, and when it diverged."""
    some, request = batch
    if nodes:
        values = request.at_nodes(request.points, nodes)
        for name in request.equation.measured:
            StoredArray(out, name)[some] = values[name]
        return values["energy_gap"], values["diverged_at"]
    space, (trajectories, gap) = request.model.space, request.run(request.points)
    across = space.size // space.shape[0]
    for slabs in spans(space.shape[0], _slabs(request)):
        for index, times in (
            (i, t) for i in range(len(gap)) for t in spans(request.timeline.count, _times(request))
        ):
            states = {name: state[index, times] for name, state in trajectories.states.items()}
            for name in request.equation.measured:
                field = request.field_at(states, name, slice(slabs.start * across, slabs.stop * across))
                StoredArray(out, name)[some.start + index, times, slabs] = np.reshape(
                    field, (len(field), -1, *space.shape[1:])
                )
    return gap, trajectories.diverged_at
