import numpy as np
import pytest
import scipy.io

import liftrom as library
from support.equations import KINDS, stored


def test_the_operators_give_the_models_own_acceleration(tmp_path):
    study = KINDS["kink between fixed ends"] | {"reduce": {"ranks": [6], "methods": ["cubature"]}}
    with stored(study) as store:
        (rom := store.rom()).export(tmp_path / "rom.mat")
    file = scipy.io.loadmat(tmp_path / "rom.mat", simplify_cells=True)
    fields, phi = rom.predict(a=1, step=1e-4, save_every=1, end=2e-4, estimate=False), file["bases"]["state"]
    q = phi.T @ (file["mass"] @ (fields.q[1].values - file["bases"][file["fields"]["q"]["mean"]]))
    rate = sum(
        float(term["coefficient"]) * (term["operator"] @ q if np.size(term["fields"]) else term["operator"])
        for term in file["rates"]
        if term["target"] == "p"
    )
    reading = file["sites"]["readings"]
    z = reading["offsets"] + reading["rows"] @ q
    assert reading["rate"] == "-2.*q.*(q.^2 - 1)"
    rate += reading["rows"].T @ (file["sites"]["weights"] * -2 * z * (z**2 - 1))
    np.testing.assert_allclose(phi @ rate, (fields.p[2] - fields.p[0]) / 2e-4, atol=1e-7)


def test_a_shape_that_holds_a_parameter_is_refused(tmp_path):
    study = KINDS["moving impurity"] | {"reduce": {"ranks": [4], "methods": ["cubature"]}}
    with stored(study) as store, pytest.raises(library.InputError, match="a does not separate"):
        store.rom().export(tmp_path / "rom.mat")
