import numpy as np
import pytest

from liftrom.readers.digits import printed_digits, rounding_errors

VALUES = np.random.default_rng(0).normal(size=400) * np.logspace(-2, 2, 400)


@pytest.mark.parametrize("digits", [3, 4, 8, 12])
def test_the_digits_show_beside_a_penalty(digits):
    assert printed_digits(np.array([1e30, 0, *(float(f"{v:.{digits}g}") for v in VALUES)])) == digits


@pytest.mark.parametrize("printed", ["{:.4g}".format, "{:.5f}".format, np.float32])
def test_rounding_errors_are_a_close_bound(printed):
    values = np.array([float(printed(value)) for value in VALUES])
    assert 0.3 < (abs(values - VALUES) / rounding_errors(values)).max() <= 1.2
