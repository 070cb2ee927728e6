"""Exports of surveys whose response varies, read by TreeCorr and as TXPipe reads them."""

import h5py
import numpy as np
import pytest
from astropy.table import Table
from catalogs import COLUMNS, detections, pairs, sheared

from shearscore import export, mean_shear
from shearscore.catalog import chunks
from shearscore.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Keyword name")

SHEAR = 0.03


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def survey(level, count=4000, scatter=0.5):
    """Noisy responses about ``level(x, y)``, and shapes with a tangential shear about (0, 0)."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1, 1, (2, count))
    response = level(x, y) * rng.normal(1, scatter, count)
    e = response * -SHEAR * np.exp(2j * np.arctan2(y, x))
    names = ("x", "y", "e1", "e2", "de1_dg1", "de2_dg2")
    return Table([x, y, e.real, e.imag, response, response], names=names)


def exported(table, *options, name="out.fits"):
    table.write("in.fits", overwrite=True)
    main(["export", "in.fits", "-o", name, *options])
    return Table.read(name) if name.endswith("fits") else h5py.File(name)


def test_an_even_survey_keeps_one_response_and_weights_of_one():
    table = survey(lambda x, y: 0.4)
    found = exported(table)
    assert found.colnames[:5] == ["x", "y", "g1", "g2", "w"]
    np.testing.assert_array_equal(found["w"], 1)
    np.testing.assert_allclose(found["g1"], table["e1"] / table["de1_dg1"].mean())


def test_treecorr_finds_the_shear_where_the_response_varies(capsys, monkeypatch):
    """The annulus holds more of the deep part than the survey does."""
    treecorr = pytest.importorskip("treecorr")
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 7000)
    table = survey(lambda x, y: np.where(x < 0.4, 1, 0.4), 20_000, 0.2)
    exported(table)
    sources = eval(capsys.readouterr().out.splitlines()[-1], {"treecorr": treecorr})
    bins = {"min_sep": 0.05, "max_sep": 0.6, "nbins": 1, "brute": True}
    ng, nk = treecorr.NGCorrelation(**bins), treecorr.NKCorrelation(**bins)
    for each in (ng, nk):
        each.process(treecorr.Catalog(x=[0], y=[0]), sources)
    assert ng.xi[0] == pytest.approx(SHEAR, rel=0.01)
    assert ng.xi[0] / nk.xi[0] == pytest.approx(SHEAR, rel=1e-5)
    inside = np.hypot(table["x"], table["y"]) < 0.6
    assert table["de1_dg1"][inside].mean() > 1.1 * table["de1_dg1"].mean()


def test_k_corrects_shear_shear_on_scales_below_the_regions(capsys):
    treecorr = pytest.importorskip("treecorr")
    table = survey(lambda x, y: 1 + 0.5 * np.sin(30 * x) * np.sin(30 * y), scatter=0.1)
    table["e1"], table["e2"] = SHEAR * table["de1_dg1"], 0.0
    exported(table)
    sources = eval(capsys.readouterr().out.splitlines()[-1], {"treecorr": treecorr})
    bins = {"min_sep": 0.005, "max_sep": 0.03, "nbins": 1, "bin_slop": 0, "angle_slop": 0}
    gg, kk = treecorr.GGCorrelation(**bins), treecorr.KKCorrelation(**bins)
    for each in (gg, kk):
        each.process(sources)
    assert gg.xip[0] / kk.xi[0] == pytest.approx(SHEAR**2, rel=1e-3) and kk.xi[0] > 1.03


def distortions(g):
    """A ring of 16 ellipses under each shear. Their distortion is not linear in it."""
    e = sheared(0.3 * np.exp(2j * np.pi * np.arange(16) / 16), np.reshape(g, (-1, 1))).ravel()

    def shape(step):
        seen = sheared(e, step)
        return pairs(2 * seen / (1 + abs(seen) ** 2))

    response = np.stack([(shape(step) - shape(-step)) / 2e-6 for step in (1e-6, 1e-6j)], -1)
    return Table([*shape(0).T, *response.reshape(-1, 4).T], names=COLUMNS)


def test_a_tangential_shear_has_the_cubic_term_that_the_docs_give(capsys):
    treecorr = pytest.importorskip("treecorr")
    g, places = 0.03, np.exp(2j * np.pi * np.arange(12) / 12)
    cubic = (mean_shear(distortions(g)).g[0] / g - 1) / g**2
    table = distortions(-g * places**2)
    table["x"], table["y"] = pairs(places.repeat(16)).T
    exported(table)
    sources = eval(capsys.readouterr().out.splitlines()[-1], {"treecorr": treecorr})
    bins = {"min_sep": 0.5, "max_sep": 2, "nbins": 1, "brute": True}
    ng, nk = treecorr.NGCorrelation(**bins), treecorr.NKCorrelation(**bins)
    for each in (ng, nk):
        each.process(treecorr.Catalog(x=[0], y=[0]), sources)
    assert cubic > 1.5
    assert (ng.xi[0] / nk.xi[0] / g - 1) / g**2 == pytest.approx((cubic - 1) / 2, rel=0.01)


@pytest.mark.parametrize(
    "level",
    [
        lambda x, y: 1 + 0.5 * np.sign(x * y),
        lambda x, y: 1 + 0.5 * np.sin(3 * x + 2 * y),
    ],
    ids=["a chequerboard", "a wave"],
)
def test_the_weights_follow_the_response(level):
    found = exported(survey(level, 10_000))
    assert np.std(found["w"] - level(found["x"], found["y"])) < 0.14


def test_no_weight_is_negative_where_nothing_responds():
    table = survey(lambda x, y: 1.0)
    table["de1_dg1"] = table["de2_dg2"] = table["de1_dg1"] - 1.05 * (table["x"] > 0.5)
    found = exported(table)
    assert found["w"].min() > 0
    np.testing.assert_allclose(found["w"] * found["k"] * table["de1_dg1"].mean(), table["de1_dg1"])


def test_a_cut_keeps_its_response():
    table = detections(500)
    shear = mean_shear(table, select=lambda c: c["flux"] > 12)
    found = exported(table, "--where", "flux > 12")
    assert len(found) == shear.n
    means = [np.average(found[name], weights=found["w"]) for name in ("g1", "g2", "k")]
    np.testing.assert_allclose(means, [*shear.g, 1])


def on_sky(count):
    table = detections(count)
    table["ra"], table["dec"], table.meta["frame"] = table["x"] / 900, table["y"] / 900, "sky"
    return table


@pytest.mark.slow
def test_txpipes_layout_has_a_calibrated_group_for_each_bin(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 200)
    table = on_sky(300)
    with exported(table, "--bins", "flux", "5", "12", "40", name="out.hdf5") as file:
        shear = file["shear"]
        assert shear.attrs["nbin_source"] == 2
        labels = [shear.attrs[f"bin_{i}"] for i in range(shear.attrs["nbin"])]
        for label, (low, high) in zip(labels, [(5, 12), (12, 40), (5, 40)], strict=True):
            group = shear[f"bin_{label}"]
            expected = mean_shear(table, select=lambda c: (c["flux"] >= low) & (c["flux"] < high))  # noqa: B023
            assert len(group["ra"]) == len(group["dec"]) == expected.n
            means = [np.average(group[g][:], weights=group["weight"][:]) for g in ("g1", "g2")]
            np.testing.assert_allclose(means, expected.g)
        assert shear["ra"].size == expected.n


def test_txpipe_gets_each_bins_noise_and_whole_identifiers():
    table = on_sky(300)
    table["id"], table["name"] = 2**60 + np.arange(300), "a galaxy"
    with exported(table, "--bins", "flux", "2", "--keep", "name", name="out.h5") as file:
        tracers, rows = file["tracers"], file["shear/bin_1"]
        assert tracers.attrs["area"] == 40 / 3600 and rows["name"][0] == b"a galaxy"
        assert np.isin(rows["id"][:], table["id"]).all() and len({*rows["id"][:]}) == len(
            rows["id"]
        )
        w, g = rows["weight"][:], rows["g1"][:] + 1j * rows["g2"][:]
        variance = np.sum(abs(w * (g - np.average(g, weights=w))) ** 2) / 2 / w.sum() ** 2
        assert tracers["sigma_e"][1] ** 2 / tracers["N_eff"][1] == pytest.approx(variance)


@pytest.mark.slow
def test_a_users_function_makes_the_same_bins_in_python_and_in_the_command(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 200)
    table = detections(500)
    table["id"] = 2**60 + np.arange(500)
    (tmp_path / "photoz.py").write_text("def redshift(c):\n    return 12 / c['flux']\n")
    flags = ("--function", "photoz.py:redshift", "--bins", "redshift", "0", "1", "3")
    written = exported(table, *flags, "--keep", "snr", "x")
    found = export(table, bins=(lambda c: 12 / c["flux"], [0, 1, 3]), keep="snr")
    assert found.colnames == written.colnames and found.colnames[-3:] == ["id", "snr", "bin"]
    for name in found.colnames:
        np.testing.assert_array_equal(found[name], written[name])
    np.testing.assert_array_equal(found["snr"], table["snr"][found["id"] - 2**60])
    near = found[found["bin"] == 0]
    expected = mean_shear(table, select=lambda c: c["flux"] > 12).g
    np.testing.assert_allclose(
        [np.average(near[g], weights=near["w"]) for g in ("g1", "g2")], expected
    )


def test_a_kept_column_cannot_replace_one_of_exports():
    table = detections(40)
    table["K"] = 20.0
    with pytest.raises(ValueError, match="K cannot be kept"):
        export(table, keep="K")
    with pytest.raises(ValueError, match="give a function of the table"):
        export(table, bins=[0, 1, 2])


@pytest.mark.slow
def test_treecorr_opens_it_as_txpipe_does(capsys):
    treecorr = pytest.importorskip("treecorr")
    exported(on_sky(100), name="out.h5").close()
    printed = eval(capsys.readouterr().out.splitlines()[-1], {"treecorr": treecorr})
    columns = {f"{name}_col": name for name in ("g1", "g2", "ra", "dec")}
    units = {"ra_units": "degree", "dec_units": "degree"}
    sources = treecorr.Catalog("out.h5", ext="/shear/bin_0", w_col="weight", **columns, **units)
    expected = exported(on_sky(100))["g2"]
    np.testing.assert_array_equal([sources.g2, printed.g2], [expected] * 2)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.hdf5", [], "TXPipe's layout needs ra and dec"),
        ("out.fits", ["--keep", "flx"], "no column 'flx'; it has 'flux'"),
        ("out.fits", ["--function", "absent.py:z"], "give a Python file that exists"),
        ("out.fits", ["--where", "flux < 0"], "none of the 40 usable rows passes 'flux < 0'"),
    ],
)
def test_what_cannot_be_exported_leaves_no_file(name, options, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        exported(detections(40), *options, name=name)
    assert [each.name for each in tmp_path.iterdir()] == ["in.fits"]
