"""Exposures on their own grids, against one plain image of the same GalSim galaxies."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from dithered import Pointing, galaxies, moffat, places_of, rows_at
from support import without_draw

import shearscore
from shearscore.catalog.columns import RESPONSE_COLUMNS, SHAPE_COLUMNS
from shearscore.cli import main
from shearscore.conventions import Flag
from shearscore.errors import InputWarning

PRESET = shearscore.load("fpfs-field")
SKY, PLAIN = galaxies(), Pointing()
UNLIKE = (
    Pointing(moffat(0.6, g1=0.03), degrees=20, shear=0.02j, centre=(0.33, -0.07)),
    Pointing(moffat(0.8), 0.17, -75, -0.02, shape=(330, 340)),
    Pointing(moffat(1.2, g2=-0.04), 0.19, 133, 0.01 + 0.01j, True, (1.0, 2.0), (360, 360)),
)
COMPARED = (*SHAPE_COLUMNS, *RESPONSE_COLUMNS)


def detect(observations, estimator=PRESET, **options):
    return estimator.detect(observations, **{"smoothing": 0.37} | options)


@pytest.fixture(scope="module")
def truth():
    return rows_at(detect(PLAIN.observe(SKY)), SKY)


def assert_alike(catalog, truth, sources=SKY, tolerance=1e-4):
    found = rows_at(catalog, sources)
    assert not found["flags"].any()
    for name in COMPARED:
        np.testing.assert_allclose(found[name], truth[name], atol=tolerance, err_msg=name)
    np.testing.assert_allclose(found["flux"], truth["flux"], rtol=3 * tolerance)
    np.testing.assert_allclose(places_of(found), places_of(truth), atol=20 * tolerance)


@pytest.mark.parametrize("pointing", [UNLIKE[0], UNLIKE[1].but(flipped=True)])
def test_one_image_with_a_sheared_wcs_gives_the_skys_shapes(truth, pointing):
    inside = np.hypot(*places_of(truth).T) < 23
    sources = [each for each, kept in zip(SKY, inside, strict=True) if kept]
    catalog = detect(pointing.observe(SKY))
    assert_alike(catalog, truth[inside], sources)
    found = rows_at(catalog, sources)
    x, y = pointing.wcs.radecToxy(found["ra"].data, found["dec"].data, units="deg")
    np.testing.assert_allclose([found["x"], found["y"]], [x - 1, y - 1], atol=1e-3)


def test_so_do_exposures_of_any_seeing_turn_scale_and_handedness(truth):
    catalog = detect([each.observe(SKY) for each in UNLIKE])
    assert_alike(catalog, truth, tolerance=3e-4)
    assert catalog.meta["n_images"] == 3 and "weight_1" not in catalog.meta
    np.testing.assert_array_equal(catalog["flux_i"], catalog["flux"])


def test_so_do_bands_on_different_grids(truth):
    red = [(each * 2, place) for each, place in SKY]
    bands = [PLAIN.but(band="r").observe(SKY), UNLIKE[2].but(psf=moffat(0.9)).observe(red)]
    found = rows_at(detect(bands), SKY)
    np.testing.assert_allclose(found["flux_r"], truth["flux"], rtol=3e-4)
    np.testing.assert_allclose(found["flux_i"], 2 * truth["flux"], rtol=3e-4)


def test_flat_coordinates_and_a_shared_parent_place_exposures_too(truth):
    moved = PLAIN.but(centre=(1.1, -0.4))
    pixels = [each.pixels(SKY) for each in (PLAIN, moved)]
    offset = galsim.OffsetWCS(0.2, galsim.PositionD(-5.5, 2))
    ways = (
        [{"wcs": PLAIN.affine}, {"wcs": moved.affine}],
        [{"wcs": galsim.PixelScale(0.2)}, {"wcs": offset}],
        [{"wcs": None, "pixel_scale": 0.2, "parent_origin": e} for e in ((0, 0), (5.5, -2))],
    )
    for way in ways:
        pairs = zip(pixels, way, strict=True)
        found = detect([PLAIN.observation(each, stars=False, **wcs) for each, wcs in pairs])
        found = found[
            [np.hypot(found["x"] - x, found["y"] - y).argmin() for x, y in truth["x", "y"]]
        ]
        np.testing.assert_allclose(found["e1"], truth["e1"], atol=1e-4)
        np.testing.assert_allclose(found["x"], truth["x"], atol=1e-2)


def test_a_chip_gap_and_a_hole_are_filled_by_the_other_exposure(truth):
    chips = [PLAIN.but(centre=(x, 0), shape=(280, 130)) for x in (-14.5, 14.5)]
    other = Pointing(moffat(0.65), degrees=90, centre=(0, 0.5))
    mask = np.zeros(other.shape, bool)
    x, y = (round(each) for each in other.affine.uvToxy(*SKY[0][1]))
    mask[y - 12 : y + 12, x - 12 : x + 12] = True
    alone = detect([each.observe(SKY) for each in chips])
    in_gap = np.abs(places_of(alone)[:, 0]) < 3.5
    assert in_gap.any() and (alone["flags"][in_gap] & Flag.EDGE).all()
    together = detect([*(each.observe(SKY) for each in chips), other.observe(SKY, mask=mask)])
    assert_alike(together, truth, tolerance=1e-3)
    assert together.meta["area"] > 1.1 * alone.meta["area"]


def test_the_noise_is_that_of_the_best_weights_and_the_draws_have_it_too():
    """The closed form, for Gaussian PSFs whose pixel is left out of the sum."""
    fwhms, noises, sigma = np.array([0.6, 1.0]), np.array([2.0, 1.0]), 0.37 * np.sqrt(2)
    pointings = [
        Pointing(galsim.Gaussian(fwhm=f), degrees=d, noise=n, shape=(420, 420))
        for f, n, d in zip(fwhms, noises, (0, 30), strict=True)
    ]
    sky = galaxies(7, 7.0, 4000)
    catalog = detect([each.observe(sky, seed) for seed, each in enumerate(pointings)])
    found = rows_at(catalog, sky)[np.hypot(*np.transpose([place for _, place in sky])) < 28]
    k = np.linspace(0, 12, 2001)
    widths = (fwhms[:, None] / 2.3548) ** 2 + 0.2**2 / 12
    precision = (np.exp(-widths * k**2) / (noises[:, None] / 0.2) ** 2).sum(0)
    variance = np.sum(np.exp(-((sigma * k) ** 2)) / precision * k) * k[1] / (2 * np.pi)
    expected = 2 * np.pi * sigma**2 * np.sqrt(variance)
    np.testing.assert_allclose(found["flux"] / found["snr"], expected, rtol=0.01)
    drawn = (found["flux_plus"] - found["flux_minus"]) / (2 * catalog.meta["eps"])
    assert np.sqrt(np.mean(drawn**2)) == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("count", [2, 3])
def test_what_only_one_exposure_shows_is_left_out_of_it(count):
    asteroid = (galsim.Box(2.0, 0.1, flux=1500), SKY[12][1] + (0.8, 0.5))
    pointings = [PLAIN.but(noise=0.6, degrees=90 * i, centre=(0.3 * i, 0)) for i in range(count)]

    pixels = [each.pixels(SKY, seed) for seed, each in enumerate(pointings)]
    streak = pointings[1].but(noise=0).pixels([asteroid])

    def run(extra, **options):
        each = zip(pointings, pixels, (0, extra, 0), strict=False)
        return detect([at.observation(sky + more, **options) for at, sky, more in each], seed=0)

    whole, unsearched = run(0), run(streak, find_defects=False)
    with pytest.warns(InputWarning, match="what the other exposures do not in [12] places"):
        searched = run(streak)
    clean, found = (rows_at(each, SKY[:12] + SKY[13:]) for each in (whole, searched))
    np.testing.assert_allclose(found["e1"], clean["e1"], atol=1e-3)
    true, mended = (rows_at(each, SKY[12:13])[0] for each in (whole, searched))
    assert not mended["flags"] and mended["snr"] < 0.9 * true["snr"]
    assert mended["flux"] == pytest.approx(true["flux"], rel=0.015)
    assert np.nansum(unsearched["flux"]) > np.nansum(whole["flux"]) + 100


def test_the_network_has_its_true_response_on_exposures():
    """At a real signal-to-noise, on a ring of one galaxy."""
    disc, shears = galsim.Exponential(half_light_radius=0.4, flux=400).shear(g1=0.3), []
    ring = [(disc.rotate(20 * i * galsim.degrees), p) for i, (_, p) in enumerate(galaxies(3))]
    for g in (0.05, -0.05):
        sky = [(each.shear(g1=0.6 * g, g2=0.8 * g), place) for each, place in ring]
        images = [each.observation(each.pixels(sky) + 1e-6, noise_sigma=1.0) for each in UNLIKE]
        catalog = without_draw("lsst-field").detect(images)
        assert len(catalog) == 9 and catalog["snr"].max() < 100
        shears.append(shearscore.mean_shear(catalog, exact=True).g)
    np.testing.assert_allclose((shears[0] - shears[1]) / 0.1, [0.6, 0.8], atol=4e-4)


def test_images_that_cannot_be_placed_are_refused():
    blank = np.zeros(PLAIN.shape)
    first = PLAIN.observation(blank)
    cases = {
        "are not on one grid: their shapes": PLAIN.observation(
            blank[:200], wcs=None, pixel_scale=0.2
        ),
        "one has a WCS on the sky and the other flat": PLAIN.observation(blank, wcs=PLAIN.affine),
        "the images span": PLAIN.but(centre=(30_000, 0)).observation(blank),
        "no part of the sky is in every band": PLAIN.but(centre=(400, 0), band="r").observation(
            blank
        ),
    }
    for words, second in cases.items():
        with pytest.raises(ValueError, match=words):
            detect([first, second])


def test_the_command_takes_every_chip_of_a_cameras_files(truth, tmp_path):
    names = []
    for number, dither in enumerate((0.0, 9.0)):
        hdus = [fits.PrimaryHDU(header=fits.Header({"FILTER": "i", "MAGZERO": 30, "NOISE": 0}))]
        for chip, (x, width) in enumerate(((-19.5, 180), (17.5, 160))):
            pointing, cards = PLAIN.but(centre=(x + dither, 0), shape=(280, width)), {}
            pointing.wcs.writeToFitsHeader(cards, galsim.BoundsI(1, width, 1, 280))
            cards = {key: value for key, value in cards.items() if not key.startswith("GS_")}
            hdus.append(fits.ImageHDU(pointing.pixels(SKY), fits.Header(cards), f"CCD{chip}"))
        names.append(str(tmp_path / f"exposure-{number}.fits"))
        fits.HDUList(hdus).writeto(names[-1])
    fits.writeto(tmp_path / "psf.fits", PLAIN.psf.drawImage(nx=57, ny=57, scale=0.2).array)
    flags = ["--psf", str(tmp_path / "psf.fits"), "--estimator=fpfs-field", "--smoothing=0.37"]
    main(["detect", *names, *flags, "--quiet", "-o", str(tmp_path / "catalog.fits")])
    catalog = shearscore.read_catalog(tmp_path / "catalog.fits")
    assert_alike(catalog, truth, tolerance=1e-3)
    assert catalog.meta["N_IMAGES"] == 4


def test_where_only_the_worse_exposure_reaches_the_noise_is_about_its_own():
    sharp = Pointing(moffat(0.5), centre=(-20, 0), shape=(280, 140), noise=1.0)
    wide = PLAIN.but(psf=moffat(1.2), noise=1.0)
    beyond = [each for each in SKY if each[1][0] > 4]
    both = [each.observe(SKY, seed) for seed, each in enumerate((wide, sharp))]
    together, alone = (rows_at(detect(each), beyond) for each in (both, both[0]))
    np.testing.assert_allclose(together["snr"], alone["snr"], rtol=0.05)
