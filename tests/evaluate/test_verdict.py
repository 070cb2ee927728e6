import math

import pytest

from shearscore.evaluate.verdict import verdict


@pytest.mark.parametrize(
    ("m1", "m2", "error", "expected"),
    [
        (-1, -1, 0.4, "met"),
        (1, 1, 0.6, "unsettled"),
        (3.2, 3.2, 1.1, "unsettled"),
        (-3, -3, 0.4, "failed"),
        (2.5, -2.5, 0.4, "unsettled"),
        (3, -3, 0.4, "failed"),
        (0, math.nan, 0, "failed"),
    ],
)
def test_the_rule(m1, m2, error, expected):
    figures = {"m1": m1, "m2": m2, "m1_err": error, "m2_err": error}
    assert verdict({key: 1e-3 * value for key, value in figures.items()}) == expected


def test_the_mean_is_judged_by_its_own_error_where_that_is_known():
    figures = {"m1_exact": 1e-3, "m2_exact": 0, "m1_exact_err": 1e-3, "m2_exact_err": 1e-3}
    assert verdict(figures, "m_exact") == "unsettled"
    assert verdict(figures | {"m_exact": 5e-4, "m_exact_err": 7e-4}, "m_exact") == "met"
