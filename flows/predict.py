"""Predictions from a store or an exported model, batched over Dask."""

import math
import os
import shutil
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from liftrom.errors import InputError, check_new_output
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client, worker_count
from liftrom.flows.terminal import progress_bars
from liftrom.prediction.trained import Request, Trained
from liftrom.readers.source import FILE_NAME, Source
from liftrom.store.chunks import consolidate, write_array
from liftrom.store.items import Item
from liftrom.store.results import Row
from liftrom.study.imported import read_nodal_field
from liftrom.tasks.predictions import batches, create_output, predict_batch


def predict_to_zarr(
    request: Request, probes: Sequence[Any], output: Path, choice: ClusterChoice
) -> list[Row]:
    """A row for each point. The output appears only when it is whole."""
    check_new_output(output)
    nodes = request.nearest_nodes(probes)
    draft = Item(output.parent, f".{output.name}.{uuid.uuid4().hex}")
    folder = output.parent / draft.name
    work = batches(request, nodes)
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        create_output(request, nodes, draft, {"method": request.method, "rank": request.model.rank})
        share: Any = map
        # A cluster takes longer to start than one batch to run.
        if choice.workers != 0 and (len(work) > 1 or choice != ClusterChoice()):
            from liftrom.flows.runtime.workers import Pool, check_workers

            client = stack.enter_context(dask_client(choice))
            check_workers(client, folder)
            share = partial(Pool(client, worker_count(choice)).map, label="predict")
        bars = stack.enter_context(progress_bars())
        parts = list(
            bars.track(share(partial(predict_batch, nodes, draft), work), len(work), description="predict")
        )
        gaps, ends = map(np.concatenate, zip(*parts, strict=True))
        write_array(draft, "energy_gap", ["point"], gaps)
        write_array(draft, "diverged_at", ["point"], ends)
        consolidate(draft)
        folder.rename(output)
    request.warn_of_gaps(gaps)
    return [
        {
            "parameters": dict(point),
            "energy_gap": gap if math.isfinite(gap) else None,
            "status": "ok" if math.isnan(end) else "diverged",
            "diverged_at": None if math.isnan(end) else end,
        }
        for point, gap, end in zip(request.points, gaps.tolist(), ends.tolist(), strict=True)
    ]


def read_starts(settings: Sequence[str], rom: Trained) -> dict[str, Any]:
    """From FIELD=VALUE, where the value is a file if there is one of that name, or else an expression."""
    space, starts = rom.model.space, dict[str, Any]()
    for name, equals, value in (setting.partition("=") for setting in settings):
        if not equals:
            raise InputError(f"--start: {name!r} has no value. Write FIELD=VALUE, as in q0=sech(x).")
        starts[name] = value
        if FILE_NAME.search(value) or os.path.isfile(value):  # noqa: PTH113  Path raises on a long text.
            is_complex = rom.equation.starts.get(name) is complex
            starts[name] = read_nodal_field(Source(Path(value).absolute()), space, is_complex)
    return starts
