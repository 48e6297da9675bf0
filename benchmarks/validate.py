"""The bundled studies against their reference errors: python -m benchmarks.validate [STUDY ...]

reference-errors.csv has each error as Sharma, Draxl Giannoni and Kramer published it, as an independent
NumPy implementation gave it, and the band that is accepted.
"""

import argparse
import csv
import sys
from dataclasses import replace
from pathlib import Path

import liftrom
from benchmarks.stepping import stepper_of
from liftrom.flows import run_study
from liftrom.reduction.energies import energies
from liftrom.reduction.operators import Operators
from liftrom.store.catalog import read_catalog
from liftrom.store.results import ROM_KEYS, mean_over_parameters, result_rows
from liftrom.study.bundle import bundled_studies

ENERGY_CHECKS = (("lifted", "kahan", 0.8, 0.0541046), ("psd", "midpoint", 0.9, 0.0176091))
"""|E(t) - E(0)| of klein-gordon-2d at mu = 1.4 and r = 30."""
CUBATURE_CHECKS = {
    ("klein-gordon-2d", 30, 60, "train"): 1.7e-3,
    ("klein-gordon-2d", 30, 60, "test"): 3.5e-3,
    ("sine-gordon-2d", 20, 80, "train"): 1.4e-3,
}
"""The largest mean error, by study, rank, sites and regime."""


def _long_drift(rom: liftrom.Rom) -> float:
    trained = replace(rom._trained, timeline=replace(rom._trained.timeline, count=201, save_every=500))
    points = trained.training[-1:]
    found = energies(Operators(trained.model, points), stepper_of(trained, points).run(), trained.timeline)
    assert found.lifted_change is not None
    return float(abs(found.lifted_change).max() / found.motion[0])


def failures(study: str, store: Path) -> list[str]:
    rows, found = result_rows(read_catalog(store)), []
    means = {
        tuple(str(r[k] or "") for k in (*ROM_KEYS, "regime", "field")): r["error"]
        for r in mean_over_parameters(rows)
    }
    with Path(__file__).with_name("reference-errors.csv").open() as file:
        bands = [band for band in csv.DictReader(file) if band["study"] == study]
    for band in bands:
        key = tuple(band[name] for name in (*ROM_KEYS, "regime", "field"))
        if means.get(key) is None or not float(band["low"]) <= means[key] <= float(band["high"]):
            found.append(f"{key}: {means.get(key)} is outside [{band['low']}, {band['high']}]")
    if bands:
        print(f"{study}: {len(bands) - len(found)} of {len(bands)} errors are inside their bands")
    else:
        verdict = liftrom.open(store).verdict()
        print(
            f"{study}: the worst unseen error is {verdict['worst_error']:.2g}, "
            f"at a speed-up of {verdict['speed_up']:.3g}"
        )
        found += verdict["warnings"]
    for (name, rank, sites, regime), most in CUBATURE_CHECKS.items():
        if name == study:
            error = means["cubature", "conserving", str(rank), str(sites), regime, "q"]
            drift = _long_drift(liftrom.open(store).rom("cubature", rank, deim_points=sites))
            print(
                f"  cubature, r = {rank}, {sites} sites: {regime} error {error:.3g}; "
                f"drift over 1e5 steps {drift:.1e}"
            )
            found += [f"cubature on {study}"] * (not (error <= most and drift < 1e-10))
    for (method, integrator, *rest), error in means.items():
        if (method, integrator) == ("lifted", "conserving"):
            papers = means.get((method, "kahan", *rest)) or means[method, "midpoint", *rest]
            if not error <= 1.25 * papers + 1e-4:
                found.append(f"conserving {rest}: {error} against {papers} with the paper's integrator")
    for kind in dict.fromkeys(
        (r["method"], r["integrator"]) for r in rows if r["lifted_energy_drift"] is not None
    ):
        drift = max(row["lifted_energy_drift"] for row in rows if (row["method"], row["integrator"]) == kind)
        print(f"  largest drift of {' with '.join(kind)}: {drift:.1e}")
        if (drift < 1e-10) != (kind[0] != "standard-lifted" and kind[1] != "kahan"):
            found.append(f"{kind}: a drift of {drift}")
    for method, integrator, time, expected in ENERGY_CHECKS if study == "klein-gordon-2d" else ():
        energy = liftrom.open(store).energies(method, rank=30, integrator=integrator, mu=1.4).energy
        error = float(abs(energy.sel(time=time) - energy[0]))
        print(f"  energy error of {method} with {integrator} at t = {time}: {error:.6g}, expected {expected}")
        if f"{error:.4g}" != f"{expected:.4g}":
            found.append(f"the energy error of {method}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(bundled_studies()))
    parser.add_argument("--folder", type=Path, default=Path("build/validation"), help="where the stores go")
    parser.add_argument("--workers", type=int, default=2, help="0 runs them in this process")
    arguments, found = parser.parse_args(), []
    for study in arguments.studies:
        found += failures(
            study,
            run_study(
                study, arguments.folder / f"{study}.zarr", workers=arguments.workers, memory_limit="1.5GB"
            ),
        )
    sys.exit("\n".join(found) or None)


if __name__ == "__main__":
    main()
