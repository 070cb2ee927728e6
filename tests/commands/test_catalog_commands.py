import json
import subprocess
import sys

import coord
import galsim
import numpy as np
import pytest
from astropy.table import Table
from catalogs import gaussian_marginal, mobius

from shearscore import mean_shear, read_catalog, reweight
from shearscore.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = gaussian_marginal(2000, 0.03)[0]
    table["flags"] = np.arange(2000) < 5
    table["e1"][10] = -9999
    table.write("in.fits")
    return tmp_path


def test_shear(capsys):
    main(["shear", "in.fits", "--json", "--prior-sigma", "0.01"])
    printed, expected = capsys.readouterr(), mean_shear(Table.read("in.fits"))
    found = json.loads(printed.out)
    assert [found[key] for key in ("n", "n_flagged", "n_invalid")] == [1994, 5, 1]
    assert [found["g1"], found["g2_err"], found["shape_noise"]] == pytest.approx(
        [expected.g[0], expected.cov[1, 1] ** 0.5, expected.shape_noise]
    )
    assert found["posterior"]["g1"] == pytest.approx(expected.posterior(0.01).g[0])
    assert printed.err.startswith("note: 1 unflagged") and "-9999 in row 10" in printed.err
    main(["shear", "in.fits"])
    assert f"g1 = {expected.g[0]:+.6f}" in capsys.readouterr().out


@pytest.mark.parametrize("suffix", ["fits", "parquet", "h5", "ecsv", "csv"])
def test_reweight_then_shear(capsys, suffix):
    main(["reweight", "in.fits", "--on", "FLUX", "-o", f"out.{suffix}"])
    expected = reweight(Table.read("in.fits"), on="flux")
    assert f"-> {expected.meta['shape_noise']:.4f}" in capsys.readouterr().out
    assert read_catalog(f"out.{suffix}").colnames == expected.colnames
    main(["shear", f"out.{suffix}", "--json"])
    assert json.loads(capsys.readouterr().out)["g1"] == pytest.approx(mean_shear(expected).g[0])


def test_the_limit_on_the_bias_can_be_lifted(capsys):
    mobius(5000).write("ellipses.fits")
    forecasts = []
    for option in ([], ["--max-bias", "none"]):
        main(["reweight", "ellipses.fits", "-o", "out.fits", "--json", *option])
        forecasts.append(json.loads(capsys.readouterr().out)["m_forecast"])
    assert forecasts[0] < 1.7e-3 < 2.5e-3 < forecasts[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("reweight in.fits -o ./in.fits", "would overwrite"),
        ("reweight in.fits -o link.fits", "would overwrite"),
        ("reweight in.fits -o out.fits --save in.fits", "would overwrite"),
        ("reweight in.fits -o out.fits --save out.fits", "would overwrite"),
        ("reweight in.fits -o out.xlsx", "no suffix that names a format"),
        ("reweight in.fits -o no/out.fits", "does not exist"),
        ("export in.fits -o in.fits", "would overwrite"),
        ("export in.fits -o out.fits", "no ra and dec"),
        ("shear none.fits", "No such file"),
        ("shear in.fits --column e3=flux", "'e3' is not a role"),
        ("shear in.fits --prior-sigma -1", "sigma is -1"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(folder, arguments, message):
    (folder / "link.fits").symlink_to("in.fits")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(SystemExit, match=f"^error: .*{message}[^\n]*$"):
        main(arguments.split())
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_export_passes_over_positions_that_were_never_filled_in(capsys):
    table = mobius(20)
    table["ra"] = table["dec"] = 0.0
    table.write("a.fits")
    for options in ([], ["--ra-dec", "ra", "dec"]):
        with pytest.raises(SystemExit, match="ra and dec are 0 or missing in every row"):
            main(["export", "a.fits", "-o", "out.fits", *options])
    table["x1_det"], table["x2_det"] = 0.2 * np.arange(20), 7.0
    table.write("b.fits")
    main(["export", "b.fits", "-o", "out.fits"])
    assert "x_col='x'" in capsys.readouterr().out
    np.testing.assert_array_equal(Table.read("out.fits")["x"], table["x1_det"])


def test_export_keeps_galactic_positions_in_the_frame_of_the_shapes():
    table = mobius(20)
    table["GLON"], table["GLAT"] = 10.0, 90.0
    table.write("a.fits")
    with pytest.raises(SystemExit, match="GLON and GLAT are not ICRS"):
        main(["export", "a.fits", "-o", "out.fits"])
    main(["export", "a.fits", "-o", "out.fits", "--ra-dec", "GLON", "GLAT"])
    assert Table.read("out.fits")["dec"][0] == 90
    table.meta["frame"] = "sky"
    table.write("b.fits")
    main(["export", "b.fits", "-o", "out.fits"])
    assert Table.read("out.fits")["dec"][0] == pytest.approx(27.12825, abs=1e-4)


def test_closed_form_commands_start_without_torch():
    code = (
        "import sys; from shearscore.cli import main; main(['reweight', 'in.fits', '-o', 'o.csv']);"
        "main(['shear', 'o.csv']); assert 'torch' not in sys.modules"
    )
    assert "rows: 1994 used" in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.parametrize("suffix", ["fits", "parquet"])
@pytest.mark.parametrize("frame", ["flat", "sky", "east"])
def test_treecorr_finds_the_tangential_shear_of_a_lens(capsys, suffix, frame):
    treecorr = pytest.importorskip("treecorr")
    u, v = np.random.default_rng(0).uniform(-100, 100, (2, 500))  # arcsec; u points west
    halo = galsim.NFWHalo(mass=1e14, conc=4, redshift=0.3)
    g1, g2 = halo.getShear((u, v), z_s=1.0)
    expected = np.hypot(g1, g2)[(np.hypot(u, v) > 30) & (np.hypot(u, v) < 90)].mean()
    table = mobius(500)[["e1", "e2", "de1_dg1", "de2_dg2"]]
    table["e1"], table["e2"] = 0.4 * g1, 0.5 * g2 * (-1 if frame == "east" else 1)
    table["de1_dg1"], table["de2_dg2"] = 0.4, 0.5
    if frame == "flat":
        table["x"], table["y"], unit = u, v, {}
        lens = treecorr.Catalog(x=[0], y=[0])
    else:
        centre = coord.CelestialCoord(150 * coord.degrees, 40 * coord.degrees)
        table["RA"], table["DEC"] = centre.deproject_rad(*np.radians([u, v]) / 3600)
        table["RA"].unit = table["DEC"].unit = "rad"
        lens = treecorr.Catalog(ra=[150], dec=[40], ra_units="deg", dec_units="deg")
        unit = {"sep_units": "arcsec"}
    table.write("lensed.fits")
    main(["export", "lensed.fits", "-o", f"out.{suffix}", *["--flip-g2"] * (frame == "east")])
    sources = eval(capsys.readouterr().out.splitlines()[-1], {"treecorr": treecorr})
    ng = treecorr.NGCorrelation(min_sep=30, max_sep=90, nbins=1, brute=True, **unit)
    ng.process(lens, sources)
    assert ng.xi[0] == pytest.approx(expected, rel=2e-3) and abs(ng.xi_im[0]) < 1e-3 * expected
