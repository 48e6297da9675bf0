"""Reading a file, a bundled name or a dict as a checked Study."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from liftrom.arrays import Point
from liftrom.equations.mesh_sampling import component_names
from liftrom.equations.solid import INVARIANTS
from liftrom.errors import InputError
from liftrom.readers.source import Source
from liftrom.readers.text import read_text
from liftrom.study.bundle import bundled_studies, bundled_text
from liftrom.study.consistency import check_study
from liftrom.study.define import check_definitions, with_definitions
from liftrom.study.document import Document, apply_override, normalise, parse_toml
from liftrom.study.mesh_table import BoundaryTable, MeshTable
from liftrom.study.messages import locate, quote, suggest, warn
from liftrom.study.models import KgzModel, SchrodingerModel, WaveModel
from liftrom.study.names import (
    check_component_names,
    check_defined_names,
    check_field_names,
    check_operator_names,
    check_output_names,
)
from liftrom.study.outputs import OutputTable
from liftrom.study.parameters import ParametersTable
from liftrom.study.schema import (
    GridTable,
    MatricesTable,
    ReduceTable,
    SnapshotTable,
    Study,
    TimeTable,
)
from liftrom.study.sites_table import site_symbols
from liftrom.study.solid_table import SolidModel, solid_scope
from liftrom.study.values import FileTable, Refusal, Scope, Table

_Table = TypeVar("_Table", bound=Table)
_Model = type[WaveModel] | type[SchrodingerModel] | type[KgzModel] | type[SolidModel]
_TOP_LEVEL = (
    "name",
    "model",
    "grid",
    "mesh",
    "matrices",
    "time",
    "parameters",
    "snapshots",
    "reduce",
    "outputs",
)
_MODELS: dict[str, _Model] = {
    "wave": WaveModel,
    "schrodinger": SchrodingerModel,
    "kgz": KgzModel,
    "solid": SolidModel,
}
_HOMES: dict[str, type[Table]] = {
    "model": WaveModel,
    "grid": GridTable,
    "time": TimeTable,
    "reduce": ReduceTable,
}


def load_study(study: str | Path | Mapping[str, Any], overrides: Sequence[str] = ()) -> Study:
    """Read and check a study file, a bundled study, or a dict of the same shape as a file.

    Each override is KEY=VALUE with a dotted key, such as "reduce.ranks=[4, 8]".
    No data file is opened and no field is evaluated.
    """
    tables, name, origin, folder = _read(study)
    document = normalise(tables, origin)
    for override in overrides:
        apply_override(document, override)
    loaded = _assemble(document, name, origin, folder)
    check_study(loaded)
    return loaded


def _read(study: str | Path | Mapping[str, Any]) -> tuple[Mapping[str, Any], str, str, Path]:
    """The tables, the default name, the label for messages, and the folder that paths start from."""
    if isinstance(study, Mapping):
        return study, "study", "study", Path.cwd()
    origin = str(study)
    path = Path(os.path.expanduser(study)).absolute()  # noqa: PTH111 (Path's raises for an unknown user)
    # Not is_file(): a pipe will do. A folder must not hide the bundled study of its name.
    if os.access(path, os.F_OK) and not path.is_dir():
        return parse_toml(read_text(path), origin), path.stem, origin, path.parent
    if origin.lower() in bundled_studies():
        return parse_toml(bundled_text(origin), origin), origin, origin, Path.cwd()
    nearby = sorted(str(file) for file in Path(study).parent.glob("*.toml"))[:20]
    way_out = suggest(origin, [*bundled_studies(), *nearby])
    raise InputError(f"{origin}: this is neither a study file nor a bundled study. {way_out}")


def _assemble(document: Document, default_name: str, origin: str, folder: Path) -> Study:
    _check_outline(document, origin)
    definitions = document["model"].get("define", {})
    with _located(origin, "model.define"):
        if not isinstance(definitions, dict):
            raise Refusal("", f'{quote(definitions)} is not a table. Write lines such as gamma = "1 + v**2".')
        scope = with_definitions(definitions, Scope(folder))

    def table(kind: type[_Table], key: str) -> _Table:
        return _validate(kind, document.get(key, {}), key, origin, scope)

    kind = _model_kind(document["model"], origin)
    if kind is KgzModel and document.get("snapshots"):
        raise InputError(
            locate(origin, "snapshots", "", 'equation = "kgz" cannot import runs. Remove these tables.')
        )
    snapshots = tuple(
        _validate(
            SnapshotTable,
            run,
            f"snapshots #{number}",
            origin,
            _with_fields(kind, document["model"], origin, scope),
        )
        for number, run in enumerate(document.get("snapshots", ()), 1)
    )
    parameters = table(ParametersTable, "parameters")
    train, test = _imported_points(snapshots, origin) if snapshots else _swept_points(parameters, origin)
    scope = replace(scope, parameters=tuple(train[0]), complex_ends=kind is SchrodingerModel)
    grid = table(GridTable, "grid") if "grid" in document else None
    mesh = _mesh_table(document["mesh"], origin, scope) if "mesh" in document else None
    matrices = None if grid or mesh else table(MatricesTable, "matrices")
    scope = _with_fields(
        kind, document["model"], origin, own.within(scope) if (own := grid or mesh) else scope
    )
    if matrices:
        with _located(origin, "matrices.sites"):
            scope = _on_matrices(matrices, scope)
    with _located(origin, "model.define"):
        check_defined_names(definitions, scope)
        names = (*scope.fields, *scope.velocities, *scope.derivatives, *scope.densities, *scope.operators)
        names += (*scope.components, *(INVARIANTS if kind is SolidModel else ()))
        check_definitions(definitions, (*names, *scope.axes, "t", *scope.parameters))
    outputs = _named_tables(document.get("outputs", {}), "outputs", check_output_names, origin, scope)
    return Study(
        name=str(document.get("name", default_name)),
        origin=origin,
        document=document,
        model=table(kind, "model"),
        media={
            name: Source(**dict(_validate(FileTable, definitions[name], "model.define", origin, scope, name)))
            for name in scope.media
        },
        grid=grid,
        mesh=mesh,
        matrices=matrices,
        time=table(TimeTable, "time"),
        reduce=table(ReduceTable, "reduce") if "reduce" in document else None,
        outputs={
            name: _validate(OutputTable, entry, "outputs", origin, scope, name)
            for name, entry in outputs.items()
        },
        snapshots=snapshots,
        ranges=parameters.range,
        train_points=train,
        test_points=test,
    )


def _mesh_table(table: Any, origin: str, scope: Scope) -> MeshTable:
    """The boundaries are read last, since their expressions need the mesh's axes."""
    listed = table.get("boundary", []) if isinstance(table, dict) else []
    mesh = _validate(MeshTable, table | {"boundary": []} if listed else table, "mesh", origin, scope)
    if isinstance(listed, str):
        way_out = 'Start each with [[mesh.boundary]], then give on = "all" and dirichlet = 0, for example.'
        raise InputError(locate(origin, "mesh", "boundary", f"this is a list of tables. {way_out}"))
    boundaries = tuple(
        _validate(BoundaryTable, entry, f"mesh.boundary #{number}", origin, mesh.within(scope))
        for number, entry in enumerate(listed if isinstance(listed, list) else [listed], 1)
    )
    return mesh.model_copy(update={"boundary": boundaries})


def _on_matrices(matrices: MatricesTable, scope: Scope) -> Scope:
    """The scope with what [matrices] may add: the axes, the fields' components, and the sites' operators."""
    if matrices.coordinates:
        real = () if scope.complex_fields else (*scope.fields, *scope.velocities)
        scope = replace(scope, axes=tuple("xyz"), components=tuple(chain(*map(component_names, real))))
    if not (sites := matrices.sites):
        return scope
    if scope.complex_fields:
        raise Refusal("", "only a wave's potential can read operators. Remove this table.")
    scope = replace(scope, axes=tuple("xyz") if sites.coordinates else scope.axes)
    check_operator_names(sites.operators, symbols := site_symbols(sites.operators, scope.fields), scope)
    return replace(scope, operators=tuple(symbols))


@contextmanager
def _located(origin: str, table: str) -> Iterator[None]:
    """Turn a refusal into an error that names this table."""
    try:
        yield
    except Refusal as error:
        raise InputError(locate(origin, table, error.key, str(error))) from None


def _named_tables(
    tables: Any, table: str, check: Callable[[Collection[str], Scope], None], origin: str, scope: Scope
) -> Document:
    if not isinstance(tables, dict):
        cause = f"{quote(tables)} is not a table of names. Start each entry with [{table}.NAME]."
        raise InputError(locate(origin, table, "", cause))
    with _located(origin, table):
        check(tables, scope)
    return tables


def _with_fields(kind: _Model, model: Document, origin: str, scope: Scope) -> Scope:
    """The scope with the fields as users see them."""
    if kind is SolidModel:
        with _located(origin, "model"):
            return solid_scope(scope)
    if kind is KgzModel:
        fields, velocities = ("psi", "phi", "varphi"), ("psi_t",)
        return replace(scope, fields=fields, velocities=velocities, complex_fields=("psi", "psi_t"))
    if kind is SchrodingerModel:
        names = _named_tables(model.get("fields", {}), "model.fields", check_component_names, origin, scope)
        if taken := sorted({"psi", "rho", "psi_real", "psi_imag"} & set(scope.parameters)):
            cause = f"{taken[0]} belongs to this equation, and cannot name a parameter. Rename the parameter."
            raise InputError(locate(origin, "model", "equation", cause))
        return replace(scope, fields=tuple(names) or ("psi",), complex_fields=tuple(names) or ("psi",))
    names = _named_tables(model.get("fields", {}), "model.fields", check_field_names, origin, scope)
    return replace(scope, fields=tuple(names) or ("q",), velocities=tuple(f"{u}_t" for u in names) or ("p",))


def _check_outline(document: Document, origin: str) -> None:
    """Check which tables there are, before what they hold."""

    def error(table: str, key: str, message: str) -> InputError:
        return InputError(locate(origin, table, key, message))

    for key in document:
        if key not in _TOP_LEVEL:
            homes = [f"It belongs in [{home}]." for home, kind in _HOMES.items() if key in kind.key_names()]
            raise error("", key, f"unknown table or key. {homes[0] if homes else suggest(key, _TOP_LEVEL)}")
    if isinstance(document.get("name"), dict | list) or not str(document.get("name")).strip():
        raise error(
            "", "name", f"{quote(document['name'])} is not a name. Give some text, or remove the key."
        )
    if not isinstance(document.get("model"), dict):
        raise error("model", "", "this table is missing. liftrom init writes a complete study to start from.")
    if len(spaces := [key for key in ("grid", "mesh", "matrices") if key in document]) > 1:
        raise error(spaces[1], "", f"it takes the place of [{spaces[0]}]. Keep one of the two.")
    if document["model"].get("equation") == "solid" and spaces != ["mesh"]:
        way_out = "Give it; or, for your own elements, state a wave with [matrices.sites]."
        raise error("mesh", "", f'this table is missing, and equation = "solid" needs it. {way_out}')
    if not (spaces or document.get("snapshots")):
        raise error("grid", "", "this table is missing. Give [grid], [mesh], or your own [matrices].")
    if not isinstance(document.get("snapshots", []), list):
        raise error("snapshots", "", "this is a list of tables. Start each run with [[snapshots]].")
    if document.get("snapshots") and "parameters" in document:
        way_out = "Give each run its own, as in parameters = { mu = 0.5 }."
        raise error("parameters", "", f"with [[snapshots]] the points come from the runs. {way_out}")


def _model_kind(model: Document, origin: str) -> _Model:
    equation = str(model.get("equation", "wave"))
    if equation not in _MODELS:
        cause = f"{quote(equation)} is unknown. {suggest(equation, _MODELS)}"
        raise InputError(locate(origin, "model", "equation", cause))
    if "equation" not in model and "psi0" in model:
        meant = "schrodinger" if "potential" in model else "kgz"
        raise InputError(
            locate(origin, "model", "psi0", f'a wave has no such start. Add equation = "{meant}".')
        )
    if "equation" not in model and "material" in model:
        raise InputError(locate(origin, "model", "material", 'a wave has none. Add equation = "solid".'))
    return _MODELS[equation]


def _validate(
    kind: type[_Table], value: Any, table: str, origin: str, scope: Scope, entry: str = ""
) -> _Table:
    """Validate one table, and put pydantic's first complaint into our own words."""
    try:
        return kind.model_validate(value, context=scope)
    except ValidationError as error:
        found = error.errors()[0]
    keys = [key for key in (entry, *found["loc"]) if isinstance(key, str) and key not in ("", "[key]")]
    context, given = found.get("ctx", {}), found["input"]
    match found["type"]:
        case "value_error":
            message = str(context["error"])
            keys += context["error"].key.split(".") if isinstance(context["error"], Refusal) else []
        case "missing":
            message = "missing. Add this key; it has no default."
        case "literal_error":
            choices = re.findall(r"'(.*?)'", context["expected"])
            message = f"{quote(given)} is unknown. {suggest(str(given), choices)}"
        case "dict_type":
            message = f"{quote(given)} is not a table of parameters. Write one such as {{ mu = 0.5 }}."
        case _:
            message = f"{quote(given)} cannot be used. {found['msg']}."
    if kind is ParametersTable and keys and keys[0] in kind.key_names():
        table += f".{keys.pop(0)}"
    elif table == "model" and len(keys) > 1 and keys[0] == "fields":
        table, keys = f"model.fields.{keys[1]}", keys[2:]
    elif kind is MatricesTable and keys[:1] == ["sites"]:
        table, keys = "matrices.sites", keys[2:] if keys[1:2] == ["operators"] else keys[1:]
    elif kind is SnapshotTable and found["loc"][:1] == ("files",):
        keys = keys[1:]
    elif kind is ParametersTable and keys:
        message += " A parameter goes under [parameters.train], [parameters.test] or [parameters.range]."
    raise InputError(locate(origin, table, ".".join(keys), message))


def _swept_points(parameters: ParametersTable, origin: str) -> tuple[list[Point], list[Point]]:
    asked_train, asked_test = parameters.points("train"), parameters.points("test")
    train = _distinct(asked_train)
    test = _distinct(train + asked_test)[len(train) :]
    if dropped := len(asked_train) - len(train):
        warn(origin, "parameters.train", "", f"left out {dropped} of its points, as repeats.")
    if dropped := len(asked_test) - len(test):
        warn(
            origin, "parameters.test", "", f"left out {dropped} of its points, as repeats or training points."
        )
    return train, test


def _imported_points(runs: tuple[SnapshotTable, ...], origin: str) -> tuple[list[Point], list[Point]]:
    names = runs[0].parameters.keys()
    points: dict[str, list[Point]] = {"train": [], "test": []}
    for number, run in enumerate(runs, 1):
        if differing := names ^ run.parameters.keys():
            cause = (
                f"{min(differing)} is in only one of this run and the first. Name the same ones in every run."
            )
            raise InputError(locate(origin, f"snapshots #{number}", "parameters", cause))
        points[run.regime].append({name: run.parameters[name] for name in names})
    if not points["train"]:
        raise InputError(locate(origin, "snapshots", "regime", 'every run is a test. Make one "train".'))
    return _distinct(points["train"]), _distinct(points["test"])


def _distinct(points: list[Point]) -> list[Point]:
    return list({tuple(point.values()): point for point in points}.values())
