"""Problems from the field, each with ranges and a tolerance, as the benchmarks state them."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

Study = dict[str, Any]


def _study(
    model: Study,
    grid: Study,
    time: tuple[float, float, int],
    ranges: Study,
    tolerance: float,
    at: list[Any],
) -> Study:
    return {
        "model": model,
        "grid": grid,
        "time": dict(zip(("step", "end", "save_every"), time, strict=True), scheme="leapfrog"),
        "parameters": {"range": ranges},
        "reduce": {"tolerance": tolerance},
        "outputs": {"receiver": {"value": "q", "at": at}},
    }


def _square(low: float, high: float, points: int, boundary: str = "neumann") -> Study:
    return {"domain": [[low, high]] * 2, "points": points, "boundary": boundary}


def changed(study: Study, **tables: Study) -> Study:
    """The study with some keys of some tables set anew."""
    return study | {name: study.get(name, {}) | keys for name, keys in tables.items()}


RING = _study(
    {"potential": "1 - cos(q)", "q0": "4*atan(exp(R - sqrt(x**2 + y**2)))"},
    _square(-7, 7, 200),
    (0.04, 12, 4),
    {"R": [2.5, 3.5]},
    1e-2,
    [0, 0],
)
"""A sine-Gordon ring collapses and rebounds."""
KLEIN_GORDON = _study(
    {"potential": "mu * q**4 / 4", "q0": "2 * sech(cosh(x**2 + y**2))"},
    _square(-10, 10, 160, "periodic") | {"order": 8},
    (0.0125, 8, 8),
    {"mu": [0.1, 1.4]},
    1e-2,
    [[0, 0], [1.5, 0], [2, 2], [5, 1]],
)
"""The paper's study, on a grid and with a step that resolve it."""
CONDENSATE = changed(
    _study(
        {
            "equation": "schrodinger",
            "dispersion": 0.5,
            "potential": "(x**2 + 1.5 * y**2) / 2 * rho + g * rho**2 / 2",
            "psi0": "exp(-((x - 0.5)**2 + y**2) / 2) / sqrt(pi)",
        },
        _square(-6, 6, 64, "periodic") | {"order": 8},
        (0.01, 6, 6),
        {"g": [2, 6]},
        1e-2,
        [],
    ),
    time={"scheme": "midpoint"},
    outputs={"receiver": {"value": "rho", "at": [[0, 0], [1, 0], [0.5, 1]]}},
)
"""A condensate sloshes and breathes in a trap."""
LAYER = _study(
    {
        "potential": "q**4 / 8",
        "wave_speed": "1 + c / (1 + exp(-2*(y - 2 - 0.2*x)))",
        "q0": "A * exp(-((x + 4)**2 + (y + 6)**2) / 2)",
    },
    _square(-16, 16, 128),
    (0.08, 32, 4),
    {"c": [0.2, 0.7], "A": [0.5, 2]},
    2e-2,
    [8, -6],
)
"""A pulse crosses a sloping layer, and echoes between four walls."""
FINE_LAYER = changed(LAYER, grid={"points": 256}, time={"step": 0.04, "save_every": 8})
WALL = _study(
    {
        "potential": "(1 + b * exp(-(x**2 + (y - 3)**2) / 6)) * (1 - cos(q))",
        "q0": "4 * atan(exp((x + 10) / sqrt(1 - v**2)))",
        "p0": "-2 * v / sqrt(1 - v**2) * sech((x + 10) / sqrt(1 - v**2))",
    },
    _square(-16, 16, 128),
    (0.125, 40, 4),
    {"v": [0.3, 0.6], "b": [0.5, 1.5]},
    2e-2,
    [4, 3],
)
"""A line kink runs through an impurity."""
BASIN = _study(
    {
        "potential": "0",
        "wave_speed": "sqrt(9.81*H)",
        "q0": "exp(-((x - 1e6/2.7)**2 + (y - 2.5e5)**2)/(2*5e4**2))",
    },
    _square(-5e5, 5e5, 100),
    (100, 107000, 10),
    {"H": [80, 120]},
    1e-2,
    [0, 0],
)
"""A hump of water sloshes in a closed basin for 30 hours."""
SHOT = _study(
    {
        "potential": "0",
        "q0": "0",
        "wave_speed": "1.5 + (c2 - 1.5)*heaviside(y - 505)",
        "damping": "0.1*((max(0, -x) + max(0, x - 1000))**2 + (max(0, -y) + max(0, y - 1000))**2)/200**2",
        "source": "(1 - 2*(pi*0.01*(t - 100))**2)*exp(-(pi*0.01*(t - 100))**2)"
        " * exp(-((x - 500)**2 + (y - 20)**2)/100)",
    },
    _square(-200, 1200, 139, "dirichlet"),
    (2, 1000, 4),
    {"c2": [2.0, 3.0]},
    1e-2,
    [800, 20],
)
"""One seismic shot over two layers, with a sponge round them."""


def stiff_string(folder: Path, narrow: bool = False) -> Study:
    """A plucked steel string with bending and loss, whose matrices are written into the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(199, 199)).tocsr() * 200**2
    for name, matrix in (("second", second), ("fourth", second @ second), ("one", sparse.eye_array(199))):
        sparse.save_npz(folder / f"{name}.npz", sparse.csr_array(matrix))
    np.save(folder / "x.npy", np.arange(1, 200)[:, None] / 200)

    def terms(**coefficients: str) -> list[Study]:
        return [{"file": str(folder / f"{name}.npz"), "coefficient": c} for name, c in coefficients.items()]

    return {
        "model": {"potential": "0", "q0": "0.03*min(x/xe, (1 - x)/(1 - xe))"},
        "matrices": {
            "stiffness": terms(second="T/1.53145e-3", fourth="3.0446"),
            "damping": terms(one="2.612", second="0.03918"),
            "coordinates": str(folder / "x.npy"),
        },
        "time": {"scheme": "leapfrog", "step": "1/192000", "end": 0.03 if narrow else 0.1, "save_every": 4},
        "parameters": {"train": {"xe": 0.3}, "range": {"T": [149, 151]}}
        if narrow
        else {"range": {"xe": [0.1, 0.5], "T": [120, 180]}},
        "reduce": {"tolerance": 1e-2},
        "outputs": {"receiver": {"value": "q", "at": [0.28]}},
    }
