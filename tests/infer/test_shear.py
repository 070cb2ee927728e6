import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from support import COLUMNS

from shearscore import mean_shear

RESPONSE = np.array([[0.5, 0.1], [-0.05, 0.3]])
SHEAR = np.array([0.03, -0.02])


def catalog(count, seed=0):
    rng = np.random.default_rng(seed)
    responses = RESPONSE + rng.normal(0, 0.2, (count, 2, 2))
    shapes = rng.normal(0, 0.25, (count, 2)) @ RESPONSE.T + responses @ SHEAR
    table = Table(np.hstack([shapes, responses.reshape(-1, 4)]), names=COLUMNS)
    table["flags"] = 0
    return table


def test_the_shear_and_its_covariance_match_repeated_catalogues():
    shears = [mean_shear(catalog(1000, seed)) for seed in range(600)]
    estimates = np.array([shear.g for shear in shears])
    np.testing.assert_allclose(estimates.mean(0), SHEAR, atol=4 * 0.25 / np.sqrt(600_000))
    quoted = np.mean([shear.cov for shear in shears], 0)
    np.testing.assert_allclose(np.cov(estimates.T), quoted, atol=0.2 * quoted[0, 0])
    assert np.mean([shear.shape_noise for shear in shears]) == pytest.approx(0.25, rel=0.01)


def test_flagged_rows_are_left_out():
    table = catalog(50)
    table["flags"][:5], table["e1"][:5] = 4, np.nan
    assert mean_shear(table).n == 45
    np.testing.assert_array_equal(mean_shear(table).g, mean_shear(table[5:]).g)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"e2": [0, np.nan, 0]}, "e2 is nan in row 1"),
        ({"e1": MaskedColumn([0.0, 0, 0], mask=[0, 0, 1])}, "e1 is nan in row 2"),
        ({"flags": [1, 2, 1]}, "none of the catalogue's 3 rows"),
        ({"de1_dg1": [0, 0, 0], "de1_dg2": [0, 0, 0]}, "singular"),
    ],
)
def test_a_bad_catalogue_is_named(changes, message):
    table = catalog(3)
    table.update(changes)
    with pytest.raises(ValueError, match=message):
        mean_shear(table)


def test_a_missing_column_is_named():
    with pytest.raises(ValueError, match="no column 'de2_dg1'"):
        mean_shear(catalog(3)[["flags", *COLUMNS[:4]]])
