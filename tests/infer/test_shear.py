import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from catalogs import COLUMNS, ellipses, gaussian_marginal, mobius, mobius_table, pairs, sheared
from scipy.stats import norm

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
        ({"e2": [np.nan] * 3}, "every unflagged row.*3 in e2, such as nan in row 0"),
        ({"e1": ["0.1", "big", "0"]}, "e1 holds 'big' in row 1"),
        ({"e1": np.zeros((3, 2))}, "e1 is not one number"),
        ({"w": [0, 0, 0]}, "weight of 0"),
        ({"w": [1, 1, 1], "dw_dg1": [0, 0, 0]}, "give both, or neither"),
        ({"e1_plus": [0, 0, 0]}, "no column 'e1_minus'"),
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


@pytest.mark.parametrize("column", ["e2", "de1_dg1", "weight"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -9999, -999.9, -99, 9999, -9.999e9, 1e30, None])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bad_value_is_left_out_aloud(column, value, dtype):
    table = catalog(50)
    table["weight"] = 1.0
    table[column] = MaskedColumn(table[column], dtype=dtype)
    table[column][7] = np.ma.masked if value is None else value
    table["dweight_dg1"] = table["dweight_dg2"] = 0.0
    with pytest.warns(UserWarning, match=f"1 in {column}, such as .* in row 7"):
        found = mean_shear(table)
    del table[7]
    assert (found.n, found.n_invalid) == (49, 1)
    np.testing.assert_allclose(found.g, mean_shear(table).g)


def test_a_large_measured_response_is_no_sentinel():
    table = catalog(50)
    table["de1_dg1"][0] = -250.371
    assert mean_shear(table).n == 50


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ([name.upper() for name in COLUMNS], None),
        ([f"fpfs1_{name}" for name in COLUMNS], None),
        (["e1", "e2", "R11", "R12", "R21", "R22"], None),
        (["mcal_g1", "mcal_g2", "r11", "r12", "r21", "r22"], None),
        ([f"i_fpfs_{name}" for name in COLUMNS], {"e1": "i_fpfs_e1", "e2": "i_fpfs_e2"}),
        (["a", "b", *COLUMNS[2:]], {"e1": "a", "e2": "b"}),
        (list("abcdef"), dict(zip(COLUMNS, "abcdef", strict=True))),
    ],
)
def test_other_names_give_the_same_shear(names, columns):
    table = catalog(50)
    other = Table([table[name] for name in COLUMNS], names=names)
    np.testing.assert_allclose(mean_shear(other, columns=columns).g, mean_shear(table).g)


def test_off_diagonal_responses_are_optional():
    table = catalog(50)
    del table["de1_dg2", "de2_dg1"]
    expected = [table[f"e{i}"].mean() / table[f"de{i}_dg{i}"].mean() for i in (1, 2)]
    for form in (table, table.as_array(), dict(table.columns)):
        np.testing.assert_allclose(mean_shear(form).g, expected)


def test_a_weight_needs_its_response():
    e = ellipses(20_000, np.random.default_rng(0))
    e = sheared(np.concatenate([e, -e, 1j * e, -1j * e]), 0.004 - 0.003j)
    table = mobius_table(e)
    table["wt"] = np.exp(-5 * abs(e) ** 2)
    with pytest.warns(UserWarning, match="independent of shear"):
        assert mean_shear(table, weight="wt").g[0] < 0.0035
    table["dwt_dg1"], table["dwt_dg2"] = -10 * table["wt"] * (1 - abs(e) ** 2) * pairs(e).T
    np.testing.assert_allclose(mean_shear(table, weight="wt").g, [0.004, -0.003], rtol=3e-4)


def test_an_edit_that_misses_the_sides_is_refused():
    table = catalog(50)
    for name in COLUMNS:
        table[f"{name}_plus"], table[f"{name}_minus"] = table[name] + 1, table[name] - 1
    np.testing.assert_allclose(mean_shear(table).g, mean_shear(catalog(50)).g)
    table["e2"] *= -1
    with pytest.raises(ValueError, match="e2 is not the mean of e2_plus and e2_minus"):
        mean_shear(table)


def test_a_cut_on_snr_is_unbiased_only_with_its_response():
    def shear(**changes):
        found = []
        for g in (0.01, -0.01):
            table, _ = gaussian_marginal(200_000, g)
            for name in ("flux", "dflux_dg1", "dflux_dg2"):
                table[name.replace("flux", "snr")] = 10 * table[name]
            for name, value in changes.items():
                table[name] = value
            found.append(mean_shear(table, min_snr=7))
        return (found[0].g[0] - found[1].g[0]) / 0.02 - 1, found[0]

    m, found = shear()
    assert abs(m) < 3e-3 and shear(dsnr_dg1=0.0, dsnr_dg2=0.0)[0] < -0.05
    assert found.n_cut / 200_000 == pytest.approx(norm.cdf(np.log(0.56)), abs=0.005)


def test_a_cut_needs_snr_and_its_response():
    table = mobius(100)
    for _ in range(2):
        with pytest.raises(ValueError, match="snr"):
            mean_shear(table, min_snr=10)
        table["snr"] = 20.0


def test_the_cubic_term_is_undone():
    """The mean of Moebius-sheared shapes is g, and their mean response is 1. So scale them."""
    g, table = 0.2 - 0.1j, mobius(2000)
    for name in ("de1_dg1", "de1_dg2", "de2_dg1", "de2_dg2"):
        table[name] = float(name[2] == name[-1])
    for name, true in (("e1", g.real), ("e2", g.imag)):
        table[name] += true * (1 + 1.5 * abs(g) ** 2) - table[name].mean()
    plain, fixed = mean_shear(table), mean_shear(table, cubic=1.5)
    np.testing.assert_allclose(fixed.g, [0.2, -0.1])
    assert np.linalg.det(plain.cov) / np.linalg.det(fixed.cov) == pytest.approx(
        (1.075 * 1.225) ** 2
    )
    with pytest.raises(ValueError, match="no shear gives an estimate of 0.24"):
        mean_shear(table, cubic=-5)


def test_the_posterior_is_the_product_of_likelihood_and_prior():
    shear, sigma, mean = mean_shear(catalog(200)), 0.02, np.array([0.01, 0.02])
    grid = np.stack(np.meshgrid(*[np.linspace(-0.12, 0.12, 301)] * 2), -1).reshape(-1, 2)
    offset = grid - shear.g
    log_likelihood = -0.5 * (offset @ np.linalg.inv(shear.cov) * offset).sum(1)
    density = np.exp(log_likelihood - 0.5 * ((grid - mean) ** 2).sum(1) / sigma**2)
    posterior = shear.posterior(sigma, mean)
    np.testing.assert_allclose(posterior.g, np.average(grid, 0, density), atol=1e-7)
    np.testing.assert_allclose(posterior.cov, np.cov(grid.T, aweights=density, ddof=0), atol=1e-9)
