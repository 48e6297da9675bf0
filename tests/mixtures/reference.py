"""A study's solution, from its energy, with SciPy's integrator. Nothing here comes from liftrom."""

import re

import numpy as np
from scipy.integrate import solve_ivp

from mixtures.spaces import SPACES, read, value_of


def _gradient(energy, fields):
    """The energy's derivative by each field, exact to round-off, by a complex step."""
    size = len(next(iter(fields.values())))
    steps = np.split(1e-30j * np.eye(size * len(fields)), len(fields), axis=1)
    moved = {name: q + step for (name, q), step in zip(fields.items(), steps, strict=True)}
    slopes = np.imag(energy(moved)) * 1e30 + np.zeros(size * len(fields))
    return dict(zip(fields, np.split(slopes, len(fields)), strict=True))


class _Equation:
    """A kind of equation gives `start`, the state by name, and `rates`. Both hold real fields."""

    def __init__(self, tables, point, boundaries):
        self.model, self.values = dict(tables["model"]), dict(point)
        for name, meaning in self.model.pop("define", {}).items():
            if isinstance(meaning, dict):
                self.values[name] = read(meaning["file"]).ravel()
            else:
                texts = {key: text for key, text in self.model.items() if isinstance(text, str)}
                self.model |= {
                    key: re.sub(rf"\b{name}\b", f"({meaning})", text) for key, text in texts.items()
                }
        (kind,) = set(SPACES) & set(tables)
        self.space = SPACES[kind](tables[kind], boundaries)
        self.terms = self.model.get("potential", "0").split("  +  ")

    def at_nodes(self, expression):
        return value_of(expression, self.values | self.space.places) + 0 * self.space.weights

    def held(self, field, t, derivative=0, part=np.real):
        """The fixed nodes, and there the field's stated value or one of its derivatives in time."""
        held, differences = self.space.held(field), [[0, 1, 0], [-5e3, 0, 5e3], [1e8, -2e8, 1e8]][derivative]
        values = [
            self.start[field][node] * (derivative == 0)
            if value is None
            else part(value_of(value, self.values | {"t": t + np.array([-1e-4, 0, 1e-4])}) * np.ones(3))
            @ differences
            for node, value in held.items()
        ]
        return list(held), values

    def solved(self, mass, force, fixed, given):
        """The rate for which mass × rate = force at the free nodes, and which is `given` at the others."""
        mass, force = mass.copy(), force.copy()
        mass[fixed], force[fixed] = np.eye(len(force))[fixed], given
        return np.linalg.solve(mass, force)

    def shown(self, fields):
        return fields


class _Waves(_Equation):
    frictions = ()
    """Terms of the dissipation other than the viscosity's, with the fields standing for their velocities."""

    def __init__(self, tables, point):
        model = tables["model"]
        own = model.get("fields") or {"q": {"start": model["q0"], "velocity": model.get("p0", 0)}}
        super().__init__(tables, point, {name: table.get("boundary") for name, table in own.items()})
        defaults = {"wave_speed": 1, "density": 1, "damping": 0, "viscosity": 0, "source": 0, "velocity": 0}
        self.fields = {name: defaults | self.model | table for name, table in own.items()}
        for u in self.fields.values():
            u["modulus"] = "({density})*({wave_speed})**2".format(**u)
        self.velocities = {name: f"{name}_t" if "fields" in model else "p" for name in own}
        self.start = {name: self.at_nodes(table["start"]) for name, table in self.fields.items()}
        for name, velocity in self.velocities.items():
            self.start[velocity] = self.at_nodes(self.fields[name]["velocity"])
            for derivative, own in enumerate((name, velocity)):
                np.put(self.start[own], *self.held(name, 0, derivative))

    def rates(self, t, state):
        space, values = self.space, self.values | {"t": t}

        def end_value(_field):
            return lambda expression: value_of(expression, values)

        def end_rate(_field):
            return lambda expression: np.imag(value_of(expression, values | {"t": t + 1e-30j})) * 1e30

        def energy(fields):
            return space.potential_energy(self.terms, fields, values, end_value) + sum(
                space.gradient_energy(u["modulus"], n, fields[n], values, end_value)
                for n, u in self.fields.items()
            )

        def dissipation(fields):
            viscous = {name: u["viscosity"] for name, u in self.fields.items() if u["viscosity"]}
            return space.potential_energy(self.frictions, fields, values, end_rate) + sum(
                space.gradient_energy(c, n, fields[n], values, end_rate) for n, c in viscous.items()
            )

        forces = _gradient(energy, {name: state[name] for name in self.fields})
        frictions, rates = _gradient(dissipation, {n: state[v] for n, v in self.velocities.items()}), {}
        for name, u in self.fields.items():
            damping = space.mass("({density})*({damping})".format(**u), values)
            damping = damping + space.drag("({density})*({wave_speed})".format(**u), name, values)
            rates[name] = velocity = state[self.velocities[name]]
            force = (
                space.load(u["source"], u["modulus"], name, values)
                - forces[name]
                - frictions[name]
                - damping @ velocity
            )
            rates[self.velocities[name]] = self.solved(
                space.mass(u["density"], values), force, *self.held(name, t, 2)
            )
        return rates


def _stored_energy(material, model, axes):
    """A solid's energy for each volume, as text in the slopes of its components."""
    young, poisson = (f"({model[key]})" for key in ("young", "poisson"))
    shear, lame = f"{young}/(2 + 2*{poisson})", f"{young}*{poisson}/(1 + {poisson})/(1 - 2*{poisson})"

    def strain(i, j):
        squares = "".join(f" + u{k}_{i}*u{k}_{j}" for k in axes) * (material != "linear")
        return f"((u{i}_{j} + u{j}_{i}{squares})/2)"

    trace = " + ".join(strain(i, i) for i in axes)
    if material == "neo-hookean":
        swelling = "log((1 + ux_x)*(1 + uy_y) - ux_y*uy_x)"
        return f"{shear}*({trace} - {swelling}) + {lame}/2*{swelling}**2"
    return f"{lame}/2*({trace})**2 + {shear}*({' + '.join(f'{strain(i, j)}**2' for i in axes for j in axes)})"


class _Solid(_Waves):
    """Each component is a wave field without a wave speed, and the stored energy couples them."""

    def __init__(self, tables, point):
        model, axes = tables["model"], "xyz"[: len(tables["mesh"]["box"])]
        keys = {"start": "u0", "velocity": "u_t0", "source": "source"}
        fields = {
            f"u{axis}": {own: model[key][n] if key in model else 0 for own, key in keys.items()}
            for n, axis in enumerate(axes)
        }
        super().__init__(tables | {"model": model | {"fields": fields, "wave_speed": 0}}, point)
        self.terms = [_stored_energy(model["material"], model, axes)]
        self.frictions = [f"({model.get('stiffness_damping', 0)})*({_stored_energy('linear', model, axes)})"]

    def shown(self, fields):
        return {
            name: np.stack([fields[own] for own in names], axis=-1)
            for name, names in [("u", self.fields), ("u_t", self.velocities.values())]
        }


class _Schrodinger(_Equation):
    def __init__(self, tables, point):
        self.fields = tables["model"].get("fields") or {"psi": {"start": tables["model"]["psi0"]}}
        self.parts = {(name, part): u for name, u in self.fields.items() for part in ("real", "imag")}
        super().__init__(tables, point, {n + part: u.get("boundary") for (n, part), u in self.parts.items()})
        self.start = {
            n + part: +getattr(self.at_nodes(u["start"]), part) for (n, part), u in self.parts.items()
        }

        for name in self.fields:
            rho = "rho" if name == "psi" else f"rho_{name}"
            self.terms = [term.replace(rho, f"({name}real**2 + {name}imag**2)") for term in self.terms]
        for name, part in self.parts:
            np.put(self.start[name + part], *self.held(name + part, 0, 0, getattr(np, part)))

    def rates(self, t, state):
        space, values = self.space, self.values | {"t": t}

        def end_value(field):
            return lambda expression: getattr(value_of(expression, values), field[-4:])

        def energy(fields):
            total = space.potential_energy(self.terms, fields, values, end_value)
            for (name, part), u in self.parts.items():
                dispersion = (self.model | u).get("dispersion", 1)
                total += 2 * space.gradient_energy(
                    dispersion, name + part, fields[name + part], values, end_value
                )
            return total

        forces, mass = _gradient(energy, state), space.mass(1, values)
        return {
            name + own: self.solved(
                mass, sign * forces[name + other] / 2, *self.held(name + own, t, 1, getattr(np, own))
            )
            for name in self.fields
            for own, other, sign in [("real", "imag", 1), ("imag", "real", -1)]
        }

    def shown(self, fields):
        return {name: fields[f"{name}real"] + 1j * fields[f"{name}imag"] for name in self.fields}


class _Kgz(_Equation):
    def __init__(self, tables, point):
        super().__init__(tables, point, {"q": None})
        psi, rate, phi, varphi = (
            self.at_nodes(self.model[f"{n}0"]) for n in ("psi", "psi_t", "phi", "varphi")
        )
        self.start = {
            "a": psi.real,
            "b": psi.imag,
            "a_t": rate.real,
            "b_t": rate.imag,
            "phi": phi,
            "v": varphi,
        }

    def _laplacian(self, q):
        def energy(fields):
            return self.space.gradient_energy(1, "q", fields["q"], {}, lambda _: float)

        return -_gradient(energy, {"q": q})["q"] / self.space.weights

    def rates(self, _t, state):
        both = state["phi"] + state["a"] ** 2 + state["b"] ** 2
        rates = {f"{name}_t": self._laplacian(state[name]) - (1 + both) * state[name] for name in "ab"}
        return rates | {"a": state["a_t"], "b": state["b_t"], "phi": self._laplacian(state["v"]), "v": both}

    def shown(self, fields):
        return {"psi": fields["a"] + 1j * fields["b"], "phi": fields["phi"]}


EQUATIONS = {"wave": _Waves, "schrodinger": _Schrodinger, "kgz": _Kgz, "solid": _Solid}


def equation_of(tables, point):
    return EQUATIONS[tables["model"].get("equation", "wave")](tables, point)


def solution(equation, times):
    """Each field that users see, (times, nodes)."""
    names = list(equation.start)

    def rate(t, y):
        rates = equation.rates(t, dict(zip(names, np.split(y, len(names)), strict=True)))
        return np.concatenate([rates[name] for name in names])

    start = np.concatenate(list(equation.start.values()))
    states = solve_ivp(rate, times[[0, -1]], start, "DOP853", times, rtol=1e-7, atol=1e-9).y
    return equation.shown(dict(zip(names, (part.T for part in np.split(states, len(names))), strict=True)))
