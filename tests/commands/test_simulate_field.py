"""``shearscore simulate --field``."""

from dataclasses import replace
from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from examples import run_examples
from support import DATA

from shearscore.cli import main
from shearscore.commands import simulate_field
from shearscore.simulate.fields import storage
from shearscore.simulate.synthetic import synthetic

EVERYTHING = (
    "--stars 99 --clustered 0.3 --psf-variation 0.1 --psf-cells 3 2 --depth-ratio 2 --photon-noise "
    "--noise-correlation 0.2 --bad-columns 0.01 --cosmic-rays 0.01 --halo-mass 1e14"
)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def discs(monkeypatch):
    """GalSim takes seconds to tabulate every Sersic index."""

    def few_discs(size, limit, rng):
        return replace(synthetic(2000, limit, rng), sersic_index=np.ones((2000, 2)))

    monkeypatch.setattr("shearscore.simulate.fields.sources.synthetic", few_discs)


def simulate(flags="", name="field"):
    files = f"-o {name}.fits --psf {name}-psf.fits"
    main(f"simulate --field --quiet --size 300 200 {files} {flags}".split())


def test_a_plain_field_has_its_keywords_wcs_and_truth(discs):
    simulate("--g2 -0.03")
    with fits.open("field.fits") as file:
        file.verify("exception")
        assert [each.name for each in file] == ["PRIMARY", "IMAGE", "TRUTH"]
        image, header, truth = file["IMAGE"].data, file["IMAGE"].header, Table.read(file["TRUTH"])
        assert image.shape == (200, 300) and fits.getdata("field-psf.fits").shape == (65, 65)
        stated = [header[key] for key in ("MAGZERO", "NOISE", "FILTER", "G1", "G2")]
        assert stated == [30, 0.594, "i", 0.02, -0.03]
        wcs = WCS(header)
        assert np.allclose(wcs.pixel_scale_matrix * 3600, [[-0.2, 0], [0, 0.2]])
        pixels = wcs.all_world2pix(truth["ra"], truth["dec"], 0)
        assert np.allclose(pixels, [truth["x"], truth["y"]], atol=1e-4)
        assert np.allclose(truth["g2"], -0.03) and 60 < len(truth) < 120
        y, x = np.unravel_index(image.argmax(), image.shape)
        assert np.hypot(truth["x"] - x, truth["y"] - y).min() < 0.8


def test_every_option_is_written_and_strips_leave_no_seam(discs, monkeypatch):
    simulate(EVERYTHING)
    monkeypatch.setattr(storage, "STRIP_PIXELS", 300 * 70)
    simulate(EVERYTHING, "strips")
    assert fits.getdata("field-psf.fits").shape == (2, 3, 65, 65)
    with fits.open("field.fits") as whole, fits.open("strips.fits") as strips:
        strips.verify("exception")
        assert [each.name for each in whole][1:] == ["IMAGE", "MASK", "VARIANCE", "NOISE", "TRUTH"]
        for name in ("IMAGE", "MASK", "VARIANCE", "NOISE"):
            assert np.allclose(strips[name].data, whole[name].data, rtol=1e-5, atol=1e-3), name
        assert "NOISE" not in whole["IMAGE"].header and whole[0].header["HALOMASS"] == 1e14
        for name in ("BAD", "SAT", "CR"):
            assert (whole["MASK"].data & 1 << whole["MASK"].header[f"MP_{name}"]).any()


def test_bands_share_their_sources_and_each_has_two_files(discs):
    simulate("--bands g i --psf-variation 0.1")
    simulate("--psf-variation 0.1", "alone")
    g, i = (Table.read(f"field-{band}.fits", "TRUTH") for band in "gi")
    assert (g["x"] == i["x"]).all() and 0.5 < np.mean(g["magnitude"] - i["magnitude"]) < 1.5
    assert (fits.getdata("field-i.fits") == fits.getdata("alone.fits")).all()
    assert fits.getval("field-g.fits", "FILTER") == "g"
    psfs = [fits.getdata(f"field-psf-{band}.fits") for band in "gi"]
    assert psfs[1].shape == (16, 16, 65, 65) and psfs[0].max() < psfs[1].max()


def test_exposures_see_one_sky_through_their_own_wcs_and_seeing(discs):
    flags = "--exposures 3 --rotate 0 30 100 --wcs-shear 0.02 --pixel-scale 0.2 0.2 0.3 --dither 3"
    simulate(f"{flags} --exposure-fwhm 0.6 0.8 1.8 --exposure-noise 0.5 0.6 0.7")
    places, peaks = {}, []
    for number, (turn, scale) in enumerate([(0, 0.2), (30, 0.2), (100, 0.3)], 1):
        image, header = fits.getdata(f"field-{number}.fits", header=True)
        truth, wcs = Table.read(f"field-{number}.fits", "TRUTH"), galsim.GSFitsWCS(header=header)
        local = wcs.jacobian(galsim.PositionD(150, 100))
        found_scale, shear, angle, _ = local.getDecomposition()
        assert (found_scale, shear.g, angle.deg) == pytest.approx((scale, 0.02, turn), abs=1e-4)
        assert (header["FILTER"], header["NOISE"]) == ("i", pytest.approx(0.4 + number / 10))
        x, y = wcs.radecToxy(truth["ra"].data, truth["dec"].data, units="deg")
        assert np.allclose([x - 1, y - 1], [truth["x"], truth["y"]], atol=1e-4)
        row, column = np.unravel_index(image.argmax(), image.shape)
        assert np.hypot(truth["x"] - column, truth["y"] - row).min() < 3
        for source in truth:
            place = source["ra"], source["dec"]
            assert places.setdefault(source["id"], place) == pytest.approx(place, abs=1e-9)
        peaks.append(fits.getdata(f"field-psf-{number}.fits").max())
    assert np.divide(peaks, peaks[0]) == pytest.approx([1, (3 / 4) ** 2, 1 / 4], rel=0.1)


def test_the_seed_decides_the_field_and_fast_draws_the_same_one(discs):
    for name, flags in (("field", ""), ("fast", "--fast"), ("other", "--seed 1")):
        simulate(flags, name)
    field, fast, other = (fits.getdata(f"{name}.fits") for name in ("field", "fast", "other"))
    assert 0 < np.abs(fast - field).max() < 1e-3 * field.max() < np.abs(other - field).max()


def test_a_field_without_sources_is_noise(discs):
    simulate("--magnitudes 25 25")
    assert fits.getdata("field.fits").std() == pytest.approx(0.594, rel=0.02)
    assert len(Table.read("field.fits", "TRUTH")) == 0


def test_an_interrupted_run_leaves_the_old_files(discs, monkeypatch):
    Path("field-g.fits").write_text("old")

    def stop_at_the_second(path, rendering, *more):
        if rendering.band.name == "r":
            raise KeyboardInterrupt
        storage.write_field(path, rendering, *more)

    monkeypatch.setattr(simulate_field, "write_field", stop_at_the_second)
    with pytest.raises(SystemExit):
        simulate("--bands g r")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"field-g.fits": "old"}


@pytest.mark.parametrize(
    "flags, message",
    [
        ("-n 10", "--size"),
        ("--size 1 2 3", "NX NY"),
        ("--size 100000", "no greater than 50000"),
        ("--bands i i", "each once"),
        ("--bands V", "band is 'V'"),
        ("--psf-cells 2", "--psf-variation"),
        ("--psf-cells 0 --psf-variation 0.1", "PSF cells"),
        ("--size 20 --psf-cells 30 --psf-variation 0.1", "give fewer"),
        ("--halo-redshift 0.5", "--halo-mass"),
        ("--halo-mass 1e14 --halo-redshift 2", "sources' redshift"),
        ("--bad-columns 2", "share of bad columns"),
        ("--noise-correlation nan", "correlation is nan"),
        ("--psf-fwhm 0.1", "from 0.3 to 6 arcsec"),
        ("--psf-fwhm 0.1 --diffraction 0.3 0", "from 0.2058 to 6 arcsec"),
        ("--exposures 0", "--exposures is 0"),
        ("--exposures 3 --rotate 0 90", "one for each exposure"),
        ("--wcs-shear 0.5", "--wcs-shear is 0.5"),
        ("--pixel-scale 0", "pixel_scale"),
        ("--exposure-noise -1", "noise_sigma is -1"),
        ("--cosmos missing.fits", "does not exist"),
        ("--cosmos field.fits", "would overwrite"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_written(discs, flags, message):
    with pytest.raises(SystemExit, match=message):
        simulate(flags)
    assert not list(Path().iterdir())


def test_a_fields_flag_needs_field():
    with pytest.raises(SystemExit, match="--stars describes a field; add --field"):
        main(["simulate", "-o", "a.fits", "--psf", "b.fits", "--stars", "0"])


@pytest.mark.slow
def test_cosmos_galaxies_can_be_drawn():
    if not (path := DATA / "cosmos_25.2_fits.fits").exists():
        pytest.skip(f"{path} is absent")
    simulate(f"--cosmos {path} --noise-sigma 0 --size 600")
    flux = Table.read("field.fits", "TRUTH")["flux"].sum()
    assert fits.getdata("field.fits").sum() == pytest.approx(flux, rel=0.05)


@pytest.mark.slow
def test_the_manuals_examples_run():
    names = run_examples("docs/simulating.md")
    assert names["observation"].shape == (600, 600) and len(names["fields"]) == 2
    assert fits.getdata("coadd.fits").shape == (900, 900) and Path("deep-z.fits").exists()
