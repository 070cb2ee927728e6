"""``detect`` on real HSC and DECam pixels."""

import galsim
import numpy as np
import pytest
from field_images import PRESET, distances, good, observed
from scipy import ndimage
from support import DATA

import shearscore
from shearscore.io.images.observation import read_bands
from shearscore.measure.estimator import Estimator
from shearscore.noise.correction import NoiseCorrection

SCALE, I_BAND = 0.168, 2
HSC = {"pixel_scale": SCALE, "zero_point": 27, "mask_planes": "rubin", "bands": "grizy"}
EXACT = {"x_interpolant": "lanczos15", "pad_factor": 10, "calculate_stepk": False}
"""With less padding, GalSim's interpolation in Fourier space gives a large image a false shear."""


@pytest.fixture(scope="module")
def blends():
    if not (paths := sorted((DATA / "hsc").glob("*.npz"))):
        pytest.skip(f"there is no hsc/ in {DATA}; set SHEARSCORE_TEST_DATA to a folder that has it")
    return paths


def clear_peaks(path):
    """The pipeline's peaks, as (x, y), that lie 2" from the edge and from each other, and that a
    plain Gaussian filter finds at 10 sigma in i."""
    with np.load(path) as data:
        places, image, variance = data["centers"], data["images"][I_BAND], data["variance"][I_BAND]
    width, reach = 0.5 / SCALE, 2 / SCALE
    smooth = ndimage.gaussian_filter(image, width) - ndimage.gaussian_filter(image, 3 * width)
    snr = smooth[tuple(places.T)] / np.sqrt(np.median(variance) / (4 * np.pi * width**2))
    apart = np.sort(np.linalg.norm(places[:, None] - places, axis=2), 1)[:, 1] > reach
    inside = ((places > reach) & (places < np.array(image.shape) - reach)).all(1)
    return places[apart & inside & (snr > 10), ::-1]


@pytest.mark.slow
@pytest.mark.parametrize("band", [None, "i"])
def test_the_hsc_pipelines_peaks_are_found(blends, band):
    found = []
    for path in blends:
        catalog = PRESET.detect(read_bands(path, band=band, **HSC))
        assert np.isfinite(good(catalog).as_array().tolist()).all() and "flux_i" in catalog.colnames
        found += list(distances(catalog, clear_peaks(path)).min(0) < 0.5 / SCALE)
    assert len(found) > 30 and np.mean(found) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fpfs-field", "lsst-field"])
def test_the_response_is_that_of_real_pixels_sheared_by_galsim(blends, name):
    """Metacalibration shears the noise as well, so the noise correction is off."""
    loaded = shearscore.load(name)
    estimator = Estimator(loaded.network, loaded.preparation, NoiseCorrection(0, False))
    differences, responses = [], []
    for number, path in enumerate(blends):
        with np.load(path) as data:
            pixels, psf, variance = (data[key][I_BAND] for key in ("images", "psfs", "variance"))
        image, blur = (
            galsim.InterpolatedImage(galsim.ImageD(each, scale=SCALE), **EXACT)
            for each in (pixels, psf / psf.sum())
        )
        target, axis = galsim.Gaussian(fwhm=0.8), 1 + number % 2
        options = {
            "pixel_scale": SCALE,
            "zero_point": 27,
            "noise_sigma": np.median(variance) ** 0.5,
        }
        side = max(pixels.shape) + 60  # so that no source is flagged for the edge

        def total(g, column):
            sky = galsim.Convolve(image, galsim.Deconvolve(blur)).shear(**{f"g{axis}": g})  # noqa: B023
            drawn, of_target = (
                each.drawImage(nx=n, ny=n, scale=SCALE, method="no_pixel").array
                for each, n in ((galsim.Convolve(sky, target), side), (target, 48))  # noqa: B023
            )
            return good(estimator.detect(observed(drawn, of_target, **options)))[column].sum()  # noqa: B023

        differences.append((total(0.002, f"e{axis}") - total(-0.002, f"e{axis}")) / 0.004)
        responses.append(total(0, f"de{axis}_dg{axis}"))
    residuals = np.subtract(differences, responses)
    m, error = np.array([residuals.sum(), residuals.std(ddof=1) * len(blends) ** 0.5]) / np.sum(
        responses
    )
    assert abs(m) < 1e-3 and error < 5e-4


def test_a_decam_exposure_with_its_sky_mask_weight_and_psf():
    if not (path := DATA / "formats/c4d_170316_062107_ooi_z_ls9.N2.fits").exists():
        pytest.skip(f"{path.name} is not in {DATA}; set SHEARSCORE_TEST_DATA")
    observation = shearscore.read_observation(path, subtract_sky=True)
    catalog = good(PRESET.detect(observation))
    brightest = catalog[catalog["snr"].argmax()]
    patch = observation.read(slice(None), slice(None))
    smooth = ndimage.gaussian_filter(np.where(patch.bad, 0, patch.pixels), 2)
    assert smooth[round(brightest["y"]), round(brightest["x"])] > 20 * np.median(abs(smooth))
    assert np.isfinite(catalog["ra"]).all() and 3 < len(catalog) / catalog.meta["area"] < 40
