"""Catalogues of detections: rows that shear thins, and blends whose rows are not independent."""

import json
import math

import numpy as np
import pytest
from astropy.table import Table, vstack
from catalogs import (
    SIDES,
    detections,
    ellipses,
    gaussian_marginal,
    mobius,
    mobius_table,
    pairs,
    share_left,
    thinned,
)

from shearscore import mean_shear, read_catalog, reweight
from shearscore.catalog import chunks
from shearscore.catalog.frames import to_sky
from shearscore.cli import main
from shearscore.errors import InputWarning
from shearscore.infer.weighting import rdsm

pytestmark = pytest.mark.filterwarnings("ignore:Keyword name")

THINNING = ("thinning_g1", "thinning_g2")


def doubled(table, copies=2):
    """Each row again in its own blend, and all in any order."""
    rows = np.random.default_rng(1).permutation(len(table) * copies) % len(table)
    table = table[rows]
    table["x"] += np.arange(len(table))
    table.meta["n_sources"] = len(table)
    return table


@pytest.mark.parametrize("method", ["basis", "full", pytest.param("rdsm", marks=pytest.mark.slow)])
def test_responses_are_finite_differences_of_the_thinned_sum(method, tmp_path, monkeypatch):
    monkeypatch.setattr(rdsm, "STEPS", 20)
    reweight(detections(2000), method, "flux", save=tmp_path / "w.json")

    def weighted(g):
        """Twice, since the first must leave the thinning columns valid for the second."""
        once = reweight(detections(60, g), weighting=tmp_path / "w.json")
        return reweight(once, weighting=tmp_path / "w.json")

    def counted(table, g, name):
        return sum(share_left(table, g, side) * table[name + side] for side in SIDES) / 2

    found = weighted(0j)
    for j, step in ((1, 1e-6 + 0j), (2, 1e-6j)):
        plus, minus = weighted(step), weighted(-step)
        for name in ("e1", "e2"):
            change = (counted(plus, step, name) - counted(minus, -step, name)) / 2e-6
            np.testing.assert_allclose(found[f"d{name}_dg{j}"], change, atol=1e-5)
    assert np.abs(found["e1"] * found["thinning_g1"]).mean() > 0.02


def test_a_cut_on_snr_has_the_response_of_the_thinned_sum(tmp_path):
    def total(g):
        table, found = detections(500, g), 0
        for side in SIDES:
            t = np.clip((table["snr" + side] - 0.8 * 12) / (0.4 * 12), 0, 1)
            found += (t * t * (3 - 2 * t) * share_left(table, g, side) * table["e1" + side]).sum()
        return found / 2

    detections(500).write(tmp_path / "a.fits")
    main(["export", f"{tmp_path}/a.fits", "--min-snr=12", f"-o{tmp_path}/b.fits"])
    shear, exported = mean_shear(detections(500), min_snr=12), Table.read(tmp_path / "b.fits")
    changes = [(total(step) - total(-step)) / 2e-6 for step in (1e-6 + 0j, 1e-6j)]
    np.testing.assert_allclose(shear.response[0] * exported["w"].sum(), changes, atol=1e-5)
    assert np.average(exported["g1"], weights=exported["w"]) == pytest.approx(shear.g[0])


def test_the_bias_forecast_allows_for_thinning(tmp_path):
    """Shapes move in straight lines here, so the forecast leaves nothing out."""

    def table(e, g=0j):
        found, kept = mobius_table(0 * e), 1 - 8 * (e * g.conjugate()).real
        found["e1"], found["e2"] = pairs(e + g).T
        # The rate is relative to the share that is left, which is linear in g.
        return thinned(found, 8 * e / kept), kept

    e = ellipses(8000, np.random.default_rng(2))
    e = np.stack([e, -e, 1j * e, -1j * e], 1).ravel()
    reweight(table(e)[0], max_bias=math.inf, save=tmp_path / "w.json")
    forecast = reweight(table(e)[0], weighting=tmp_path / "w.json").meta["m_forecast"]
    sky, sky["kept"] = table(e, 0.02 + 0j)
    before, after = (
        mean_shear(each, weight="kept").g[0] / 0.02 - 1
        for each in (sky, reweight(sky, weighting=tmp_path / "w.json"))
    )
    assert after - before == pytest.approx(forecast, rel=0.05)


@pytest.mark.parametrize("method", ["basis", "iv", pytest.param("rdsm", marks=pytest.mark.slow)])
def test_the_fit_follows_the_score_of_the_thinned_rows(method, monkeypatch):
    """Thinning at the rate k e takes k from the score's weight: here 0.8 of it, if bright."""
    monkeypatch.setattr(rdsm, "STEPS", 200)
    table = gaussian_marginal(20_000)[0]
    bright = np.asarray(table["flux"] > 1)
    table["e1"], table["e2"] = np.random.default_rng(3).normal(0, 0.2, (2, len(table)))
    table["de1_dg1"] = table["de2_dg2"] = 1.0
    del table["dflux_dg1", "dflux_dg2"]
    thinned(table, 0.8 / 0.2**2 * bright * (table["e1"] + 1j * table["e2"]).data)
    weight = reweight(table, method, "flux")["e1"] / table["e1"]
    ratio = np.median(weight[table["flux"] > 2]) / np.median(weight[table["flux"] < 0.5])
    assert ratio == pytest.approx(0.2, abs=0.1)


@pytest.mark.parametrize("stride", [1, 2**20, 2**50])
def test_a_blend_counts_once_in_the_error(stride, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 170)
    table = detections(400)
    table["blend"] *= stride
    single, triple = mean_shear(table), mean_shear(doubled(table, 3))
    del table["blend"]
    for shear in (single, triple):
        np.testing.assert_allclose(shear.cov, mean_shear(table).cov)
        assert shear.n_eff == pytest.approx(0.26**2 / 40 / (np.trace(shear.cov) / 2))
    assert triple.n == 1200


def test_the_rows_of_a_blend_share_a_fit_and_count_once_in_the_gain(tmp_path):
    table = detections(1500)
    fitted = reweight(doubled(table), "iv", "flux", save=tmp_path / "w.json")
    single, double = (reweight(t, weighting=tmp_path / "w.json") for t in (table, doubled(table)))
    first, second = np.sort(fitted, order="blend")["e1"].reshape(-1, 2).T
    np.testing.assert_allclose(first, second)
    for name in ("n_eff_gain", "n_eff_gain_err"):
        assert double.meta[name] == pytest.approx(single.meta[name])
    assert double.meta["shape_noise_old"] == pytest.approx(2**0.5 * single.meta["shape_noise_old"])


def test_another_catalogues_blend_and_area_are_not_ours():
    table = mobius(200)
    expected = mean_shear(table)
    table["blend"], table.meta = np.arange(200) % 2, {"shearscore_format": 1, "area": 3.0}
    np.testing.assert_array_equal(mean_shear(table).cov, expected.cov)
    assert mean_shear(table).n_eff is None


def test_a_stack_has_no_n_eff_and_needs_enough_blends():
    with pytest.warns(InputWarning, match="no n_eff.*200 rows.*that of 100"):
        assert mean_shear(vstack([detections(100)] * 2)).n_eff is None
    table = detections(1000)
    table["blend"] = 0
    with pytest.warns(InputWarning, match="fall in about 1 blends"):
        assert np.isnan(mean_shear(table).cov).all()
    with pytest.raises(ValueError, match="blend has too few values"):
        reweight(table)


def test_a_small_field_has_no_sure_error():
    with pytest.warns(InputWarning, match="20 rows fall in about 10 blends.*use a larger area"):
        assert mean_shear(doubled(detections(10))).n_blends == 10


def test_a_basis_that_does_harm_is_not_told_to_be_one(tmp_path):
    table = detections(600)
    table["junk"] = np.random.default_rng(1).random(600)
    steep = table.copy()
    for name in ("e1", "e2"):
        for side in ("", *SIDES):
            steep[name + side] *= np.exp(3 * table["junk"])
    reweight(steep, on="junk", save=tmp_path / "w.json")
    with pytest.warns(InputWarning, match="raises the shape noise.*fit to more rows"):
        reweight(table, weighting=tmp_path / "w.json")


@pytest.mark.parametrize("suffix", ["fits", "parquet", "hdf5", "ecsv"])
def test_n_eff_is_printed_and_survives_reweighting(suffix, tmp_path, capsys):
    table, output = detections(600), f"{tmp_path}/b.{suffix}"
    table.write(tmp_path / "a.fits")
    main(["shear", f"{tmp_path}/a.fits"])
    printed = capsys.readouterr().out
    assert f"n_eff = {mean_shear(table).n_eff:.2f} per" in printed and "shape noise" not in printed
    main(["reweight", f"{tmp_path}/a.fits", "--method=iv", "--json", "-o", output])
    gain = json.loads(capsys.readouterr().out)["n_eff_gain"]
    main(["shear", output, "--json"])
    n_eff = json.loads(capsys.readouterr().out)["n_eff"]
    assert n_eff == pytest.approx(gain * mean_shear(table).n_eff)
    np.testing.assert_array_equal(read_catalog(output)["thinning_g1"], table["thinning_g1"])


@pytest.mark.parametrize("flip", [1, -1])
def test_the_sky_frame_turns_the_thinning_and_any_flux(flip):
    """Axes turned by an angle multiply each spin-2 quantity by exp(2i angle)."""
    table, angle = detections(20), 0.4
    table["flux_r"], table["dflux_r_dg1"], table["dflux_r_dg2"] = 5.0, table["e2"], table["e1"]
    before = table.copy()
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    to_sky(table, 0.2 * (np.diag([1, flip]) @ turn)[None], ("flux", "flux_r"))
    sided = [(a + side, b + side) for a, b in (THINNING, ("e1", "e2")) for side in ("", *SIDES)]
    for first, second in (*sided, ("dflux_r_dg1", "dflux_r_dg2")):
        expected = np.exp(2j * angle) * (before[first] + 1j * before[second])
        np.testing.assert_allclose(table[first] + 1j * flip * table[second], expected, atol=1e-12)
