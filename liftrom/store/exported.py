"""A reduced model as one file: a NumPy .npz archive of plain arrays with a JSON header."""

import io
import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Array
from liftrom.bases.deim import Samples
from liftrom.equations.former import System
from liftrom.equations.start import EQUATIONS, Start, parse_saved_start
from liftrom.errors import InputError
from liftrom.prediction.trained import Trained
from liftrom.reduction.reduced import ReducedModel
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import ALL, row_blocks
from liftrom.store.packing import pack_grid, pack_mesh, unpack_grid, unpack_mesh
from liftrom.symbolic.expressions import format_expression
from liftrom.version import __version__

FORMAT = 1


def model_bytes(rom: Trained) -> bytes:
    model = rom.model.in_memory()
    groups: dict[str, Any] = {"bases": model.bases, "moments": model.moments}
    groups["samples"] = asdict(model.samples) if model.samples else {}
    groups["mesh"] = {} if isinstance(model.space, Grid) else pack_mesh(model.space)
    expressions = []
    for number, start in enumerate(rom.starts):
        groups[f"start{number}"] = {n: f[ALL] for n, f in start.fields.items() if not isinstance(f, Expr)}
        expressions.append({n: format_expression(f) for n, f in start.fields.items() if isinstance(f, Expr)})
    header = {
        "liftrom_model_format": FORMAT,
        "liftrom": __version__,
        "equation": rom.equation.name,
        "method": rom.method,
        "integrator": rom.integrator,
        "rank": model.rank,
        "deim_points": model.deim_points,
        "system": model.system.to_json(),
        "grid": pack_grid(model.space) if isinstance(model.space, Grid) else None,
        "starts": expressions,
        "training": [dict(point) for point in rom.training],
        "timeline": rom.timeline.to_json(),
    }
    arrays = {
        f"{group}/{name}": array for group, members in groups.items() for name, array in members.items()
    }
    np.savez(content := io.BytesIO(), header=np.array(json.dumps(header)), **arrays)
    return content.getvalue()


def _assemble(header: dict[str, Any], arrays: dict[str, Array]) -> Trained:
    def group(prefix: str) -> dict[str, Any]:
        return {name.split("/")[1]: array for name, array in arrays.items() if name.startswith(f"{prefix}/")}

    parameters = tuple(header["training"][0])
    equation = EQUATIONS[header["equation"]]
    space = unpack_grid(header["grid"]) if header["grid"] else unpack_mesh(group("mesh"))
    starts = []
    for number, texts in enumerate(header["starts"]):
        fields = {n: parse_saved_start(text, parameters) for n, text in texts.items()}
        starts.append(Start(equation, fields | group(f"start{number}")))
    model = ReducedModel(
        System.from_json(header["system"], parameters),
        space,
        group("bases"),
        group("moments"),
        header["rank"],
        row_blocks(space),
        Samples(**group("samples")) if group("samples") else None,
        header["deim_points"],
    )
    training, timeline = tuple(header["training"]), Timeline(**header["timeline"])
    return Trained(header["method"], header["integrator"], model, tuple(starts), training, timeline)


def read_model_file(path: Path) -> Trained:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if (version := header["liftrom_model_format"]) != FORMAT:
                raise InputError(
                    f"{path} has format {version}, newer than this liftrom reads. Upgrade liftrom."
                )
            return _assemble(header, dict(archive))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a model that liftrom exported, or it is damaged.") from None
