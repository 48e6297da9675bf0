"""A reduced model as one file: a NumPy .npz archive of plain arrays with a JSON header, or MATLAB's .mat."""

import io
import json
import zipfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat
from sympy import Expr

from liftrom.arrays import Array
from liftrom.bases.deim import Samples
from liftrom.errors import InputError
from liftrom.models.grid import Grid
from liftrom.models.space import ALL, row_blocks
from liftrom.models.start import EQUATIONS, Start
from liftrom.models.system import System, Term
from liftrom.models.timeline import Timeline
from liftrom.roms.prediction import Trained
from liftrom.roms.reduced import ReducedModel
from liftrom.store.items import write_atomically
from liftrom.store.packing import pack_grid, pack_mesh, unpack_grid, unpack_mesh
from liftrom.symbolic.expressions import format_expression, parse_expression
from liftrom.version import __version__

FORMAT = 1


def in_memory(model: ReducedModel) -> ReducedModel:
    """With its bases read, and all cut to its rank."""
    bases = {basis: model.modes(fields[0], ALL) for basis, fields in model.system.bases.items()}
    moments = {
        name: moment[tuple(slice(bases[basis].shape[1]) for basis in name.split("-")[1:])]
        for name, moment in model.moments.items()
    }
    return replace(model, bases=bases, moments=moments)


def _write(path: Path, content: io.BytesIO) -> None:
    try:
        write_atomically(path, content.getvalue())
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def write_model(rom: Trained, path: Path) -> None:
    model = in_memory(rom.model)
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
        "timeline": asdict(rom.timeline),
    }
    arrays = {
        f"{group}/{name}": array for group, members in groups.items() for name, array in members.items()
    }
    np.savez(content := io.BytesIO(), header=np.array(json.dumps(header)), **arrays)
    _write(path, content)


def _assemble(header: dict[str, Any], arrays: dict[str, Array]) -> Trained:
    def group(prefix: str) -> dict[str, Any]:
        return {name.split("/")[1]: array for name, array in arrays.items() if name.startswith(f"{prefix}/")}

    parameters, equation = tuple(header["training"][0]), EQUATIONS[header["equation"]]
    space = unpack_grid(header["grid"]) if header["grid"] else unpack_mesh(group("mesh"))
    starts = []
    for number, texts in enumerate(header["starts"]):
        names = [*parameters, *"xyz"]
        fields = {
            n: parse_expression(text, names, allow_complex=True, derived=True) for n, text in texts.items()
        }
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


def write_matlab(rom: Trained, path: Path) -> None:
    """Each term as a struct: its target, its fields, its coefficient as text, and its operator."""
    model = in_memory(rom.model)
    system = model.system

    def text(expression: Expr) -> str:
        return (
            format_expression(expression)
            .replace("**", "^")
            .replace("^", ".^")
            .replace("*", ".*")
            .replace("/", "./")
        )

    def struct(term: Term, *target: str) -> dict[str, Any]:
        return {
            "target": "".join(target),
            "fields": np.array(term.fields, dtype=object),
            "coefficient": text(term.coefficient),
            "operator": model.moment(term.form, (*target, *term.fields)),
        }

    contents = {
        "method": rom.method,
        "step": rom.timeline.step,
        "weights": model.space.weights(ALL),
        "mass": model.space.mass_rows(ALL),
        "bases": model.bases,
        "fields": {name: {"basis": f.basis, "value": text(f.value)} for name, f in system.fields.items()},
        "rates": [struct(term, target) for target, rate in system.rates.items() for term in rate],
        "energy": [struct(term) for term in (*system.energy, *(system.lifted_energy or ()))],
    }
    if system.nodal_rates:
        contents["nodal_rates"] = {name: text(rate) for name, rate in system.nodal_rates.items()}
    if samples := model.samples:
        count = model.deim_points or model.size(system.sampled[0])
        contents["samples"] = {
            "nodes": samples.nodes[:count] + 1,
            "modes": samples.modes[:count, :count],
            "weights": samples.quadrature_weights(count),
        }
    savemat(content := io.BytesIO(), contents, oned_as="column")
    _write(path, content)
