"""A reduced model as one file: a NumPy .npz archive of plain arrays with a JSON header."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Array
from liftrom.equations.start import Start
from liftrom.errors import InputError
from liftrom.prediction.experience import Experience
from liftrom.prediction.trained import Trained
from liftrom.reduction.methods import UNIVERSAL, with_choices
from liftrom.reduction.reduced import ReducedModel
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import ALL, places_of
from liftrom.store.consistency import check_bases, check_space, tried
from liftrom.store.declared import SYMPTOMS, Misfit, cause_of
from liftrom.store.format_1 import read_released
from liftrom.store.packing import (
    pack,
    pack_grid,
    pack_mesh,
    parse_saved_start,
    unpack,
    unpack_grid,
    unpack_mesh,
)
from liftrom.symbolic.expressions import format_expression
from liftrom.version import __version__

FORMAT = 3


def _described(model: ReducedModel) -> dict[str, Any]:
    return {"rank": model.rank, "deim_points": model.deim_points, "system": pack(model.system)}


def model_bytes(rom: Trained) -> bytes:
    rom = rom.in_memory()
    model, twin = rom.model, rom.twin
    groups: dict[str, Any] = {"bases": model.bases, "moments": model.moments, "samples": model.samples}
    if twin:
        further = {name: basis[ALL, model.sizes[name] :] for name, basis in twin.bases.items()}
        groups |= {"twin_bases": further, "twin_moments": twin.moments, "twin_samples": twin.samples}
    space = model.space
    groups |= {"media": space.media} if isinstance(space, Grid) else {"mesh": pack_mesh(space)}
    expressions = []
    for number, start in enumerate(rom.starts):
        groups[f"start{number}"] = {n: f[ALL] for n, f in start.fields.items() if not isinstance(f, Expr)}
        expressions.append({n: format_expression(f) for n, f in start.fields.items() if isinstance(f, Expr)})
    header = _described(model) | {
        "liftrom_model_format": FORMAT,
        "liftrom": __version__,
        "equation": rom.equation.name,
        "statement": pack(rom.equation),
        "method": rom.method,
        "integrator": rom.integrator,
        "twin": twin and _described(twin),
        "grid": pack_grid(model.space) if isinstance(model.space, Grid) else None,
        "starts": expressions,
        "training": [dict(point) for point in rom.training],
        "timeline": rom.timeline.to_json(),
        "ranges": dict(rom.ranges),
        "tolerance": rom.tolerance,
        "learnt": rom.learnt,
        "trained_until": rom.trained_until,
        "outputs": pack(rom.outputs),
        "predates_estimates": rom.predates_estimates,
        "experience": asdict(rom.experience),
    }
    arrays = {
        f"{group}/{name}": array for group, members in groups.items() for name, array in members.items()
    }
    np.savez(content := io.BytesIO(), header=np.array(json.dumps(header)), **arrays)
    return content.getvalue()


def _assemble(header: dict[str, Any], arrays: dict[str, Array]) -> Trained:
    def group(prefix: str) -> dict[str, Any]:
        return {name.split("/")[1]: array for name, array in arrays.items() if name.startswith(f"{prefix}/")}

    parameters, bases, twin = tuple(header["training"][0]), group("bases"), None
    space = unpack_grid(header["grid"], group("media")) if header["grid"] else unpack_mesh(group("mesh"))
    check_space(space)
    if "statement" in header:
        equation, system = unpack(header["statement"]), unpack(header["system"])
    else:
        equation, system = read_released(header["equation"], header["system"], parameters)
    starts = []
    for number, texts in enumerate(header["starts"]):
        fields = {n: parse_saved_start(text, (*parameters, *places_of(space))) for n, text in texts.items()}
        starts.append(Start(equation, fields | group(f"start{number}")))
    model = ReducedModel(
        system, space, bases, group("moments"), header["rank"], group("samples"), header["deim_points"]
    )
    check_bases(model)
    if entry := header.get("twin"):
        whole = {name: np.hstack([bases[name], further]) for name, further in group("twin_bases").items()}
        parts = group("twin_moments"), entry["rank"], group("twin_samples"), entry["deim_points"]
        check_bases(twin := ReducedModel(unpack(entry["system"]), space, whole, *parts))
        twin = with_choices(UNIVERSAL, twin)
    return Trained(
        header["method"],
        header["integrator"],
        with_choices(header["method"], model),
        twin,
        tuple(starts),
        tuple(header["training"]),
        Timeline(**header["timeline"]),
        header.get("ranges", {}),
        header.get("tolerance"),
        header.get("predates_estimates", True),
        header.get("learnt", False),
        trained_until=header.get("trained_until", 0.0),
        outputs=unpack(header.get("outputs", [])),
        experience=Experience(**header.get("experience", {})),
    )


def _contents(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays of an exported model."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        # liftrom does not compress, and a little compressed data could fill the memory.
        if sum(entry.file_size for entry in archive.zip.infolist()) > 1000 * path.stat().st_size:
            raise Misfit("it claims to hold a thousand times its size")
        header = json.loads(str(archive["header"]))
        if type(version := header["liftrom_model_format"]) is not int or version < 1:
            raise Misfit("it states no format")
        return header, {} if version > FORMAT else {
            name: archive[name] for name in archive if name != "header"
        }


def read_model_file(path: Path) -> Trained:
    """An exported model that has been checked and has taken a step, or else an InputError."""
    refusal = f"{path} is not a model that liftrom exported, or it is damaged"
    try:
        header, arrays = _contents(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except (*SYMPTOMS, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{refusal}. Export it again.") from None
    if (version := header["liftrom_model_format"]) > FORMAT:
        raise InputError(f"{path} has format {version}, newer than this liftrom reads. Upgrade liftrom.")
    try:
        for name, array in arrays.items():
            if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
                raise Misfit(f"{name} holds something other than finite numbers")
        return tried(_assemble(header, arrays))
    except SYMPTOMS as error:
        raise InputError(f"{refusal}: {cause_of(error)}. Export it again.") from error
