import numpy as np
import pytest

import liftrom as library
from support.models import relative


def test_stored_errors_and_energies_are_those_of_the_fields(small_store):
    store = library.open(small_store)
    full, reduced = store.snapshots(mu=0.8), store.fields("psd", rank=6, mu=0.8)
    assert full.q.dims == reduced.q.dims == ("time", "x", "y") and full.q.chunks and reduced.q.chunks
    (row,) = store.results(method="psd", rank=6, field="q", mu=0.8).itertuples()
    assert row.error == pytest.approx(relative(reduced.q.values, full.q.values))
    q, p, (dx, dy) = reduced.q[-1].values, reduced.p[-1].values, (10 / 24, 8 / 21)
    gradient = (((np.roll(q, 1, 0) - q) / dx) ** 2).sum() + (
        (np.diff(q, axis=1, prepend=0, append=0) / dy) ** 2
    ).sum()
    energy = dx * dy * (gradient / 2 + (p**2 / 2 + 0.2 * q**4).sum())
    assert float(store.energies("psd", rank=6, mu=0.8).energy[-1]) == pytest.approx(energy)
    np.testing.assert_allclose(store.rom("psd", rank=6).predict(mu=0.8).q, reduced.q, atol=1e-11)
    assert (store.summary().finished == store.summary().planned).all() and store.singular_values(
        "w1"
    ).size == 14
