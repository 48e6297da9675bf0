"""A reduced model's operators as a MATLAB file."""

import io
from typing import Any

import numpy as np
from scipy.io import savemat
from sympy import Expr

from liftrom.equations.former import Term
from liftrom.prediction.trained import Trained
from liftrom.spaces.space import ALL
from liftrom.symbolic.expressions import format_expression


def matlab_bytes(rom: Trained) -> bytes:
    """Each term as a struct: its target, its fields, its coefficient as text, and its operator."""
    model = rom.model.in_memory()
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
    return content.getvalue()
