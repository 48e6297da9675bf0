"""The error estimate against the true error, and a search over ranges: python -m benchmarks.estimates"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import liftrom
from liftrom.flows import run_study
from liftrom.prediction.checking import true_motion_error
from liftrom.prediction.requests import prepare

_LINE = {"domain": [-20, 20], "points": 300, "boundary": "periodic"}
_KINKS = "tanh((x + 5)/sqrt(1 - a^2)) - tanh((x - 5)/sqrt(1 - a^2)) - 1"
_KINK_SPEEDS = "-a/sqrt(1 - a^2) * (sech((x + 5)/sqrt(1 - a^2))^2 + sech((x - 5)/sqrt(1 - a^2))^2)"


def _family(
    model: dict[str, Any], train: list[float], tried: list[float], end: float = 8, **more: Any
) -> dict[str, Any]:
    time = {
        "step": 0.02,
        "end": end,
        "save_every": 5,
        "scheme": more.pop("scheme", "leapfrog"),
        "step_error": False,
    }
    reduce = {"ranks": more.pop("ranks", [12, 24]), "methods": [more.pop("method", "cubature")]}
    reduce |= {"windows": more.pop("windows")} if "windows" in more else {}
    study: dict[str, Any] = {
        "model": model,
        "grid": _LINE,
        "time": time,
        "parameters": {"train": {"a": train}},
        "reduce": reduce,
    }
    study |= more
    return {"study": study | {"grid": study["grid"] | {"grid_error": False}}, "tried": tried}


FAMILIES = {
    "coefficient": _family(
        {"potential": "a*q^4/4", "q0": "2*sech(x)"}, [0.2, 0.6, 1], [0.05, 0.4, 0.8, 1.5, 3]
    ),
    "height, lifted": _family(
        {"potential": "1 - cos(q)", "q0": "a*sech(x)"},
        [1, 2, 3],
        [0.5, 1.5, 2.5, 4, 6],
        method="lifted",
        scheme="midpoint",
    ),
    "width, psd": _family(
        {"potential": "q^2/2 + q^4/4", "q0": "exp(-(x/a)^2)"},
        [1, 1.5, 2],
        [0.5, 0.8, 1.2, 1.8, 4],
        method="psd",
    ),
    "position": _family(
        {"potential": "q^2/2 + q^4/4", "q0": "exp(-(x - a)^2)"}, [-2, 0, 2], [-1, 0.5, 1.5, 4, 9], end=4
    ),
    "junction": _family(
        {"potential": "1 - cos(q)", "damping": 0.1, "source": "-a", "q0": "4*atan(exp(x))"},
        [0.05, 0.15],
        [0.03, 0.1, 0.13, 0.2, 0.4],
        end=20,
        grid=_LINE | {"boundary": {"periodic": "2*pi"}},
    ),
    "driven": _family(
        {"potential": "q^2/2 + q^4/4", "damping": 0.05, "source": "sin(a*t)*sech(x)", "q0": "0"},
        [0.8, 1.2, 1.6],
        [0.5, 1, 1.4, 2, 3.5],
        end=12,
    ),
    "kink collisions": _family(
        {"potential": "(q^2 - 1)^2/2", "q0": _KINKS, "p0": _KINK_SPEEDS},
        [0.18, 0.22, 0.26, 0.3],
        [0.2, 0.24, 0.28, 0.29, 0.35],
        end=60,
        ranks=[24, 40],
        grid=_LINE | {"domain": [-30, 30], "points": 500},
    ),
    "condensate": _family(
        {
            "equation": "schrodinger",
            "dispersion": 0.5,
            "potential": "x^2*rho/20 + a*rho^2/2",
            "psi0": "exp(-(x - 1)^2/2)",
        },
        [1, 2, 3],
        [0, 1.5, 2.5, 5, 12],
        end=6,
        scheme="midpoint",
        ranks=[8, 16],
    ),
    "open ends": _family(
        {"potential": "q^2/2 + a*q^4/4", "q0": "1.5*sech(x - 2)"},
        [0.2, 0.6, 1],
        [0.1, 0.35, 0.5, 0.85, 1.3],
        end=16,
        grid={"domain": [-8, 8], "points": 200, "boundary": "absorbing"},
    ),
    "driven end": _family(
        {"potential": "1 - cos(q)", "damping": 0.2, "q0": "0"},
        [1.2, 1.5, 1.8],
        [1.1, 1.3, 1.45, 1.7, 2],
        end=14,
        grid={"domain": [0, 12], "points": 150, "boundary": {"dirichlet": ["sin(a*t)^3", 0]}},
    ),
    "heavy inclusion": _family(
        {"potential": "q^4/4", "density": "1 + 2*sech(x - a)", "viscosity": 0.005, "q0": "exp(-x^2/2)"},
        [2, 3, 4],
        [1.6, 2.3, 2.8, 3.6, 4.6],
        end=10,
        ranks=[16, 28],
    ),
    "moving load": _family(
        {"potential": "q^2/2 + q^6/6", "damping": 0.1, "source": "exp(-(x + 4 - a*t)^2)", "q0": "0"},
        [0.4, 0.6, 0.8],
        [0.35, 0.45, 0.55, 0.72, 0.9],
        ranks=[14, 24],
    ),
    "two fields": _family(
        {
            "potential": "u^2/2 + v^2 + a*u^2*v^2",
            "fields": {"u": {"start": "sech(x)"}, "v": {"start": "sech(x - 1)", "wave_speed": 0.6}},
        },
        [0.5, 1.5, 2.5],
        [0.2, 0.9, 1.3, 2.1, 3.2],
    ),
    "membrane": _family(
        {"potential": "exp(-q) + q", "wave_speed": "1 + a*tanh(y)", "q0": "exp(-((x - 1)^2 + y^2)/2)"},
        [0, 0.15, 0.3],
        [-0.05, 0.06, 0.12, 0.24, 0.38],
        end=6,
        ranks=[16, 28],
        grid={"domain": [[-6, 6], [-6, 6]], "points": 40, "boundary": "dirichlet", "order": 4},
    ),
    "bright soliton": _family(
        {"equation": "schrodinger", "dispersion": 0.5, "potential": "-rho^2/2", "psi0": "a*sech(x)"},
        [0.9, 1.2, 1.5],
        [0.8, 1, 1.15, 1.4, 1.65],
        end=5,
        scheme="midpoint",
        ranks=[8, 16],
    ),
    "windows": _family(
        {"potential": "sin(q)^2/2", "q0": "a*exp(-(x + 10)^2)", "p0": "2*a*(x + 10)*exp(-(x + 10)^2)"},
        [0.5, 1, 1.5],
        [0.4, 0.7, 0.9, 1.3, 1.7],
        end=12,
        ranks=[28, 44],
        windows=6,
    ),
}
"""The estimate's thresholds were chosen with these in view."""
HELD_OUT = {
    "impurity": _family(
        {"potential": "(1 + 0.8*sech(x - a))*(1 - cos(q))", "q0": "2.5*sech(x/1.5)"},
        [0, 1.5, 3],
        [-0.5, 0.6, 1.1, 2.4, 3.6],
        end=12,
    ),
    "sponge": _family(
        {"potential": "q^2/2 - q^4/8 + q^6/24", "damping": "(1 + tanh(abs(x) - a))/2", "q0": "1.2*sech(x)"},
        [3, 5, 7],
        [2.4, 3.7, 4.4, 6.2, 8],
        end=15,
        ranks=[10, 20],
    ),
    "wavelet": _family(
        {"potential": "q^4/8", "source": "(1 - 2*(a*(t - 3))^2)*exp(-(a*(t - 3))^2 - 2*x^2)", "q0": "0"},
        [1, 1.4, 1.8],
        [0.85, 1.15, 1.3, 1.65, 2.1],
        end=10,
        ranks=[14, 24],
    ),
    "wide source": _family(
        {"potential": "log(cosh(q))", "damping": 0.3, "source": "cos(1.3*t)*exp(-(x/a)^2)", "q0": "0"},
        [0.8, 1.6, 2.4],
        [0.6, 1.1, 1.4, 2.1, 3],
        end=12,
        ranks=[6, 12],
    ),
    "stretched string": _family(
        {"potential": "a*q_x^4/4", "q0": "0.5*sin(x) + 0.2*sin(2*x)"},
        [0.05, 0.15, 0.25],
        [0.02, 0.08, 0.12, 0.21, 0.3],
        end=5,
        ranks=[4, 8],
        scheme="midpoint",
        grid={"domain": [0, "pi"], "points": 80, "boundary": "dirichlet"},
    ),
    "bubble": _family(
        {"potential": "(q^2 - 1)^2/4", "q0": "-1 + a*exp(-r^2/6)"},
        [0.8, 1.2, 1.6],
        [0.6, 0.95, 1.1, 1.45, 1.85],
        end=10,
        ranks=[8, 16],
        grid={"symmetry": "polar", "domain": [[0, 16]], "points": 160, "boundary": {"dirichlet": -1}},
    ),
    "lens": _family(
        {
            "potential": "q^2/4 + q^4/4",
            "wave_speed": "1 - a*exp(-(x^2 + y^2)/4)",
            "q0": "exp(-(x + 3)^2/2 - y^2/3)",
        },
        [0.1, 0.25, 0.4],
        [0.03, 0.16, 0.21, 0.34, 0.48],
        end=7,
        ranks=[14, 26],
        grid={"domain": [[-8, 8], [-8, 8]], "points": 48, "boundary": "periodic"},
    ),
    "barrier": _family(
        {
            "equation": "schrodinger",
            "potential": "a*rho*sech(x)^2 + rho^2/4",
            "psi0": "exp(-(x + 4)^2/4 + i*x)",
        },
        [0.5, 1, 1.5],
        [0.25, 0.7, 0.9, 1.3, 1.9],
        end=3,
        scheme="midpoint",
        ranks=[10, 18],
    ),
}
"""No threshold was chosen with these in view. Whoever tunes one on them must add new families here."""
LATER = 1.5
"""Each point is also predicted to this multiple of the training time."""
RANGES = {
    "model": {"potential": "mu*q^4/4", "q0": "a*sech(cosh((x^2 + y^2)/w^2))"},
    "grid": {"domain": [[-10, 10], [-10, 10]], "points": 100, "boundary": "periodic"},
    "time": {"step": 0.05, "end": 8, "save_every": 2, "scheme": "leapfrog", "step_error": False},
    "parameters": {"range": {"mu": [0.2, 1.5], "a": [1.5, 2.5], "w": [1, 1.5]}},
    "reduce": {"tolerance": 1e-3},
}


def _compared(
    rom: liftrom.Rom, point: dict[str, float], end: float | None = None
) -> tuple[float, float, bool]:
    """The true error, the estimate, and whether the prediction came with a warning of its error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = rom.predict(point, end=end).error_estimate
        warned = any(
            "error estimate" in str(each.message) or "diverged" in str(each.message) for each in caught
        )
        return (
            true_motion_error(prepare(rom._trained, [point], {}, end, None, None, False), point),
            estimate,
            warned,
        )


def _predictions(folder: Path, name: str) -> Iterator[tuple[float, float, bool]]:
    study, tried = (FAMILIES | HELD_OUT)[name].values()
    store = liftrom.open(run_study(study, folder / f"{name}.zarr", workers=0))
    for rom in (store.rom(rank=rank) for rank in study["reduce"]["ranks"]):
        yield from (
            _compared(rom, {"a": a}, later * study["time"]["end"]) for a in tried for later in (1, LATER)
        )


def _plot(groups: dict[str, dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    for axes, (title, found) in zip(figure.subplots(1, 2, sharey=True), groups.items(), strict=True):
        line = np.array([min(errors.min() for errors, *_ in found.values()) / 2, 4])
        axes.fill_between(line, line / 3, line * 3, color="0.9", label="a factor of 3")
        for (name, (errors, estimates, _)), marker in zip(found.items(), cycle("osD^v<>P")):
            axes.loglog(errors, estimates, marker, markersize=4, label=name)
        axes.set(xlabel="true motion_error", ylabel="error_estimate", title=title)
        axes.legend(loc="upper left", frameon=False, fontsize=8, ncols=1 + len(found) // 10)
    figure.savefig(path, dpi=100)


def _failures(title: str, found: dict[str, Any]) -> list[str]:
    """Only errors below 0.2 count towards the share, since a factor of 3 is easy for larger ones."""
    for name, (errors, estimates, _) in found.items():
        ratios = estimates / errors
        print(f"  {name}: estimate / error from {min(ratios):.2g} to {max(ratios):.2g}")
    errors, estimates, warned = np.hstack(list(found.values()))
    near = (abs(np.log(estimates / errors)) <= np.log(3))[small := errors < 0.2]
    missed = int((~small & (warned == 0)).sum())
    print(
        f"{title}: of {len(near)} errors below 0.2, {near.sum()} ({near.mean():.0%}) are estimated within a "
        f"factor of 3; {missed} of {(~small).sum()} larger ones have no warning"
    )
    few = [f"{title}: too few estimates are near"] * int(near.mean() < 0.9)
    return few + [f"{title}: a large error has no warning"] * bool(missed)


def estimate_failures(folder: Path) -> list[str]:
    groups = {
        title: {name: np.transpose(list(_predictions(folder, name))) for name in families}
        for title, families in (("Families that set the thresholds", FAMILIES), ("New families", HELD_OUT))
    }
    _plot(groups, folder / "estimates.png")
    return [failure for title, found in groups.items() for failure in _failures(title, found)]


def range_failures(folder: Path) -> list[str]:
    store = liftrom.open(run_study(RANGES, folder / "ranges.zarr", workers=2))
    rom, runs, random = store.rom(), store.verdict()["full_runs"], np.random.default_rng(1)
    points = [{name: random.uniform(*ends) for name, ends in rom.training_range.items()} for _ in range(20)]
    worst = max(_compared(rom, point)[0] for point in points)
    print(
        f"three ranges, tolerance 1e-3: {runs} full runs, rank {rom.rank}; "
        f"the worst of 20 random points has {worst:.2e}"
    )
    return ["the search over ranges"] * (runs > 20 or worst > 2e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("build/validation"), help="where the stores go")
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", liftrom.LiftromWarning)
    sys.exit("\n".join(estimate_failures(folder) + range_failures(folder)) or None)


if __name__ == "__main__":
    main()
