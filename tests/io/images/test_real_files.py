"""The command and Python on files as their surveys wrote them."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from galsim.des import DES_PSFEx
from scipy import ndimage
from support import DATA
from survey_files import measure, write

import shearscore
from shearscore.io.images import piff_psf
from shearscore.io.images.files import ImageFile

DECAM = "c4d_170316_062107_ooi_z_ls9.N2.fits"


def real(name):
    if not (path := DATA / "formats" / name).is_file():
        pytest.skip(f"{name} is not in {DATA}; set SHEARSCORE_TEST_DATA to a folder that has it")
    return str(path)


def peaks(image, count, margin=25):
    """The brightest, as (n, 2) of x and y."""
    smooth = ndimage.gaussian_filter(image.astype(float), 2)
    inner = np.pad(np.ones(np.subtract(image.shape, 2 * margin), bool), margin)
    y, x = np.nonzero((smooth == ndimage.maximum_filter(smooth, 15)) & inner)
    return np.c_[x, y][np.argsort(-smooth[y, x])[:count]]


def saved(places):
    Table(places, names=("x", "y")).write("at.fits", overwrite=True)
    return "at.fits"


def both(path, places, psf=None, estimator="fpfs", **options):
    """The catalogue, if the command and Python agree on it, and the observation."""
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    flags = [f"--estimator={estimator}", *(flag.removesuffix("=True") for flag in flags)]
    command = measure(path, "--stamp-size=38", *flags, psf=psf, positions=saved(places))
    seen = shearscore.read_observation(path, psf, **options)
    found = shearscore.load(estimator).measure(seen, positions=places, stamp_size=38)
    for name in ("flags", "e1", "de1_dg1", "flux"):
        np.testing.assert_array_equal(found[name], np.ma.filled(command[name], np.nan))
    return found[found["flags"] == 0], seen


def test_a_simulated_exposure_needs_no_flags():
    path = real("xlens_sim_coadd_ExposureF.fits")
    catalog, seen = both(path, peaks(fits.getdata(path, 1), 20))
    assert (seen.band, seen.zero_point, seen.pixel_scale) == pytest.approx(("i", 27, 0.168))
    assert len(catalog) == 20 and catalog["de1_dg1"].mean() > 0.1


def test_an_hsc_exposure_is_one_image_whose_detected_pixels_are_good():
    path = real("HSC-0908120-056-small.fits")
    psf = galsim.Moffat(3, fwhm=0.7).drawImage(nx=41, ny=41, scale=0.167).array
    fits.writeto("guess.fits", psf)
    catalog, seen = both(path, peaks(fits.getdata(path, 1), 5), "guess.fits", zero_point=33)
    assert seen.parent_origin == (100, 100) and seen.has_variance
    assert len(catalog) == 5 and (catalog["snr"] > 10).all()


def test_a_decam_image_finds_its_weight_mask_and_psf(capsys):
    path = real(DECAM)
    catalog, seen = both(path, peaks(fits.getdata(path, 1), 8), subtract_sky=True)
    notes = capsys.readouterr().err
    assert all(part in notes for part in ("_ood_", "_oow_", "-psfex.fits", "0.27 (PIXSCAL1)"))
    assert (seen.band, seen.zero_point) == ("z", 29.915) and len(catalog) >= 4
    patch = seen.read(slice(None), slice(None))
    pulls = (patch.pixels / np.sqrt(patch.variance))[~patch.bad]
    assert abs(np.median(pulls)) < 0.05 and np.percentile(pulls, 16) == pytest.approx(-1, abs=0.05)
    measure(path, "--stamp-size=38", psf=None, positions="at.fits")
    assert "sky of about 317" in capsys.readouterr().err


def ring_through(psf_at, wcs, header):
    """Galaxies that GalSim draws through a model, whose profile has the pixel's response."""
    image, places = galsim.ImageF(400, 100), np.c_[50 + 60 * np.arange(6), [50] * 6]
    for i, (x, y) in enumerate(places):
        galaxy = galsim.Gaussian(sigma=0.5, flux=3000).shear(g1=0.2).rotate(30 * i * galsim.degrees)
        at = galsim.PositionD(x + 1, y + 1)
        profile = galsim.Convolve(wcs.toImage(galaxy.shear(g1=0.02), image_pos=at), psf_at(at))
        stamp = profile.drawImage(nx=59, ny=59, scale=1, center=at, method="no_pixel")
        image[stamp.bounds] += stamp
    return write("ring.fits", fits.ImageHDU(image.array, header)), places


def test_a_psfex_model_with_its_images_header():
    model, header_path = real("DECam_00154912_12_psfcat.psf"), real("DECam_00154912_12_header.fits")
    with pytest.raises(SystemExit, match="holds no images"):
        measure(header_path, psf=model)
    header, psfex = fits.getheader(header_path), DES_PSFEx(model)

    def psf_at(at):
        return psfex.getPSF(at)

    path, places = ring_through(psf_at, galsim.FitsWCS(header=header), header)
    # The seeing is 1.2", which the usual smoothing cannot deconvolve.
    catalog, _ = both(path, places, model, "fpfs", noise_sigma=0)
    assert catalog["smoothing"].min() > 0.4
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, [0.02, 0], atol=4e-5)


def test_a_piff_model_whose_wcs_needs_another_package():
    pytest.importorskip("piff")
    model = real("D00240560_r_c01_r2362p01_piff.fits")
    psf = shearscore.read_observation("image.fits", model, pixel_scale=0.263).psf
    stars = Table.read(model, "psf_stars")
    (fitted,) = piff_psf.with_fitted_wcs(ImageFile(model)).wcs.values()
    found = [fitted.jacobian(galsim.PositionD(*at)).getMatrix().ravel() for at in stars["x", "y"]]
    errors = np.abs(found - np.transpose([stars[n] for n in ("dudx", "dudy", "dvdx", "dvdy")]))
    assert np.median(errors) < 2e-4 and errors.max() < 2e-3

    def psf_at(at):
        return galsim.InterpolatedImage(galsim.Image(psf.at(at.x - 1, at.y - 1), scale=1))

    path, places = ring_through(psf_at, galsim.PixelScale(0.263), fits.Header({"PIXSCALE": 0.263}))
    catalog, _ = both(path, places, model, noise_sigma=0)
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, [0.02, 0], atol=4e-5)


@pytest.mark.slow
def test_the_hsc_blends():
    if not (paths := sorted((DATA / "hsc").glob("*.npz"))):
        pytest.skip(f"there is no hsc/ in {DATA}; set SHEARSCORE_TEST_DATA to a folder that has it")
    options = {"pixel_scale": 0.168, "zero_point": 27, "bands": "grizy", "band": "i"}
    total = 0
    for path in paths:
        with np.load(path) as blend:
            places, (ny, nx) = blend["centers"][:, ::-1], blend["footprint"].shape
        catalog, seen = both(str(path), places, **options)
        room = ((places >= 18) & (places <= [nx - 20, ny - 20])).all(1).sum()
        assert seen.has_variance and len(catalog) <= room
        total += np.array([len(catalog), room, len(places)])
    assert total[0] > 0.6 * total[1]
