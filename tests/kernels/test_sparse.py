import numpy as np
import pytest
from scipy import sparse

from liftrom.kernels.cache import kernel
from liftrom.kernels.lanes import first
from liftrom.kernels.sparse import multiply, sliced, whole_slices


@kernel
def product(matrix, x, offset):
    out = np.empty_like(offset)
    multiply(matrix, first(x), first(offset), first(out))
    return out


@pytest.mark.parametrize("size", [1, 16, 45, 300])
@pytest.mark.parametrize("density", [0, 0.02, 0.5])
def test_a_sliced_product_is_the_product_and_reads_no_other_entry(size, density):
    random = np.random.default_rng(size)
    dense = random.standard_normal((size, size + 3)) * (random.random((size, size + 3)) < density)
    dense += sum(np.eye(size, size + 3, k) * random.standard_normal(size + 3) for k in (-5, 0, 1))
    x, offset = random.standard_normal(size + 3), random.standard_normal(whole_slices(size))
    dense[:, size // 2], x[size // 2] = 0, np.nan
    entries = sparse.coo_array(dense)
    twice = [
        np.tile(part, 2) for part in (entries.row.astype(int), entries.col.astype(int), entries.data / 2)
    ]
    found = product(sliced(*twice, len(offset)), x, offset)
    np.testing.assert_allclose(found[:size], offset[:size] + dense @ np.nan_to_num(x), atol=1e-13)
    assert (found[size:] == offset[size:]).all()
