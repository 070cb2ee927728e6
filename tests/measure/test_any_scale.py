"""Images from space, in bad seeing and from shallow surveys, drawn by GalSim."""

import galsim
import numpy as np
import pytest
from dithered import Pointing, galaxies, moffat
from support import without_draw

import shearscore
from shearscore.catalog.doubts import in_meta

LEARNED = shearscore.load("lsst-field")
SKY, PLAIN = galaxies(4, flux=500), Pointing(shape=(200, 200), noise=0.6)
PIXELS = PLAIN.pixels(SKY)
PICTURE = PLAIN.psf.drawImage(nx=57, ny=57, scale=0.2).array


def detected(zoom=1.0, depth=1.0, **options):
    """The same pixels, as those of a sky that is ``zoom`` times as large."""
    image = shearscore.Observation(
        depth * PIXELS, PICTURE, pixel_scale=0.2 * zoom, noise_sigma=0.6 * depth
    )
    return LEARNED.detect(image, seed=0, **options)


@pytest.mark.parametrize(("zoom", "trained"), [(0.1, 0), (0.3, 0), (3.6, -1)])
def test_an_image_at_any_scale_gives_what_it_does_at_a_trained_one(zoom, trained):
    smoothing = LEARNED.scales[trained]
    known = detected(smoothing / 0.37, smoothing=smoothing)
    found, ratio = detected(zoom, smoothing=0.37 * zoom), 0.37 * zoom / smoothing
    assert len(found) == len(known) >= len(SKY) and not in_meta(found.meta)
    np.testing.assert_array_equal(found["flags"], known["flags"])
    for name, power in {"e1": 0, "de2_dg2": 0, "snr": 0, "size": 2, "psf_fwhm": 1}.items():
        np.testing.assert_allclose(
            found[name] / ratio**power, known[name], 2e-3, 2e-3, err_msg=name
        )


@pytest.mark.parametrize(
    ("zoom", "depth", "smoothing"),
    [(1, 1, 0.3677), (1, 99, 0.3677), (3.7, 1, 1.4708), (0.25, 1, 0.1838), (0.075, 0.03, 0.13)],
)
def test_the_smoothing_follows_the_psf_the_pixels_and_the_depth(zoom, depth, smoothing):
    catalog = detected(zoom, depth)
    assert catalog.meta["smoothing"] == pytest.approx(smoothing, rel=1e-3)
    assert not in_meta(catalog.meta) and np.count_nonzero(catalog["flags"] == 0) >= 4
    np.testing.assert_allclose(catalog["psf_fwhm"], 0.8 * zoom, rtol=0.04)


@pytest.mark.parametrize(("zoom", "depth"), [(5, 1), (1, 130), (1, 0.1)])
def test_past_that_range_the_units_are_taken_to_be_wrong(zoom, depth):
    with pytest.raises(ValueError, match=r"outside the .* that the estimator is made for"):
        detected(zoom, depth)


def undersampled(psf, picture):
    """The exact m and the doubts, on a ring of one small galaxy on pixels of 0.1"."""
    disc = galsim.Exponential(half_light_radius=0.15, flux=450).shear(g1=0.25)
    places = [place for _, place in galaxies(4, 5.0)]
    ring, shears = [disc.rotate(11.25 * i * galsim.degrees) for i in range(16)], []
    for g in (0.02, -0.02):
        sky = [(each.shear(g1=g), place) for each, place in zip(ring, places, strict=True)]
        pixels = Pointing(psf, 0.1, shape=(240, 240)).pixels(sky) + 1e-6
        options = {"noise_sigma": 1.0, "find_defects": False, "pixel_scale": 0.1}
        catalog = without_draw("lsst-field").detect(
            shearscore.Observation(pixels, picture, **options)
        )
        shears.append(shearscore.mean_shear(catalog[catalog["snr"] > 10], exact=True).g[0])
    return (shears[0] - shears[1]) / 0.04 - 1, [e for e in in_meta(catalog.meta) if "PSF" in e]


def test_an_undersampled_picture_is_doubted_with_about_its_bias():
    psf = moffat(0.1)
    m, (doubt,) = undersampled(psf, psf.drawImage(nx=41, ny=41, scale=0.1))
    stated = float(doubt.split("roughly ")[1].split(";")[0])
    assert "undersampled" in doubt and abs(m) > 5e-3 and 0.5 < stated / abs(m) < 2.5


@pytest.mark.parametrize("drawn", [{"scale": 0.025}, {"scale": 0.1, "offset": (0.25, 0.25)}])
def test_either_remedy_mends_it(drawn):
    psf, side = moffat(0.1), round(4 / drawn["scale"]) + 1
    m, doubts = undersampled(psf, psf.drawImage(nx=side, ny=side, **drawn))
    assert abs(m) < 1.5e-3 and not doubts
