"""Predictions from a store or an exported model, batched over Dask."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from liftrom.arrays import for_point
from liftrom.errors import InputError, check_new_output, warn
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client, worker_count
from liftrom.flows.terminal import progress_bars
from liftrom.imports.placement import read_start
from liftrom.prediction.batches import MISSED, Request
from liftrom.prediction.checking import true_motion_error
from liftrom.prediction.doubts import warn_of_doubts
from liftrom.prediction.trained import Trained
from liftrom.readers.source import FILE_NAME, Source
from liftrom.reduction.measures import finite
from liftrom.store.chunks import consolidate, write_array
from liftrom.store.items import Item
from liftrom.store.results import Row
from liftrom.tasks.interruption import interruptibly
from liftrom.tasks.predictions import batches, create_output, predict_batch
from liftrom.yardsticks import POOR

_FEW = 8


def _map_here(function: Callable[[Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
    return map(partial(interruptibly, function), arguments)


def predict_to_zarr(
    request: Request,
    probes: Sequence[Any],
    output: Path,
    choice: ClusterChoice,
    check: int = 0,
    all_outputs: bool = False,
) -> list[Row]:
    """Write predictions as a zarr group that appears only when whole, and return a row for each point.

    The full model runs at the `check` points whose estimates are largest.
    """
    check_new_output(output)
    if check and request.learnt:
        raise InputError("--check: this model was learnt from snapshots, so there is no full model to run.")
    nodes = request.nearest_nodes(probes)
    all_outputs |= not nodes  # Whole fields take a pass over all nodes anyway.
    draft = Item(output.parent, f".{output.name}.{uuid.uuid4().hex}")
    folder = output.parent / draft.name
    work = batches(request, nodes)
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        create_output(
            request, nodes, all_outputs, draft, {"method": request.method, "rank": request.model.rank}
        )
        share: Any = _map_here
        # A cluster takes longer to start than a few batches of probes to run.
        if choice.workers != 0 and (
            len(request.points) > _FEW * request.batch
            or len(work) > 1 > len(nodes)
            or choice != ClusterChoice()
        ):
            from liftrom.flows.runtime.workers import Pool, check_workers

            client = stack.enter_context(dask_client(choice))
            check_workers(client, folder)
            share = partial(Pool(client, worker_count(choice)).map, label="predict")
        bars = stack.enter_context(progress_bars())
        parts = list(
            bars.track(
                share(partial(predict_batch, nodes, all_outputs, draft), work),
                len(work),
                description="predict",
            )
        )
        scores = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        missed = scores.pop(MISSED)
        if check:
            worst = np.argsort(-np.nan_to_num(scores["error_estimate"]), kind="stable")[:check]
            errors = share(
                partial(true_motion_error, replace(request, twin=None, points=[])),
                [request.points[i] for i in worst],
            )
            scores["motion_error"] = np.full(len(request.points), np.nan)
            scores["motion_error"][worst] = list(bars.track(errors, len(worst), description="check"))
        for name, values in scores.items():
            write_array(draft, name, ["point"], values)
        consolidate(draft)
        folder.rename(output)
    warn_of_doubts(request, scores | {MISSED: missed})
    if check:
        found, limit = np.nan_to_num(scores["motion_error"], posinf=np.inf), request.tolerance or POOR
        if found.max() > limit:
            place = for_point(request.points[found.argmax()])
            warn(f"The true error is {found.max():.2g}{place}, above {limit:g}.")
    columns = {name: list(map(finite, values.tolist())) for name, values in scores.items()}
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    return [
        {
            "parameters": dict(point),
            "energy_gap": None,
            "status": "ok" if row["diverged_at"] is None else "diverged",
            "diverged_at": None,
        }
        | row
        for point, row in zip(request.points, rows, strict=True)
    ]


def read_starts(settings: Sequence[str], rom: Trained) -> dict[str, Any]:
    """The starts given as FIELD=VALUE. A value is a file if there is one of that name, or an expression."""
    space, starts = rom.model.space, dict[str, Any]()
    known = {name: low for name, (low, high) in rom.training_range.items() if low == high} | {"t": 0.0}
    for name, equals, value in (setting.partition("=") for setting in settings):
        if not equals:
            raise InputError(f"--start: {name!r} has no value. Write FIELD=VALUE, as in q0=sech(x).")
        starts[name] = value
        # Path would raise on a long text. An unknown name is refused with the request.
        if name in rom.equation.starts and (FILE_NAME.search(value) or os.path.isfile(value)):  # noqa: PTH113
            starts[name] = read_start(Source(Path(value).absolute()), space, rom.equation, name, known)
    return starts
