import numba
import numpy as np
import pytest
from scipy import special

from shearscore.compiled import elementary


@pytest.mark.parametrize(
    ("function", "reference", "x"),
    [
        (elementary.exp, np.exp, np.linspace(-10, 10, 999)),
        (elementary.log, np.log, np.append(np.geomspace(1e-30, 1e30, 999), np.linspace(0.5, 2))),
    ],
)
def test_against_the_library(function, reference, x):
    compiled, x = numba.njit(lambda each: function(each)), x.astype(np.float32)
    np.testing.assert_allclose([compiled(each) for each in x], reference(x.astype(float)), 2e-6)
    assert np.isnan(compiled(np.float32(np.nan)))


def test_erfinv_out_to_the_largest_draw():
    edge = 1 - np.geomspace(2**-23, 1, 500)
    x = np.concatenate([edge, -edge, np.linspace(-0.9, 0.9)]).astype(np.float32)
    numba.njit(lambda x, out: elementary.erfinv(x, out))(x, found := np.empty_like(x))
    np.testing.assert_allclose(found, special.erfinv(x.astype(float)), 2e-6)
