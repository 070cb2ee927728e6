import json
import math
import pathlib

import numpy as np
import pytest
from catalogs import (
    COLUMNS,
    ellipses,
    gaussian_marginal,
    log_slope,
    mobius,
    mobius_table,
    pairs,
    sheared,
)

from shearscore import mean_shear, reweight, theory
from shearscore.infer.weighting import rdsm

SHEAR = 0.02 - 0.01j
DIAGONAL = ("e1", "e2", "de1_dg1", "de2_dg2")


@pytest.fixture
def quick_rdsm(monkeypatch):
    monkeypatch.setattr(rdsm, "STEPS", 20)


@pytest.fixture(scope="module")
def ring():
    """Shapes in sets of four that cancel, so a bias shows at 1e-4."""
    e = ellipses(50_000, np.random.default_rng(9))
    return np.concatenate([e, -e, 1j * e, -1j * e])


def bias(ring, weighting, columns=COLUMNS):
    table = reweight(mobius_table(sheared(ring, 0.02))[columns], weighting=weighting)
    return mean_shear(table).g[0] / 0.02 - 1


@pytest.mark.parametrize(
    ("options", "excess"),
    [
        ({"max_bias": math.inf}, 0.02),
        pytest.param({"method": "rdsm"}, 0.07, marks=pytest.mark.slow),
    ],
)
def test_it_nears_the_bound_and_keeps_the_shear(options, excess, ring):
    score = theory.mobius_score(pairs(ring), log_slope(abs(ring)))
    bound = np.sqrt(np.trace(theory.cramer_rao_bound(score)) / 2)
    table = reweight(mobius(100_000, SHEAR), **options)
    shear = mean_shear(table)
    assert 0.99 < shear.shape_noise / bound < 1 + excess < table.meta["shape_noise_old"] / bound
    assert table.meta["shape_noise"] == pytest.approx(shear.shape_noise)
    np.testing.assert_allclose(shear.g, pairs(SHEAR), atol=3.5 * shear.cov[0, 0] ** 0.5)


@pytest.mark.slow
def test_the_bias_is_forecast_and_limited_by_default(ring, tmp_path):
    table, path = mobius(50_000), tmp_path / "weighting.json"
    with pytest.warns(UserWarning, match="forecast to add a bias"):
        forecast = reweight(table, save=path, max_bias=math.inf).meta["m_forecast"]
    assert bias(ring, path) == pytest.approx(forecast, rel=0.2) and forecast > 3e-3
    reweight(table, save=path)
    assert 1.1e-3 < bias(ring, path) < 1.7e-3
    reweight(table, save=path, max_bias=1e-3)
    assert bias(ring, path) == pytest.approx(1e-3, abs=4e-4)


@pytest.mark.slow
def test_missing_off_diagonal_responses_cost_no_bias(ring, tmp_path):
    path = tmp_path / "weighting.json"
    assert "de1_dg2" not in reweight(mobius(20_000)[DIAGONAL], save=path).colnames
    assert bias(ring, path, DIAGONAL) == pytest.approx(bias(ring, path), abs=4e-4)
    zeros = mobius_table(sheared(ring, 0.02))
    zeros["de1_dg2"] = zeros["de2_dg1"] = 0.0
    assert abs(mean_shear(reweight(zeros, weighting=path)).g[0] / 0.02 - 1) > 0.01


@pytest.mark.slow
def test_a_mean_shear_is_not_absorbed(ring, tmp_path):
    e, noise = ring.reshape(4, -1).T.ravel()[:80_000], []
    for g in (0, 0.05):
        table = reweight(mobius_table(sheared(e, g)), max_bias=2e-4, save=tmp_path / "w.json")
        np.testing.assert_allclose(mean_shear(table).g, [g, 0], atol=2.5e-4)
        noise.append(reweight(mobius_table(e), weighting=tmp_path / "w.json").meta["shape_noise"])
    assert noise[1] == pytest.approx(noise[0], rel=2e-3)


@pytest.mark.slow
def test_noise_in_the_responses_is_not_fitted():
    """Gaussian shapes, so there is nothing to gain, and each true response is 1."""
    rng, ratios, gains = np.random.default_rng(0), [], []
    for _ in range(12):
        table = mobius(1500)
        table["e1"], table["e2"] = rng.normal(0, 0.2, (2, len(table)))
        for name, mean in zip(COLUMNS[2:], (1, 0, 0, 1), strict=True):
            table[name] = rng.normal(mean, 5, len(table))
        table["z"] = rng.normal(size=len(table))
        found = reweight(table, on="z")
        gains.append(found.meta["n_eff_gain"])
        # By Stein's lemma, this is the true response of the new shape.
        true = np.mean(found["e1"] * table["e1"] + found["e2"] * table["e2"]) / 0.2**2
        ratios.append(np.mean(found["de1_dg1"] + found["de2_dg2"]) - true)
    assert abs(np.mean(ratios)) < 3.5 * np.std(ratios) / 12**0.5 and np.mean(gains) < 1.05


@pytest.mark.slow
def test_the_hierarchy_climbs_to_the_bound():
    table, weight = gaussian_marginal(100_000)
    bound = np.mean(weight**2 * (table["e1"] ** 2 + table["e2"] ** 2) / 2) ** -0.5

    def excess(method, **options):
        return reweight(table, method, "flux", **options).meta["shape_noise"] / bound - 1

    iv, jacobian, flux, full = map(excess, ("iv", "jacobian", "flux", "full"))
    assert iv > jacobian > flux > full + 0.005 and abs(full) < 0.008
    assert excess("basis") == pytest.approx(full, abs=0.003)
    assert excess("iv", variance="power") == pytest.approx(iv, abs=0.001)
    assert excess("flux", as_printed=True) > flux + 0.005


@pytest.mark.parametrize(
    ("method", "as_printed", "term"),
    [("iv", False, None), ("jacobian", True, -0.5), ("flux", True, 0), ("flux", False, 1)],
)
def test_the_closed_forms_are_the_formulae(method, as_printed, term):
    table, _ = gaussian_marginal(200_000)
    x = np.log(table["flux"])
    expected = (0.25 + 0.15 * np.tanh(x)) / (0.04 * np.exp(0.5 * x))
    if term is not None:
        # With K = -1.4 flux: flux (ln P)' = -x - 1, flux (ln V)' = 0.5, and K' = -1.4.
        expected += 1.4 * (-x - 1 + 0.5 * term + (not as_printed))
    found, middle = reweight(table, method, as_printed=as_printed)["e1"] / table["e1"], abs(x) < 1.5
    ratio = found[middle] / expected[middle]
    assert ratio.std() < 0.035 * ratio.mean()


@pytest.mark.parametrize("method", ["iv", "jacobian", "flux", "full", "basis", "rdsm"])
def test_a_saved_weighting_gives_responses_that_are_finite_differences(
    method, tmp_path, quick_rdsm
):
    def table(count, g=0.0):
        found = gaussian_marginal(count, g)[0]
        found["z"] = np.random.default_rng(1).random(count)
        return found

    path, on = tmp_path / "w.json", ["flux", "z"] if method in ("basis", "rdsm") else ["flux"]
    reweight(table(3000), method, on, save=path)
    found = reweight(table(50), weighting=path)
    for j, step in ((1, 1e-5), (2, 1e-5j)):
        plus, minus = (reweight(table(50, g), weighting=path) for g in (step, -step))
        for name in ("e1", "e2"):
            change = (plus[name] - minus[name]) / 2e-5
            np.testing.assert_allclose(found[f"d{name}_dg{j}"], change, atol=1e-5)


def test_a_format_1_weighting_still_means_what_it_meant():
    folder = pathlib.Path(__file__).parent / "format-1"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        found = reweight(gaussian_marginal(3)[0], weighting=folder / f"{name}.json")
        np.testing.assert_allclose([found["e1"], found["de1_dg1"]], expected, atol=1e-6)


def test_a_column_without_a_response_is_announced():
    table = gaussian_marginal(2000)[0]
    del table["dflux_dg1", "dflux_dg2"]
    with pytest.warns(UserWarning, match="flux has no dflux_dg1.*Case 2"):
        full = reweight(table, "full", "flux")
    np.testing.assert_allclose(full["e1"], reweight(table, "iv", "flux")["e1"])


@pytest.mark.parametrize("method", ["iv", "full", "basis", "rdsm"])
@pytest.mark.parametrize("values", [[0, 1], [1, 2, 3, 4], [0] * 99 + [1], [1e-30, 2e-30, 1e-20]])
def test_a_column_of_few_values_will_do(method, values, quick_rdsm):
    table = mobius(600)
    table["bin"] = np.resize(values, 600)
    assert 0.1 < reweight(table, method, "bin").meta["shape_noise"] < 0.3


def test_every_row_and_column_is_kept():
    table = mobius(1000)
    table.rename_column("e1", "E1")
    table["flags"], table["name"], table["ra"] = np.arange(1000) % 10 == 0, "galaxy", 1.0
    table["ra"].unit, table["e2"][1], table.meta["survey"] = "deg", -9999, "mock"
    before = table.copy()
    once = reweight(table)
    assert all(table == before) and table.meta == before.meta
    assert all(once["E1_old"] == table["E1"]) and all(once["de1_old_dg2"] == table["de1_dg2"])
    assert (once["ra"].unit, once["name"][5], once.meta["survey"]) == ("deg", "galaxy", "mock")
    assert list(np.flatnonzero(np.isnan(once["e1"]))) == [0, 1, *range(10, 1000, 10)]
    old = mean_shear(once, columns={"e1": "e1_old", "e2": "e2_old"})
    np.testing.assert_allclose(old.g, mean_shear(table).g)
    twice = reweight(once)
    np.testing.assert_array_equal(twice["e1_old2"], once["e1"])


@pytest.mark.slow
def test_weights_and_their_response_carry_through(ring):
    e = sheared(ring.reshape(4, -1).T.ravel()[:100_000], 0.005)
    table = mobius_table(e)
    table["wsel"] = np.exp(-5 * abs(e) ** 2)
    table["dwsel_dg1"], table["dwsel_dg2"] = -10 * table["wsel"] * (1 - abs(e) ** 2) * pairs(e).T
    weighted = mean_shear(reweight(table, max_bias=math.inf))
    assert weighted.g[0] == pytest.approx(0.005, rel=1e-3)
    assert weighted.shape_noise == pytest.approx(
        reweight(table, weight=None, max_bias=math.inf).meta["shape_noise"], rel=3e-3
    )


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"method": "best"}, {}, "method is 'best'"),
        ({"method": "iv"}, {}, "iv weights by one column"),
        ({"on": "flx"}, {"flux": 1.0}, "no column 'flx'; it has 'flux'"),
        ({"on": "flux"}, {"flux": 1.0}, "flux is 1 in every row"),
        ({"on": "e1"}, {}, "e1 is a shape"),
        ({"sigma": 0.3}, {}, "sigma has no effect on basis"),
        ({}, {"flags": np.arange(500) >= 20}, "20 usable rows are too few"),
        ({}, {"de2_dg2": -1.0}, "give them one sign"),
        ({"weighting": __file__}, {}, "not a weighting"),
        ({"weighting": "w.json", "method": "iv"}, {}, "not fitted again"),
    ],
)
def test_bad_input_is_named(options, changes, message):
    table = mobius(500)
    for name, value in changes.items():
        table[name] = value
    with pytest.raises(ValueError, match=message):
        reweight(table, **options)


def test_a_weighting_that_does_not_suit_is_named(tmp_path):
    table, path = gaussian_marginal(1000)[0], tmp_path / "w.json"
    reweight(table, on="flux", save=path)
    table["flux"] *= 1000
    with pytest.warns(UserWarning, match="median of flux"):
        reweight(table, weighting=path)
    with pytest.raises(ValueError, match="response of flux"):
        reweight(table[[*COLUMNS, "flux"]], weighting=path)
    for changes, message in (
        ({"format": 2}, "upgrade"),
        ({"format": 1, "medians": [1]}, "damaged"),
    ):
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))
        with pytest.raises(ValueError, match=message):
            reweight(table, weighting=path)
