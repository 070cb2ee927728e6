"""``shearscore correlate``, against sums over every pair, on catalogues with a known shear."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from scipy.special import jv

from shearscore.catalog import chunks
from shearscore.cli import main
from shearscore.simulate.fields.shear_field import ShearField

sacc = pytest.importorskip("sacc")
pytest.importorskip("treecorr")
pytestmark = pytest.mark.filterwarnings("ignore:Keyword name")

ELL = np.geomspace(300, 2e4, 30)
FIELD = ShearField.of(Table({"ell": ELL, "C_ell": 2e-3 / ELL**2}), 0)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def survey(count=1500, noise=0.0, side=20):
    """In a square of that many arcmin, whose response varies on all scales."""
    rng = np.random.default_rng(0)
    west, north = places = rng.uniform(-side / 2, side / 2, (2, count))
    z = rng.uniform(0, 2, count)
    g = z * FIELD.at(60 * places.T, z)
    response = np.where(west < 0, 1, 0.4) * (1 + 0.5 * np.sin(2 * north)) * rng.uniform(0, 1, count)
    e = response * (g + noise * (rng.standard_normal((count, 2)) @ [1, 1j]))
    columns = {"e1": e.real, "e2": e.imag, "de1_dg1": response, "de2_dg2": response, "redshift": z}
    columns |= {"ra": -west / 60 % 360, "dec": north / 60, "x": 300 * west, "y": 300 * north}
    return Table(columns, meta={"frame": "sky", "pixel_scale": 0.2})


def correlated(table, flags):
    table.write("in.fits", overwrite=True)
    main(["correlate", "in.fits", "-o", "xi.sacc", "--quiet", *flags.split()])
    return sacc.Sacc.load_fits("xi.sacc")


def over_every_pair(first, second, edges):
    places = [np.array(each["x"] + 1j * each["y"]) / 300 for each in (first, second)]
    a, b = (np.array(each["e1"] + 1j * each["e2"]) for each in (first, second))
    apart = places[0][:, None] - places[1]

    def binned(values):
        return np.histogram(abs(apart), edges, weights=values.real)[0]

    products = np.outer(a, b.conj()), np.outer(a, b) * np.exp(-4j * np.angle(apart))
    return np.array([*map(binned, products)]) / binned(
        np.outer(first["de1_dg1"], second["de1_dg1"])
    )


@pytest.mark.parametrize(
    ("frame", "exact"), [("sky", True), pytest.param("pixels", False, marks=pytest.mark.slow)]
)
def test_it_is_the_shapes_correlation_over_that_of_the_responses(frame, exact, monkeypatch):
    if exact:
        monkeypatch.setattr("shearscore.infer.two_point.pairs.SLOP", 1e-6)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 800)
    table = survey()
    table.meta["frame"] = frame
    flags = "--bins redshift 0 1 2 --theta 0.5 4 3 --patches 10 --redshift-column redshift"
    found, near = correlated(table, flags), table["redshift"] < 1
    assert list(found.tracers) == ["source_0", "source_1"] and found.covariance.dense.shape == (
        18,
        18,
    )
    assert np.average(found.tracers["source_1"].z, weights=found.tracers["source_1"].nz) > 1.4
    for i, j in ((0, 0), (0, 1), (1, 1)):
        rows = [table[near], table[~near]]
        expected = over_every_pair(rows[i], rows[j], [0.5, 1, 2, 4])
        for kind, values in zip(("plus", "minus"), expected, strict=True):
            theta, xi = found.get_theta_xi(f"galaxy_shear_xi_{kind}", f"source_{i}", f"source_{j}")
            np.testing.assert_allclose(xi, values, atol=(1e-4 if exact else 0.01) * expected.max())
            np.testing.assert_allclose(theta, [0.78, 1.55, 3.1], rtol=0.04)
    assert sorted(each.name for each in Path().iterdir()) == ["in.fits", "xi.png", "xi.sacc"]


@pytest.mark.slow
def test_the_jackknife_gives_the_noise_of_independent_shapes():
    """Most of these pairs join two patches, and a plain jackknife would count theirs double."""
    table = survey(2500)
    table["de1_dg1"] = table["de2_dg2"] = 1.0
    table["e1"], table["e2"] = np.random.default_rng(1).normal(0, 0.25, (2, len(table)))
    found = correlated(table, "--theta 1 6 10")
    expected = 2 * 0.25**4 / np.array(found.get_tag("npair"))
    assert np.mean(found.covariance.dense.diagonal() / expected) == pytest.approx(1, abs=0.2)


def test_the_filters_of_the_b_modes_pass_no_e_mode():
    from shearscore.infer.two_point.b_modes import filters

    edges = np.geomspace(1, 20, 301)
    phases = np.outer(np.geomspace(0.2, 5, 12), np.sqrt(edges[1:] * edges[:-1]))
    plus, minus = (
        jv(order, phases) @ each for order, each in zip((0, 4), filters(edges), strict=True)
    )
    assert abs(plus - minus).max() < 3e-3 * abs(plus + minus).max()


@pytest.mark.slow
@pytest.mark.parametrize("turn", [1, 1j], ids=["E", "B"])
def test_b_modes_raise_a_doubt(turn, capsys):
    table = survey(4000, 0.02, 30)
    e = turn * (table["e1"] + 1j * table["e2"])
    table["e1"], table["e2"] = e.real, e.imag
    found, printed = correlated(table, "--theta 0.5 4 4 --patches 30"), capsys.readouterr()
    assert "B modes: chi^2" in printed.out and "share of xi+ is unknown" in printed.out
    assert ("doubt: the shears have B modes" in printed.err) == (turn == 1j)
    assert any(key.startswith("doubt") for key in found.metadata) == (turn == 1j)


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [0, 1])
def test_both_estimates_find_what_the_psf_adds(wrong, capsys):
    table = survey(2000)
    pattern = 0.03 * np.exp(1j * np.array(table["x"]) / 1500)
    e = table["de1_dg1"] * (wrong * pattern + np.random.default_rng(1).normal(0, 0.003, len(table)))
    table["e1"], table["e2"] = e.real, e.imag
    table["psf_e1"], table["psf_e2"] = 2 * pattern.real, 2 * pattern.imag
    # With beta = 10, the stars of a Gaussian PSF of sigma 0.3" show 1 / 1.8 of the false shear.
    table["de1_dq1"] = table["de2_dq2"] = -10 * table["de1_dg1"]
    table["is_psf_star"], table["psf_fwhm"], table["snr"] = table["redshift"] < 0.4, 0.7064, 100
    residual = wrong * pattern / 1.8 + np.random.default_rng(2).normal(0, 0.002, len(table))
    table["star_e1_residual"], table["star_e2_residual"] = residual.real, residual.imag
    correlated(table, "--theta 0.5 4 3 --patches 16")
    printed = capsys.readouterr()
    assert printed.err.count("doubt: the PSF adds") == 2 * wrong
    added = [float(each) for each in re.findall(r"share of xi\+, by .*: (\S+)", printed.out)]
    assert added == pytest.approx([wrong * 0.03**2] * 2, rel=0.08, abs=1e-6)


def test_separations_without_pairs_are_left_out(capsys):
    found = correlated(survey(400), "--theta 1 1000 3")
    assert len(found) == 4 and "from 1 to 100 arcmin are kept" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--theta 5 1 3", "the largest separation"),
        ("--theta 1 5 2.5", "give a whole number"),
        ("--theta 100 500 2", "too few pairs at every separation"),
        ("--patches 2", "the number of patches"),
        ("--plot xi.jpeg2", "names no format"),
        ("--xy x y", "shapes are in the frame of the sky"),
    ],
)
def test_what_cannot_be_correlated_leaves_no_file(flags, message):
    with pytest.raises(SystemExit, match=message):
        correlated(survey(200), flags)
    assert [each.name for each in Path().iterdir()] == ["in.fits"]


def test_pixels_of_several_images_or_of_no_stated_scale_are_refused():
    table = survey(200)
    table.meta = {"frame": "pixels"}
    with pytest.raises(SystemExit, match="give --pixel-scale"):
        correlated(table, "")
    table["manifest_row"] = np.arange(200) // 100
    with pytest.raises(SystemExit, match="from the corner of each"):
        correlated(table, "--pixel-scale 0.2")
