"""The table of features. A study takes one from each group, in turn, among those that suit the ones before.

To add a feature, add a row. If it is new to the study file, teach reference.py or spaces.py its meaning too.
A row sets keys of the study by their dotted paths, and `potential` adds a term. In its texts, Q is the first
field, X the first axis, and @ the folder of the files. The study's one parameter is `a`. Each distinct
potential costs a compilation, so share them where you can.
"""

import json
import random
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy import sparse

LENGTH, NODES = 2 * np.pi, 9


@dataclass(frozen=True)
class Feature:
    keys: dict = field(default_factory=dict)
    needs: str = ""
    """Features or marks, all of which the study must have already."""
    bars: str = ""
    """Features or marks, none of which it may have."""
    marks: str = ""
    weight: float = 1


F, NONE = Feature, {"none": Feature(weight=2)}
_START, _OTHER = "a*sin(X) + cos(2*X)/3", "cos(X)/2"
_COMPLEX = "a*sin(X)/2 + exp(i*X)/3"
_TWO = {"u": {"start": _START}, "v": {"start": _OTHER, "velocity": "sin(X)"}}
_LINE = {"grid.domain": [0, LENGTH], "grid.points": [NODES]}
_CHAIN = {f"matrices.{key}": f"@/{key}.np{kind}" for key, kind in [("coordinates", "y"), ("weights", "y")]}
_CHAIN |= {"matrices.stiffness": "@/stiffness.npz", "matrices.fixed": []}


def _ends(boundary, needs="grid", bars="", marks=""):
    return F({"grid.boundary": boundary}, needs, bars, marks)


def _box(cells, order):
    return {"mesh.box": [[0, LENGTH], [0, 2], [0, 2]][: len(cells)], "mesh.cells": cells, "mesh.order": order}


def _sides(*conditions, needs=""):
    """Conditions on a mesh's low side and then its high one."""
    tables = [{"on": {"x": x}} | own for x, own in zip((0, LENGTH), conditions, strict=False)]
    return F({"mesh.boundary": tables}, f"mesh {needs}")


def _term(potential, needs="", bars="", marks="", weight=1, **more):
    return F({"potential": potential} | more, needs, bars, marks, weight)


def _sum(first, second):
    return [{"file": f"@/{first}.npz"}, {"file": f"@/{second}.npz", "coefficient": "a"}]


FEATURES = {
    "equation": {
        "wave": F({"model.q0": _START, "model.p0": _OTHER}, marks="waves newtonian", weight=5),
        "two_fields": F(
            {"model.fields": _TWO, "potential": "u**2*v**2/2  +  u*v/4"}, marks="waves newtonian", weight=2
        ),
        "schrodinger": F(
            {"model.equation": "schrodinger", "model.psi0": _COMPLEX, "model.dispersion": "a/2"},
            marks="complex unliftable",
            weight=2,
        ),
        "components": F(
            {"model.equation": "schrodinger", "model.dispersion": 0.5, "potential": "rho_u*rho_v"}
            | {"model.fields": {"u": {"start": _COMPLEX}, "v": {"start": _OTHER}}},
            marks="complex unliftable",
        ),
        "kgz": F(
            {"model.equation": "kgz", "model.psi0": _COMPLEX, "model.psi_t0": "i*cos(X)/2"}
            | {"model.phi0": _OTHER, "model.varphi0": "sin(X)/3"},
            weight=0.5,
        ),
        "solid": F(
            {"model.equation": "solid", "model.young": "2*a", "model.poisson": 0.3},
            marks="unliftable newtonian",
            weight=2,
        ),
    },
    "space": {
        "line": F(_LINE, bars="solid", marks="grid box", weight=4),
        "plane": F(
            {"grid.domain": [[0, LENGTH]] * 2, "grid.points": [5, 4]},
            bars="solid",
            marks="grid box",
            weight=2,
        ),
        "polar": F(_LINE | {"grid.symmetry": "polar"}, bars="kgz solid", marks="grid radial", weight=0.5),
        "spherical": F(
            _LINE | {"grid.symmetry": "spherical"}, bars="kgz solid", marks="grid radial", weight=0.5
        ),
        "lumped": F(_CHAIN | {"matrices.mass": "@/lumped.npz"}, bars="kgz solid", marks="matrices"),
        "consistent": F(_CHAIN | {"matrices.mass": "@/mass.npz"}, bars="kgz solid", marks="matrices"),
        "lines": F(_box([4], 2), bars="kgz solid", marks="mesh unliftable"),
        "quadrilaterals": F(_box([2, 2], 1), bars="kgz", marks="mesh flat unliftable"),
        "biquadratic": F(_box([2, 1], 2), bars="kgz", marks="mesh flat unliftable"),
        "bricks": F(_box([1, 1, 1], 1), "solid", marks="mesh", weight=0.5),
    },
    "start": {
        "none": F(bars="solid"),
        "bent": F({"model.u0": ["a*sin(x)/9", "x*y/30"], "model.u_t0": [0, "x/20"]}, "solid flat"),
        "twisted": F({"model.u0": ["a*x/20", "x*z/30", "-x*y/30"]}, "bricks"),
    },
    "ends": {
        "periodic": _ends("periodic", "box", marks="plain_ends no_ends"),
        "dirichlet": _ends("dirichlet", marks="plain_ends"),
        "neumann": _ends("neumann", marks="plain_ends no_ends"),
        "unlike": _ends({"low": "neumann", "high": "dirichlet"}, "box", "kgz", "plain_ends"),
        "jump": _ends({"periodic": "a/2"}, "box waves"),
        "values": _ends({"dirichlet": [0.3, "-a/2"]}, "box", "kgz"),
        "slopes": _ends({"neumann": ["a/4", "sin(2*t)/3"]}, "box", "kgz", "flux"),
        "moving": _ends({"low": {"dirichlet": "a*sin(2*t)/2"}, "high": "neumann"}, "box", "kgz"),
        "turning": _ends({"dirichlet": ["exp(-i*t)/2", "i*a/3"]}, "box complex"),
        "outer": _ends({"dirichlet": "a*cos(t)/3"}, "radial"),
        "absorbing": _ends("absorbing", "grid waves"),
        "half_open": _ends({"low": {"dirichlet": 0.3}, "high": "absorbing"}, "box waves"),
        "clamped": _term(
            "Q_XX**2/20", "box waves", marks="unliftable sloped", **{"grid.boundary": "clamped"}
        ),
        "own_ends": F(
            {"grid.boundary": "neumann", "model.fields.u.boundary": {"dirichlet": [0.3, "sin(t)/2"]}},
            "line two_fields",
            weight=5,
        ),
        "free": F(bars="grid", marks="no_ends"),
        "held": _sides({"dirichlet": 0}),
        "displaced": _sides({"dirichlet": "a/5"}, {"neumann": "sin(t)/3"}, needs="waves"),
        "shaken": _sides({"dirichlet": "a*sin(2*t)/5"}),
        "pulled": _sides({"dirichlet": [0, "free"]}, {"traction": ["a/9", "sin(t)/9"]}, needs="solid flat"),
        "fixed": F({"matrices.fixed": [0, NODES - 1]}, "matrices", "complex"),
        "fixed_real": F({"matrices.fixed": [0]}, "matrices complex"),
    },
    "order": {
        "second": F(weight=4),
        "fourth": F({"grid.order": 4}, "box plain_ends", marks="uniform"),
        "eighth": F({"grid.order": 8}, "line plain_ends", marks="uniform"),
    },
    "potential": {
        "own": F(needs="kgz"),
        "quartic": _term("a*Q**4/4", "waves", marks="standard"),
        "sine": _term("a*(1 - cos(Q))", "waves", marks="standard"),
        "linear": _term("a*Q**2/2  +  Q/5", "waves", marks="standard"),
        "sampled": _term("log(cosh(Q))", "wave", marks="sampled"),
        "impurity": _term("sech(X - a)*Q**4", "waves"),
        "pumped": _term("(1 + sin(3*t)/2)*Q**2/2  +  a*Q**4/4", "waves", marks="unliftable"),
        "cubic": _term("rho**2/2", "schrodinger"),
        "saturable": _term("a*log(1 + rho)  +  rho*cos(X)", "schrodinger"),
        "moving_trap": _term("rho*cos(X - a*t)  +  rho**2/2", "schrodinger"),
        "mixture": _term("a*rho_u**2/2  +  rho_v*cos(X)", "components"),
        "hookean": F({"model.material": "linear"}, "solid"),
        "kirchhoff": F({"model.material": "saint-venant-kirchhoff"}, "solid"),
        "rubber": F({"model.material": "neo-hookean"}, "solid flat"),
    },
    "derivatives": {
        "none": F(weight=4),
        "stretch": _term("Q_X**4/8  +  Q_X**3/9", "waves", "flux matrices displaced", "unliftable sloped"),
        "toda": _term("(exp(-Q_X) + Q_X)/4", "line waves", "flux", "unliftable sloped"),
        "membrane": _term("(Q_x**2 + Q_y**2)**2/8  +  Q_x*Q_y/4", "plane waves", "flux", "unliftable sloped"),
        "bending": _term("a*Q_XX**2/20", "box waves", "flux absorbing half_open", "unliftable sloped"),
        "own_sites": _term(
            "strain**4/8  +  a*strain**2/4",
            "wave matrices",
            "fixed",
            "unliftable sloped",
            3,
            **{"matrices.sites": {"weights": "@/lengths.npy", "strain": "@/strain.npz"}},
        ),
        "crossed": _term(
            "u_x*v_x/4  +  u_xx*v_x/9",
            "two_fields",
            "radial matrices mesh neumann unlike flux moving absorbing half_open own_ends",
            "unliftable sloped",
            8,
        ),
    },
    "speed": {
        **NONE,
        "scaled": F({"model.wave_speed": "a/2 + 0.3"}, "waves"),
        "layered": F({"model.wave_speed": "1 + a*cos(X)/4"}, "waves", "uniform matrices"),
        "shifted": F({"model.wave_speed": "exp(cos(X - a)/4)"}, "waves", "uniform matrices"),
        "defined": F({"model.wave_speed": "c", "model.define.c": "1 + a/5"}, "waves"),
        "stiffness_sum": F({"matrices.stiffness": _sum("stiffness", "springs")}, "matrices"),
    },
    "density": {
        "none": F(weight=4),
        "heavy": F({"model.density": "1 + a"}, "newtonian", marks="unliftable"),
        "graded": F({"model.density": "2 + a*sin(X)"}, "newtonian", "uniform matrices", "unliftable"),
        "mass_sum": F(
            {"matrices.mass": _sum("mass", "lumped")}, "waves matrices", marks="unliftable coupled_mass"
        ),
    },
    "damping": {
        **NONE,
        "constant": F({"model.damping": "a/4"}, "newtonian"),
        "sponge": F({"model.damping": "exp(cos(X - a))/4"}, "newtonian", "coupled_mass"),
        "viscosity": F({"model.viscosity": "a/10"}, "newtonian"),
        "rayleigh": F({"model.stiffness_damping": 0.05}, "solid"),
        "dashpots": F({"matrices.damping": "@/springs.npz"}, "waves matrices"),
    },
    "source": {
        **NONE,
        "steady": F({"model.source": "a*cos(X)/2"}, "waves"),
        "shaking": F({"model.source": "sin(3*a*t)*cos(X) + 0.2"}, "waves"),
        "travelling": F({"model.source": "exp(-(X - 2 - a*t)**2)"}, "waves"),
        "from_file": F(
            {"model.source": "b*sin(t)", "model.define.b": {"file": "@/weights.npy"}}, "waves line"
        ),
        "load": F(
            {"matrices.load": [{"file": "@/weights.npy", "coefficient": "a*cos(t)"}]}, "waves matrices"
        ),
        "body_force": F({"model.source": ["a/9", "sin(x - 2*t)/9"]}, "solid flat"),
    },
    "scheme": {
        "midpoint": F({"time.scheme": "midpoint"}),
        "leapfrog": F({"time.scheme": "leapfrog"}, "newtonian"),
    },
    "method": {
        "cubature": F({"reduce.methods": ["cubature"], "reduce.cubature_factors": [12]}, weight=3),
        "psd": F({"reduce.methods": ["psd"]}, weight=1.5),
        "spdeim": F({"reduce.methods": ["spdeim"]}, "wave", "sloped mesh"),
        "lifted": F({"reduce.methods": ["lifted"]}, bars="unliftable", weight=3),
        "standard-lifted": F(
            {"reduce.methods": ["standard-lifted"]}, "wave standard", "unliftable", weight=2
        ),
    },
    "integrator": {
        "default": F(),
        "implicit": F({"reduce.integrators": ["midpoint"]}, "lifted"),
        "kahan": F({"reduce.integrators": ["kahan"]}, "lifted", "sampled"),
    },
    "windows": {**NONE, "three_windows": F({"reduce.windows": 3}, "cubature", weight=1.5)},
    "basis": {"plain": F({"reduce.basis": "plain"}), "balanced": F({"reduce.basis": "balanced"})},
    "estimate": {"with_twin": F(), "alone": F({"reduce.estimate": False})},
    "outputs": {
        **NONE,
        "value": F({"outputs.one": {"value": "SIZE", "at": "NODE"}}, marks="output"),
        "receivers": F({"outputs.one": {"value": "SIZE", "at": ["NODE", "NODE"]}}, marks="output"),
        "integral": F({"outputs.one": {"integral": "SIZE"}}, "no_ends", "radial mesh", "output"),
    },
    "use": {
        "stored": F(),
        "predicted": F(),
        "exported": F(),
        "batch": F(),
        "function": F(needs="output", weight=1.5),
    },
}


@dataclass(frozen=True)
class Mixture:
    features: dict
    tables: dict

    def __str__(self):
        return ", ".join(f"{group}={name}" for group, name in self.features.items() if name != "none")


def _write_files(folder):
    """A chain of linear elements of unlike lengths."""
    x = LENGTH * np.linspace(0, 1, NODES) ** 1.2
    h, slope = np.diff(x), np.diff(np.eye(NODES), axis=0)
    weights = abs(slope.T) @ h / 2
    matrices = {"stiffness": slope.T / h @ slope, "springs": slope.T * np.linspace(0, 0.4, NODES - 1) @ slope}
    matrices |= {"lumped": np.diag(weights), "mass": np.diag(weights) - slope.T * h / 6 @ slope}
    for name, matrix in (matrices | {"strain": slope / h[:, None]}).items():
        sparse.save_npz(folder / f"{name}.npz", sparse.csr_array(matrix))
    np.save(folder / "coordinates.npy", x)
    np.save(folder / "lengths.npy", h)
    np.save(folder / "weights.npy", weights)


def choose(key):
    """A study's features, by group. A number draws them. A text names some, and the rest are the first."""
    generator, chosen, have = random.Random(key), {}, set()
    for group, rows in FEATURES.items():
        suited = [
            n
            for n, row in rows.items()
            if set(row.needs.split()) <= have and not set(row.bars.split()) & have
        ]
        if isinstance(key, str):
            chosen[group] = next((name for name in suited if name in key.split()), suited[0])
        else:
            (chosen[group],) = generator.choices(suited, [rows[name].weight for name in suited])
        have |= {chosen[group], *rows[chosen[group]].marks.split()}
    assert not isinstance(key, str) or set(key.split()) <= have, f"Some of {key} do not suit the others."
    return chosen


def draw(key, folder):
    """The study that `choose` gives for this key. Its files are written into the folder."""
    tables = {
        "time": {"step": 0.001, "end": 1.5, "save_every": 50, "step_error": False},
        "parameters": {"train": {"a": [0.8, 1.2]}, "test": {"a": [1.05]}},
    }
    features, terms = choose(key), []
    for group, name in features.items():
        for path, value in json.loads(json.dumps(FEATURES[group][name].keys)).items():
            *within, last = path.split(".")
            if within:
                reduce(lambda table, part: table.setdefault(part, {}), within, tables)[last] = value
            else:
                terms.append(value)
    if terms:  # The wide spaces let the reference tell the terms apart.
        tables["model"]["potential"] = "  +  ".join(terms)
    if "grid" in tables:
        tables["grid"]["grid_error"] = False
    if features["space"] == "plane":
        other = random.Random(key).choice(["periodic", "neumann"])
        tables["grid"]["boundary"] = [tables["grid"]["boundary"], other]
    text = json.dumps(tables).replace("Q", "u" if "fields" in tables["model"] else "q")
    if features["space"] in ("plane", "quadrilaterals", "biquadratic"):
        text = text.replace("cos(2*X)", "cos(2*X + y)").replace("exp(i*X)", "exp(i*X)*cos(y - 1)")
    text = text.replace("X", "r" if "symmetry" in tables.get("grid", {}) else "x")
    _write_files(folder)
    return Mixture(features, json.loads(text.replace("@", folder.as_posix())))
