"""Any function of the columns as a selection, and bins."""

import json
import warnings

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from catalogs import (
    SHEAR,
    SIDES,
    detections,
    ellipses,
    metacalibrated,
    mobius_table,
    share_left,
    sheared,
)
from examples import run_examples

from shearscore import mean_shear, reweight
from shearscore.catalog import chunks
from shearscore.catalog.frames import to_sky
from shearscore.cli import main
from shearscore.errors import InputWarning

pytestmark = pytest.mark.filterwarnings("ignore:Keyword name")


def galaxies(count, g=SHEAR):
    """Rings of eight. An ellipse of unit area has the mean r^2 (1 + |e|^2) / (1 - |e|^2)."""
    rng = np.random.default_rng(0)
    turns = np.exp(2j * np.pi * np.arange(8) / 8)
    e = sheared(np.outer(0.7 * ellipses(count, rng), turns).ravel(), g)
    table, area = mobius_table(e), np.repeat(rng.lognormal(0, 0.3, count), 8)
    table["size"] = area * (1 + abs(e) ** 2) / (1 - abs(e) ** 2)
    slope = 4 * area * e / (1 - abs(e) ** 2)
    table["dsize_dg1"], table["dsize_dg2"], table["z"] = slope.real, slope.imag, area
    return table


def bias(shear):
    return abs(complex(*shear.g) / SHEAR - 1)


def large(c):
    return c["size"] > 0.9


def test_a_cut_leaves_the_shear_unbiased():
    table = galaxies(15_000)
    shear = mean_shear(table, select=large)
    assert bias(shear) < 5e-3 and bias(mean_shear(table[large(table)])) > 0.05
    assert (shear.n, shear.n_cut) == (large(table).sum(), (~large(table)).sum())


def smooth(c):
    """Of a spin-0 column and of the shape, whose stored response is not its derivative."""
    return np.exp(-4 * (c["e1"] ** 2 + c["e2"] ** 2)) * c["flux"] / (10 + c["flux"])


@pytest.mark.parametrize("reweighted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_response_is_that_of_the_thinned_sum_on_each_side(reweighted, tmp_path):
    if reweighted:
        reweight(detections(600), "iv", "flux", save=tmp_path / "w.json")

    def catalog(g):
        table = detections(200, g)
        return reweight(table, weighting=tmp_path / "w.json") if reweighted else table

    def select(c, side=""):
        old = "_old" * reweighted + side
        return smooth({"e1": c["e1" + old], "e2": c["e2" + old], "flux": c["flux" + side]})

    def total(g):
        table = catalog(g)
        parts = (select(table, s) * share_left(table, g, s) * table["e1" + s] for s in SIDES)
        return sum(parts).sum()

    table = catalog(0j)
    weight = sum(select(table, side) for side in SIDES).sum()
    expected = [(total(step) - total(-step)) / 2e-6 / weight for step in (1e-6 + 0j, 1e-6j)]
    found = mean_shear(table, select=select).response[0]
    np.testing.assert_allclose(found, expected, atol=3e-3 * expected[0])


def test_chunks_and_frames_do_not_matter(monkeypatch):
    table = detections(300)
    expected = mean_shear(table, select=smooth)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 170)
    np.testing.assert_allclose(mean_shear(table, select=smooth).cov, expected.cov)
    to_sky(table, np.array([[[1.0, -1], [1, 1]]]), ("flux",))
    turned = mean_shear(table, select=smooth).g
    assert complex(*turned) == pytest.approx(1j * complex(*expected.g))


def test_a_selected_blend_counts_once_in_the_error():
    table = detections(300)
    single, double = (
        mean_shear(each, select=lambda c: c["flux"] > 12)
        for each in (table, table[[*range(300)] * 2])
    )
    np.testing.assert_allclose(double.cov, single.cov)


def test_metacalibration_is_cut_on_its_own_sheared_columns():
    """The cut shares its edge with the flags, where a product rule would count rows twice."""
    table = metacalibrated(2000)
    flagged = mean_shear(table)
    again = mean_shear(table, select=lambda c: np.hypot(c["e1"], c["e2"]) <= 0.45)
    np.testing.assert_allclose(again.response, flagged.response)
    for suffix in ("", "_1p", "_1m", "_2p", "_2m"):
        table["flags_select" + suffix] |= table["snr" + suffix] < 25
    expected = mean_shear(table).g
    found = mean_shear(metacalibrated(2000), select=lambda c: c["SNR"] >= 25).g
    np.testing.assert_allclose(found, expected)


def test_only_a_column_with_no_response_gets_a_note():
    table = galaxies(50)
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        mean_shear(table, select=large)
    with pytest.warns(InputWarning, match="takes 'z' as independent of shear"):
        shear = mean_shear(table, select=lambda c: c["z"] > 1)
    np.testing.assert_allclose(shear.g, mean_shear(table[table["z"] > 1]).g)
    with pytest.warns(InputWarning, match="'z'.* as independent of shear"):
        mean_shear(table, select=lambda c: c.as_array()["z"] > 1)


def test_the_function_sees_only_usable_rows_and_cannot_change_them():
    table = galaxies(50)
    table["flags"] = np.arange(400) % 5 == 0
    table["size"][table["flags"]] = np.nan
    expected, before = mean_shear(table, select=large).g, table.copy()

    def careless(c):
        assert np.isfinite(c["size"]).all()
        c["z"] *= 2
        c["size"] -= 0.9
        c["mine"] = c["size"] > 0
        return list(c["mine"])

    np.testing.assert_allclose(mean_shear(table, select=careless).g, expected)
    np.testing.assert_array_equal(table["z"], before["z"])


def test_nan_is_a_cut_with_a_response():
    table = galaxies(100)
    expected = mean_shear(table, select=large)
    for select in (
        lambda c: 1 + 0 * np.sqrt(c["size"] - 0.9),
        lambda c: MaskedColumn(np.ones(len(c)), mask=~large(c)),
    ):
        with pytest.warns(InputWarning, match=f"NaN or missing for {expected.n_cut} rows"):
            np.testing.assert_allclose(mean_shear(table, select=select).g, expected.g)


def test_a_failed_value_or_response_does_not_move():
    table = galaxies(50)
    table["size"][:8], table["dsize_dg1"][8:16] = -99, np.nan
    with pytest.warns(InputWarning, match="size is taken as independent of shear in 8 rows"):
        shear = mean_shear(table, select=lambda c: (c["size"] != -99) & np.isfinite(c["size"]))
    np.testing.assert_allclose(shear.response, mean_shear(table[8:]).response)


def test_a_value_that_is_marked_as_bad_is_so_on_both_sides():
    table = detections(40)
    table["flux"][:3] = -99
    assert mean_shear(table, select=lambda c: c["flux"] > 0).n_cut == 3
    table["flux"] *= 2
    with pytest.warns(InputWarning, match="if the selection uses flux.*not the mean"):
        mean_shear(table, select=lambda c: [row["flux"] > 0 for row in c])


def test_a_function_of_all_rows_gets_a_note():
    with pytest.warns(InputWarning, match="another value when it is called again"):
        mean_shear(galaxies(100), select=lambda c: c["size"] / c["size"].max())


@pytest.mark.parametrize(
    ("select", "message"),
    [
        (np.ones(40, bool), "select is a ndarray; give a function"),
        (lambda c: True, r"shape \(\) for a table of 40 rows"),
        (lambda c: np.ones(39), r"shape \(39,\)"),
        (lambda c: None, "returns a NoneType"),
        (lambda c: c[c["flux"] > 0], "return True or False"),
        (lambda c: np.where(c["flux"] > 0), "returns a tuple"),
        (lambda c: -c["flux"], "gives -.* for row 0"),
        (lambda c: c["flux"] / 0, "gives inf for row 0"),
        (lambda c: c["flux"] < 0, "none of the 40 usable rows passes"),
        (lambda c: c["flx"] > 0, "no column 'flx'; it has 'flux'"),
        (lambda c: c["flux_plus"] > 0, "one side or sheared copy of flux"),
        (lambda c: c["snr"] > 0, "snr is not the mean of snr_plus and snr_minus"),
    ],
)
def test_a_bad_selection_is_named(select, message):
    table = detections(40)
    table["snr"] *= 2
    with pytest.raises(ValueError, match=message):
        mean_shear(table, select=select)


@pytest.fixture
def shear_of(tmp_path, capsys):
    detections(600).write(tmp_path / "a.hdf5", serialize_meta=True, path="rows")

    def run(*arguments):
        main(["shear", f"{tmp_path}/a.hdf5", *arguments])
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in arguments else printed

    return run


@pytest.mark.slow
def test_where_and_bins_are_selections(shear_of):
    found = shear_of(
        *("--where", "snr > 3", "--where=x < 800 or y < 9", "--json"),
        *("--bins", "-2.5*log10(flux)", "-inf", "-3", "-2e0", "9", "10"),
    )
    ranges = [(-np.inf, np.inf), (-np.inf, -3), (-3, -2), (-2, 9)]
    for each, (low, high) in zip([found, *found["bins"][:3]], ranges, strict=True):

        def select(c, low=low, high=high):
            magnitude, place = -2.5 * np.log10(c["flux"]), (c["x"] < 800) | (c["y"] < 9)
            return (c["snr"] > 3) & place & (magnitude >= low) & (magnitude < high)

        expected = mean_shear(detections(600), select=select)
        assert (each["g1"], each["n_eff"]) == pytest.approx((expected.g[0], expected.n_eff))
        assert each["n"] == expected.n
    assert found["bins"][3] == {"low": 9, "high": 10, "n": 0}


def test_bins_may_have_equal_counts(shear_of, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 250)
    assert [each["n"] for each in shear_of("--bins", "flux", "4", "--json")["bins"]] == [150] * 4
    lines = shear_of("--bins", "x", "0,450,900", "--where", "flux > 0").splitlines()
    assert "0 cut" in lines[3] and lines[-1].split()[:2] == ["450", "900"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["2", "1"], "rising order"),
        (["1", "nan"], "rising order"),
        (["0"], "give from 1 to 100"),
        (["1000000000"], "give from 1 to 100"),
        (["0.5"], "give a number of bins, or two or more edges"),
        (["/", "snr"], "quote an expression"),
    ],
)
def test_bad_bins_are_named(shear_of, words, message):
    with pytest.raises(SystemExit, match=message):
        shear_of("--bins", "flux", *words)


def test_a_vector_column_moves_by_its_own_response():
    table = galaxies(50)
    stacked = Table(table, copy=True)
    for name in ("size", "dsize_dg1", "dsize_dg2"):
        stacked[name] = np.stack([0 * table[name], table[name]], 1)
    found = mean_shear(stacked, select=lambda c: c["size"][:, 1] > 0.9)
    np.testing.assert_allclose(found.g, mean_shear(table, select=large).g)


@pytest.mark.slow
def test_the_examples_of_the_docs_run(tmp_path, monkeypatch):
    pytest.importorskip("treecorr")
    sacc = pytest.importorskip("sacc")
    monkeypatch.chdir(tmp_path)
    table = detections(400)
    for name in [each for each in table.colnames if "flux" in each]:
        table[name.replace("flux", "size")] = table[name] / 100
        table[name.replace("flux", "flux_i")] = table[name]
        table[name.replace("flux", "flux_r")] = table[name] * table["x"] / 900
    table["ra"], table["dec"], table.meta["frame"] = table["x"] / 9e3, table["y"] / 9e3, "sky"
    table["ra"] += 150
    table.write("catalog.fits")
    table["z_spec"] = 0.5
    table["ra", "dec", "z_spec"].write("spectra.fits")
    assert 0 < run_examples("docs/selections.md")["near"].n < 400
    assert np.isfinite(run_examples("docs/two-point.md")["tangential"][-1])
    assert len(sacc.Sacc.load_fits("xi.sacc").tracers) == 3
