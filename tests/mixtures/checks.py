"""At full rank, a study's reduced model must match the independent solution and keep its balance."""

import json
import pickle
import warnings

import numpy as np
import xarray as xr

import liftrom
from mixtures.reference import equation_of, solution
from support.equations import stored

LIMITS = {"error": 1e-4, "output": 1e-4, "estimate": 1e-4, "balance": 1e-4, "drift": 1e-10}
"""The first four allow for the error of the step, which is of the order of its square, 1e-6."""
_NODE = 3


def _completed(tables, equation, first):
    """The study at full rank, with what its outputs read. A mesh has no modes for its fixed unknowns."""
    node = [float(values[_NODE]) for values in equation.space.places.values()]
    start = equation.shown(equation.start)[first]
    size = "ux**2" if start.ndim > 1 else f"{first}**2" if np.isrealobj(start) else f"abs({first})**2"
    stated = sum(len(equation.space.held(name)) for name in list(equation.start)[: start[0].size])
    stated *= "mesh" in tables
    tables = json.loads(json.dumps(tables).replace('"NODE"', str(node)).replace("SIZE", size))
    return tables | {"reduce": tables["reduce"] | {"ranks": [start.size - stated]}}


def _used(store, use, method, point, space, folder):
    """The fields and the outputs, as this way of using the model gives them."""
    if use == "stored":
        outputs = store.outputs(method, **point).isel(point=0) if "outputs" in store.study else None
        return store.fields(method, **point), outputs
    rom = store.rom(method)
    if use == "exported":
        rom.export(folder / "rom.npz")
        rom = liftrom.load_rom(folder / "rom.npz")
    if use == "function":
        history = pickle.loads(pickle.dumps(rom.function("one")))([point["a"]])
        return rom.predict(point), xr.Dataset({"one": (("time", "position")[: history.ndim], history)})
    if use != "batch":
        return [rom.predict(point)] * 2
    probes = np.transpose(list(space.places.values())).tolist()
    points = [{"a": 0.9}, {"a": 1.0}, point, {"a": 1.1}, {"a": 0.85}]
    return [rom.predict_many(points, probes=probes, all_outputs=True).isel(point=2)] * 2


def _distance(found, expected):
    """Relative to the motion."""
    found = np.reshape(np.asarray(found), expected.shape)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected - expected.mean(axis=0))


def check(mixture, folder):
    """Returns the figures that it held to their limits."""
    point, method = {"a": mixture.tables["parameters"]["test"]["a"][0]}, mixture.features["method"]
    equation = equation_of(mixture.tables, point)
    first = next(iter(equation.shown(equation.start)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", liftrom.LiftromWarning)
        with stored(_completed(mixture.tables, equation, first)) as store:
            fields, outputs = _used(store, mixture.features["use"], method, point, equation.space, folder)
            expected = solution(equation, fields.time.values)
            figures = {"error": max(_distance(fields[name], values) for name, values in expected.items())}
            if output := mixture.tables.get("outputs", {}).get("one"):
                sizes = abs(np.atleast_3d(expected[first])[..., 0]) ** 2
                wanted = sizes @ equation.space.weights if "integral" in output else sizes[:, _NODE]
                found = outputs.one.transpose("time", ...).values.reshape(len(wanted), -1)
                figures["output"] = abs(found - wanted[:, None]).max() / max(wanted.max(), sizes.max())
            rows, energies = store.results(regime="test"), store.energies(method, **point).compute()
    if mixture.features["estimate"] == "with_twin":
        figures["estimate"] = rows.error_estimate.to_numpy(float).max()
    balance = (energies.energy - energies.get("supplied", 0)).values
    figures["balance"] = np.ptp(balance) / abs(energies.energy.values).max()
    if method in ("cubature", "lifted") and mixture.features["integrator"] != "kahan":
        figures["drift"] = rows.lifted_energy_drift.to_numpy(float).max()
    beyond = {name: float(value) for name, value in figures.items() if not value < LIMITS[name]}
    assert not beyond, f"{beyond} for {mixture}"
    return figures
