"""The bundled studies against their reference errors: python -m benchmarks.validate [STUDY ...]

reference-errors.csv has each error as Sharma, Draxl Giannoni and Kramer published it, as an independent
NumPy implementation gave it, and the band that is accepted.
"""

import argparse
import csv
import sys
from pathlib import Path

import liftrom
from liftrom.flows import run_study
from liftrom.store.catalog import read_catalog
from liftrom.store.results import ROM_KEYS, mean_over_parameters, result_rows
from liftrom.study.bundle import bundled_studies

ENERGY_CHECKS = (("lifted", "kahan", 0.8, 0.0541046), ("psd", "midpoint", 0.9, 0.0176091))
"""|E(t) - E(0)| of klein-gordon-2d at mu = 1.4 and r = 30."""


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
    print(f"{study}: {len(bands) - len(found)} of {len(bands)} errors are inside their bands")
    for (method, integrator, *rest), error in means.items():
        if integrator == "conserving":
            papers = means.get((method, "kahan", *rest)) or means[method, "midpoint", *rest]
            if not error <= 1.25 * papers + 1e-4:
                found.append(f"conserving {rest}: {error} against {papers} with the paper's integrator")
    for kind in dict.fromkeys(
        (r["method"], r["integrator"]) for r in rows if r["lifted_energy_drift"] is not None
    ):
        drift = max(row["lifted_energy_drift"] for row in rows if (row["method"], row["integrator"]) == kind)
        print(f"  largest drift of {' with '.join(kind)}: {drift:.1e}")
        if (drift < 1e-10) != (kind[0] == "lifted" and kind[1] != "kahan"):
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
    arguments, found = parser.parse_args(), []
    for study in arguments.studies:
        found += failures(
            study, run_study(study, arguments.folder / f"{study}.zarr", workers=2, memory_limit="1.5GB")
        )
    sys.exit("\n".join(found) or None)


if __name__ == "__main__":
    main()
