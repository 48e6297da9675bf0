"""Predictions for many points, written to a zarr group batch by batch."""

from dataclasses import replace
from itertools import product
from typing import Any

from liftrom.arrays import Array, spans
from liftrom.prediction.batches import MISSED, SCORES, Request
from liftrom.prediction.datasets import spatial_coordinates
from liftrom.prediction.outputs import PredictedOutputs
from liftrom.store.chunks import CHUNK_ENTRIES, StoredArray, create_array, write_array
from liftrom.store.items import Item, write_group


def _slabs(request: Request) -> int:
    """Along the first axis of space, in one chunk."""
    space = request.model.space
    return max(1, 8192 * space.shape[0] // space.size)


def _times(request: Request) -> int:
    return CHUNK_ENTRIES // min(request.model.space.size, 8192)


def create_output(
    request: Request, nodes: list[int], all_outputs: bool, out: Item, attributes: dict[str, Any]
) -> None:
    """Over (point, time, probe) if there are probe nodes, or else over (point, time, space)."""
    space, outputs = request.model.space, PredictedOutputs(request, all_outputs)
    coordinates = request.coordinates(nodes) | outputs.coordinates
    sizes = {"point": len(request.points), "time": request.timeline.count}
    chunks = [request.batch, request.timeline.count]
    if nodes:
        probed = {"probe": len(nodes)} | ({"component": request.components} if request.components > 1 else {})
        sizes, chunks = sizes | probed, [*chunks, *probed.values()]
    else:
        dimensions, spatial = spatial_coordinates(space)
        sizes |= dict(zip(dimensions, space.shape, strict=True))
        chunks = [1, _times(request), _slabs(request), *space.shape[1:]]
        coordinates = coordinates | spatial
    auxiliary = [name for name, (dimension, _) in coordinates.items() if dimension != name]
    write_group(out.folder, attributes | {"coordinates": " ".join(auxiliary)})
    for name, (dimension, values) in coordinates.items():
        write_array(out, name, [dimension], values)
    for name, parts in request.equation.measured.items():
        create_array(out, name, sizes, chunks, float if len(parts) == 1 else complex)
    for name in outputs.named:
        along = outputs.sizes(name)
        create_array(out, name, {"point": sizes["point"]} | along, [_batch(request, nodes), *along.values()])
        create_array(out, outputs.estimates[name], {"point": sizes["point"]}, [_batch(request, nodes)])


def _batch(request: Request, nodes: list[int]) -> int:
    return request.batch if nodes else min(request.batch, 8)


def batches(request: Request, nodes: list[int]) -> list[tuple[slice, Request]]:
    size = _batch(request, nodes)
    return [
        (some, replace(request, points=request.points[some])) for some in spans(len(request.points), size)
    ]


def predict_batch(
    nodes: list[int], all_outputs: bool, out: Item, batch: tuple[slice, Request]
) -> dict[str, Array]:
    """Writes the fields, and returns the scores."""
    some, request = batch
    outputs = PredictedOutputs(request, all_outputs)
    if nodes:
        values = outputs.with_probes(request.points, nodes)
        for name in (*request.equation.measured, *outputs.named, *outputs.estimates.values()):
            StoredArray(out, name)[some] = values[name]
        return {name: values[name] for name in (*SCORES, MISSED)}
    space, found = request.model.space, request.run(request.points)
    for name, history in outputs.of(found, request.points).items():
        StoredArray(out, name)[some] = history
    across = space.size // space.shape[0]
    for slabs, times in product(
        spans(space.shape[0], _slabs(request)), spans(request.timeline.count, _times(request))
    ):
        for name in request.equation.measured:
            rows = slice(slabs.start * across, slabs.stop * across)
            fields = request.field_at(
                found.own.at(times), name, [rows], request.points, request.timeline.times[times]
            )
            StoredArray(out, name)[some, times, slabs] = fields.reshape(
                *fields.shape[:2], -1, *space.shape[1:]
            )
    return found.scores
