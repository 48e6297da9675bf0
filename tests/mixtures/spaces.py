"""A study's space in plain NumPy, from the manual's description of it. Nothing here comes from liftrom.

Fields are (..., nodes) and may be complex, so that an energy can be differentiated by a complex step.
"""

from functools import cache, reduce
from itertools import product

import numpy as np
from scipy import sparse

_FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "tanh", "cosh", "log", "sqrt", "pi")}
_FUNCTIONS |= {"sech": lambda x: 1 / np.cosh(x), "i": 1j}
_STENCILS = {4: [-5 / 2, 4 / 3, -1 / 12], 8: [-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560]}


@cache
def _compiled(text):
    return compile(str(text), "<expression>", "eval")


def value_of(expression, values):
    return eval(_compiled(expression), _FUNCTIONS, values)


def names_in(expression):
    return set(_compiled(expression).co_names)


def read(file):
    return np.load(file) if file.endswith("npy") else sparse.load_npz(file).toarray()


def _ends(boundary):
    """The kind and the value of the low and of the high end."""
    if isinstance(boundary, str):
        return [(boundary, 0)] * 2
    if "low" in boundary:
        return [_ends(boundary[key])[side] for side, key in enumerate(("low", "high"))]
    ((kind, values),) = boundary.items()
    return [(kind, value) for value in (values if isinstance(values, list) else [values] * 2)]


class Axis:
    def __init__(self, name, bounds, points, boundaries):
        """`boundaries` has each field's. Where they differ, the nodes lie as for a Neumann end."""
        self.name, self.bounds, self.points = name, bounds, points
        self.ends = {field: _ends(boundary) for field, boundary in boundaries.items()}
        gaps = {"dirichlet": 1, "clamped": 1, "neumann": 0.5, "absorbing": 0}
        self.gaps = [min(gaps.get(ends[side][0], side) for ends in self.ends.values()) for side in (0, 1)]
        self.periodic = any(ends[0][0] == "periodic" for ends in self.ends.values())
        self.h = (bounds[1] - bounds[0]) / (points - 1 + sum(self.gaps))
        self.nodes = bounds[0] + self.h * (np.arange(-1, points + 1) + self.gaps[0])
        """With one more beyond each end."""

    def shares(self, way):
        """For each node, the width in spacings of the corner that looks this way, if it has one."""
        shares = np.r_[0, np.full(self.points, 0.5), 0]
        behind, ahead = (0, 1) if way > 0 else (1, 0)
        if not self.periodic:
            shares[-behind] = 0.5 * (self.gaps[behind] == 1)
            shares[[1, -2][ahead]] = 0.5 * (self.gaps[ahead] > 0)
        return shares

    def padded(self, q, axis, field, value):
        """With two more nodes beyond each end. `value` evaluates an end's expression."""
        q, beyond = np.moveaxis(q, axis, 0), []
        for side, (kind, expression) in enumerate(self.ends[field]):
            inward, own, outward = q[:: 1 - 2 * side], value(expression), 2 * side - 1
            if kind == "periodic":
                pair = [inward[-1] + outward * own, inward[-2] + outward * own]
            elif kind in ("neumann", "absorbing"):  # A slope acts as a force, in `Grid.gradient_energy`.
                pair = [inward[int(kind == "absorbing")], inward[1]]
            elif self.gaps[side] < 1:
                pair = [2 * own - inward[0], 2 * own - inward[1]]
            else:
                pair = [own + 0 * inward[0], inward[0] if kind == "clamped" else 2 * own - inward[0]]
            beyond.append(np.array(pair[::outward]))
        return np.moveaxis(np.concatenate([beyond[0], q, beyond[1]]), 0, axis)

    def second_difference(self, order, field):
        """The matrix of that order, from a field's images beyond its ends."""
        matrix, n = np.zeros((self.points, self.points)), self.points
        for node, span in product(range(n), range(-order // 2, order // 2 + 1)):
            other, sign = node + span, 1
            if not (self.periodic or 0 <= other < n):
                odd = self.ends[field][other > 0][0] != "neumann"
                other, sign = (-1 - odd if other < 0 else 2 * n - 1 + odd) - other, 1 - 2 * odd
                sign *= 0 <= other < n
            matrix[node, other % n] += sign * _STENCILS[order][abs(span)] / self.h**2
        return matrix


class Space:
    """A space gives its nodes' `places` and `weights`, and the parts of an equation that it discretises."""

    fixed = ()

    def held(self, _field):
        """For each fixed node, the expression of its value; None where it keeps its start."""
        return dict.fromkeys(self.fixed)


class Grid(Space):
    def __init__(self, table, boundaries):
        """`boundaries` has each real field's own, or None."""
        domain, self.order = np.reshape(table["domain"], (-1, 2)), table.get("order", 2)
        self.dimensions = {"polar": 2, "spherical": 3}.get(table.get("symmetry"), 1)
        own = {field: boundary or table["boundary"] for field, boundary in boundaries.items()}
        if self.dimensions > 1:
            own = {field: {"low": "neumann", "high": boundary} for field, boundary in own.items()}
        self.axes = [
            Axis(name, bounds, points, {f: b[number] if isinstance(b, list) else b for f, b in own.items()})
            for number, (name, bounds, points) in enumerate(
                zip("r" if self.dimensions > 1 else "xyz", domain, np.ravel(table["points"]), strict=False)
            )
        ]
        self.shape, self.names = tuple(axis.points for axis in self.axes), [axis.name for axis in self.axes]
        inner = np.meshgrid(*(axis.nodes[1:-1] for axis in self.axes), indexing="ij")
        self.places = {name: values.ravel() for name, values in zip(self.names, inner, strict=True)}
        self.widths = [axis.h * (axis.shares(1) + axis.shares(-1))[1:-1] for axis in self.axes]
        self.weights = reduce(np.multiply.outer, self.widths).ravel()
        if self.dimensions > 1:
            (axis,), power = self.axes, self.dimensions
            faces = np.clip(axis.nodes[:-1] + axis.h / 2, *axis.bounds)
            self.weights = np.diff(self.area(faces) * faces / power)

    def area(self, r):
        return [1 + 0 * r, 2 * np.pi * r, 4 * np.pi * r**2][self.dimensions - 1]

    def mass(self, density, values):
        return np.diag(self.weights * value_of(density, values | self.places))

    def _corners(self, fields, value):
        """For each way that a corner can look: the weights, the readings and the middles of the edges."""
        padded, count = {}, len(self.axes)
        for field, q in fields.items():
            padded[field] = q.reshape(*q.shape[:-1], *self.shape)
            for number, axis in enumerate(self.axes):
                padded[field] = axis.padded(padded[field], number - count, field, value(field))
        places = dict(zip(self.names, np.ix_(*(axis.nodes for axis in self.axes)), strict=True))
        for ways in product((-1, 1), repeat=count):
            readings, middles = dict(places), []
            for field, q in padded.items():

                def moved(moves, q=q):
                    return q[..., *(slice(1 + m, 3 + m + n) for m, n in zip(moves, self.shape, strict=True))]

                readings[field] = own = moved([0] * count)
                for axis, way, unit in zip(self.axes, ways, np.eye(count, dtype=int), strict=True):
                    ahead, behind, name = moved(way * unit), moved(-way * unit), f"{field}_{axis.name}"
                    readings[name] = way * (ahead - own) / axis.h
                    readings[name + axis.name] = (ahead - 2 * own + behind) / axis.h**2
            for axis, way in zip(self.axes, ways, strict=True):
                middles.append(places | {axis.name: places[axis.name] + way * axis.h / 2})
            shares = [axis.h * axis.shares(way) for axis, way in zip(self.axes, ways, strict=True)]
            yield reduce(np.multiply.outer, shares) * self.area(middles[0][self.names[0]]), readings, middles

    def _summed(self, density):
        return density.sum(axis=tuple(range(-len(self.axes), 0)))

    def potential_energy(self, terms, fields, values, end_value):
        """Terms in a derivative are summed over the corners, and the others over the nodes."""
        sloped = [term for term in terms if any("_" in name for name in names_in(term))]
        nodal = values | self.places | fields
        energy = sum(
            (self.weights * value_of(term, nodal)).sum(axis=-1) for term in terms if term not in sloped
        )
        for weights, readings, _ in self._corners(fields, end_value) if sloped else ():
            energy = energy + sum(
                self._summed(weights * value_of(term, values | readings)) for term in sloped
            )
        return energy

    def _faces(self, field, kind):
        """For each end of this kind: its side, its value, and each node's area and places there."""
        for number, axis in enumerate(self.axes):
            for side, (own, expression) in enumerate(axis.ends[field]):
                if own == kind:
                    across = np.eye(axis.points)[-side] * self.area(axis.bounds[side])
                    areas = reduce(
                        np.multiply.outer, [*self.widths[:number], across, *self.widths[number + 1 :]]
                    )
                    yield side, expression, areas.ravel(), self.places | {axis.name: axis.bounds[side]}

    def gradient_energy(self, coefficient, field, q, values, end_value):
        """The integral of coefficient × |grad q|²/2, less the work of the slopes at the ends."""
        if self.order > 2:
            identities = [np.eye(points) for points in self.shape]
            laplacian = sum(
                reduce(
                    np.kron,
                    [*identities[:n], axis.second_difference(self.order, field), *identities[n + 1 :]],
                )
                for n, axis in enumerate(self.axes)
            )
            return -value_of(coefficient, values) * (q * (q @ laplacian.T)) @ self.weights / 2
        energy = sum(
            self._summed(weights * value_of(coefficient, values | middle) * readings[f"{field}_{name}"] ** 2)
            / 2
            for weights, readings, middles in self._corners({field: q}, end_value)
            for name, middle in zip(self.names, middles, strict=True)
        )
        for side, expression, areas, places in self._faces(field, "neumann"):
            flux = value_of(coefficient, values | places) * end_value(field)(expression)
            energy = energy - (2 * side - 1) * q @ (areas * flux)
        return energy

    def drag(self, impedance, field, values):
        """The matrix of the damping that the space itself has."""
        faces = self._faces(field, "absorbing")
        return np.diag(sum((a * value_of(impedance, values | at) for *_, a, at in faces), 0 * self.weights))

    def load(self, source, _modulus, _field, values):
        return self.weights * value_of(source, values | self.places)


class Matrices(Space):
    def __init__(self, table, _boundaries):
        self.table, self.places = table, {"x": read(table["coordinates"])}
        self.weights, self.shape = read(table["weights"]), self.places["x"].shape
        self.fixed = table["fixed"]
        self._read = cache(read)

    def _sum(self, key, values, default=0):
        parts = self.table.get(key, [])
        parts = [{"file": parts}] if isinstance(parts, str) else parts
        return sum(
            (value_of(p.get("coefficient", 1), values) * self._read(p["file"]) for p in parts), default
        )

    def mass(self, density, values):
        if "x" in names_in(density):
            return np.diag(self.weights * value_of(density, values | self.places))
        return value_of(density, values) * self._sum("mass", values)

    def potential_energy(self, terms, fields, values, _end_value):
        sites, energy = {name: self._read(file) for name, file in self.table.get("sites", {}).items()}, 0
        for term in terms:
            readings = {name: fields["q"] @ sites[name].T for name in names_in(term) & set(sites)}
            weights = sites["weights"] if readings else self.weights
            energy = energy + (weights * value_of(term, values | self.places | fields | readings)).sum(
                axis=-1
            )
        return energy

    def gradient_energy(self, coefficient, _field, q, values, _end_value):
        return value_of(coefficient, values) * (q @ self._sum("stiffness", values) * q).sum(axis=-1) / 2

    def drag(self, _impedance, _field, values):
        return self._sum("damping", values)

    def load(self, source, _modulus, _field, values):
        return self._sum("load", values, self.weights * value_of(source, values | self.places))


def _line_elements(bounds, cells, order):
    """Lagrange elements on a line: the nodes, Gauss's points and weights, and the values and slopes there."""
    h, (points, weights) = (bounds[1] - bounds[0]) / cells, np.polynomial.legendre.leggauss(order + 1)
    shapes = np.linalg.inv(np.vander(np.linspace(-1, 1, order + 1), increasing=True))
    values, slopes = np.zeros((2, cells, order + 1, cells * order + 1))
    for cell in range(cells):
        own = slice(cell * order, (cell + 1) * order + 1)
        values[cell, :, own] = np.polynomial.polynomial.polyval(points, shapes).T
        slopes[cell, :, own] = np.polynomial.polynomial.polyval(
            points, np.polynomial.polynomial.polyder(shapes)
        ).T
    nodes = np.linspace(*bounds, cells * order + 1)
    return nodes, np.tile(weights * h / 2, cells), np.vstack(values), np.vstack(slopes) * 2 / h


class Elements(Space):
    """A box of lines, quadrilaterals or bricks, whose boundaries lie across the first axis."""

    def __init__(self, table, boundaries):
        self.boundaries, self.fields = table.get("boundary", []), list(boundaries)
        nodes, weights, values, slopes = zip(
            *(
                _line_elements(*axis, table.get("order", 1))
                for axis in zip(table["box"], table["cells"], strict=True)
            ),
            strict=True,
        )
        self.names, self.shares = "xyz"[: len(nodes)], reduce(np.kron, weights)
        self.places = {
            n: x.ravel() for n, x in zip(self.names, np.meshgrid(*nodes, indexing="ij"), strict=True)
        }
        self.value = reduce(np.kron, values)
        self.slopes = {
            name: reduce(np.kron, [*values[:n], slopes[n], *values[n + 1 :]])
            for n, name in enumerate(self.names)
        }
        self.points, self.weights = (
            {n: self.value @ x for n, x in self.places.items()},
            self.shares @ self.value,
        )
        self.areas = reduce(np.kron, [np.ones(len(nodes[0])), *map(np.dot, weights[1:], values[1:])])

    def _conditions(self, kind, field):
        """For each boundary with this condition on the field: its nodes, and its value."""
        for table in (table for table in self.boundaries if kind in table):
            value = table[kind][self.fields.index(field)] if isinstance(table[kind], list) else table[kind]
            if value != "free":
                yield np.isclose(self.places["x"], table["on"]["x"]), value

    def held(self, field):
        return {
            node: value for on, value in self._conditions("dirichlet", field) for node in np.flatnonzero(on)
        }

    def mass(self, density, values):
        return self.value.T * (self.shares * value_of(density, values | self.points)) @ self.value

    def potential_energy(self, terms, fields, values, _end_value):
        readings = values | self.points | {name: q @ self.value.T for name, q in fields.items()}
        readings |= {
            f"{name}_{x}": q @ slope.T for name, q in fields.items() for x, slope in self.slopes.items()
        }
        return sum((self.shares * value_of(term, readings)).sum(axis=-1) for term in terms)

    def gradient_energy(self, coefficient, _field, q, values, _end_value):
        squares = sum((q @ slope.T) ** 2 for slope in self.slopes.values())
        return squares @ (self.shares * value_of(coefficient, values | self.points)) / 2

    def drag(self, _impedance, _field, _values):
        return 0

    def load(self, source, modulus, field, values):
        load = self.shares * value_of(source, values | self.points) @ self.value
        for kind, factor in [("traction", 1), ("neumann", modulus)]:
            for on, value in self._conditions(kind, field):
                load = load + on * self.areas * value_of(f"({factor})*({value})", values | self.places)
        return load


SPACES = {"grid": Grid, "matrices": Matrices, "mesh": Elements}
