"""However a file holds the PSF, the ring's shear comes back."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from support import MOFFAT, draw
from survey_files import TAN, UNITS, X, Y, assert_shear, field, flagged, hdu, measure, write

import shearscore
from shearscore.errors import InputWarning

WITH_PIXEL = galsim.Convolve(MOFFAT, galsim.Pixel(0.2))
PSFS = [MOFFAT.dilate(1 + 0.05 * i).shear(g1=0.02 * i, g2=-0.01 * i) for i in range(4)]


def sampled(profile, step, method="no_pixel"):
    side = round(64 / step)
    return profile.drawImage(nx=side, ny=side + 1, scale=0.2 * step, method=method).array


@pytest.mark.parametrize(
    ("profile", "step", "method", "cards", "flags"),
    [
        (WITH_PIXEL, 0.9, "no_pixel", {"PSF_SAMP": 0.9}, ()),
        (WITH_PIXEL, 0.45, "no_pixel", {"PSF_SAMP": 0.45}, ()),
        (MOFFAT, 0.5, "auto", {"PIXSCALE": 0.1}, ()),
        (MOFFAT, 0.97, "auto", {"PIXSCALE": 0.194}, ()),
        (MOFFAT, 0.5, "auto", {**TAN, "CD1_1": -0.1 / 3600, "CD2_2": 0.1 / 3600}, ()),
        (MOFFAT, 0.5, "auto", {"CD1_1": -0.1 / 3600, "CD2_2": 0.1 / 3600}, ()),
        (MOFFAT, 0.5, "auto", {"CDELT1": 0.1 / 3600, "CDELT2": 0.1 / 3600}, ()),
        (MOFFAT, 1, "auto", {"CDELT1": 1.0, "CDELT2": 1.0}, ()),
        (MOFFAT, 1 / 3, "auto", {"OVERSAMP": 3}, ()),
        (MOFFAT, 1, "auto", {"OVERSAMP": 4, "DET_SAMP": 1}, ()),
        (WITH_PIXEL, 0.5, "no_pixel", {"OVERSAMP": 2}, ("--psf-pixel=image",)),
        (MOFFAT, 0.5, "no_pixel", {}, ("--psf-pixel=none", "--psf-sampling=0.5")),
        (MOFFAT, 1, "auto", {"GS_SCALE": 1.0}, ("--psf-sampling=1",)),
    ],
)
def test_a_psf_on_other_pixels_is_resampled(profile, step, method, cards, flags, capsys):
    write("other.fits", hdu(sampled(profile, step, method), **cards))
    assert_shear(measure("image.fits", *flags, psf="other.fits"))
    assert ("resampled from steps" in capsys.readouterr().err) == (step != 1)


@pytest.mark.parametrize("varies", [False, True])
def test_a_galsim_image_on_other_pixels_is_resampled(varies):
    picture = MOFFAT.drawImage(nx=85, ny=85, scale=0.15)
    psf = (lambda x, y: picture) if varies else picture
    for seen in (
        shearscore.Observation(field(), psf, pixel_scale=0.2, noise_sigma=0),
        shearscore.read_observation("image.fits", psf),
    ):
        assert_shear(shearscore.load("fpfs").measure(seen, positions=np.c_[X, Y]))
    with pytest.raises(ValueError, match=r"GalSim Moffat.*drawImage\(scale=0.2\)"):
        shearscore.Observation(field(), MOFFAT, pixel_scale=0.2)


def test_a_psfs_own_scale_outranks_the_one_that_it_inherits():
    own = hdu(sampled(MOFFAT, 0.5, "auto"), "PSF", PIXELSCL=0.1)
    assert_shear(measure(write("x.fits", hdu(field()), own, **UNITS | TAN), psf=None))


def test_a_scale_that_may_be_nominal_and_a_turned_psf_are_noted(capsys):
    write("x.fits", hdu(field(), **TAN), **UNITS)
    assert_shear(measure("x.fits", psf=write("near.fits", hdu(draw(), PIXSCALE=0.202))))
    assert "give --psf-sampling 1.0100" in capsys.readouterr().err
    measure("x.fits", psf=write("turned.fits", hdu(draw(), **TAN | {"CD1_1": 0.2 / 3600})))
    assert "turned or flipped" in capsys.readouterr().err


def test_each_stamp_may_have_its_own_resampled_psf():
    stamps = field(PSFS)[10:330, 10:490].reshape(4, 80, 6, 80).swapaxes(1, 2).reshape(24, 80, 80)
    psfs = [sampled(galsim.Convolve(each, galsim.Pixel(0.2)), 0.9) for each in PSFS]
    write("stamps.fits", hdu(stamps), hdu(np.repeat(psfs, 6, 0), "PSF", PSF_SAMP=0.9), **UNITS)
    assert_shear(measure("stamps.fits", psf=None, positions=None))


def test_cells_a_list_and_a_function_agree_and_a_missing_cell_costs_its_own_rows():
    write("image.fits", hdu(field(PSFS)), **UNITS)
    cells = np.stack([draw(psf=each) for each in PSFS])[:, None]
    fits.writeto("list.fits", cells[:, 0].repeat(6, 0))
    assert_shear(listed := measure(psf="list.fits"), 3e-5)
    seen = shearscore.read_observation("image.fits", lambda x, y: cells[int(y // 85), 0])
    by_function = shearscore.load("fpfs").measure(seen, positions=np.c_[X, Y])
    cells[1] = np.nan
    fits.writeto("cells.fits", cells)
    by_cell = measure(psf="cells.fits")
    assert flagged(by_cell) == list(range(6, 12)) and by_cell["flags"][6] == 8
    np.testing.assert_allclose(by_function["e1"], listed["e1"], atol=1e-6)
    np.testing.assert_allclose(by_cell["e1"][12:], listed["e1"][12:], atol=1e-6)


def lanczos_coefficients(psf, step):
    """The samples that give this PSF through GalSim's Lanczos-3, as PSFEx fits them."""
    values = sampled(galsim.Convolve(psf, galsim.Pixel(0.2)), step)
    kernel = [galsim.Lanczos(3).kval(2 * np.pi * np.fft.fftfreq(n)) for n in values.shape]
    return np.fft.ifft2(np.fft.fft2(values) / np.outer(*kernel)).real


def psfex_model(step, first_row):
    """A PSF that goes linearly from PSFS[0] to PSFS[3] along y, and the four that the rows see."""
    weights = np.arange(4) / 3
    seen = [PSFS[0] * (1 - w) + PSFS[3] * w for w in weights]
    low, high = (lanczos_coefficients(PSFS[i], step) for i in (0, 3))
    keys = {"POLNAXIS": 2, "POLNGRP": 1, "POLDEG1": 1, "PSF_SAMP": step, "PSFNAXIS": 3}
    keys |= {"POLGRP1": 1, "POLNAME1": "X_IMAGE", "POLZERO1": 0.0, "POLSCAL1": 1.0}
    keys |= {"POLGRP2": 1, "POLNAME2": "Y_IMAGE", "POLZERO2": first_row + 1, "POLSCAL2": 240.0}
    keys |= {"PSFAXIS1": low.shape[1], "PSFAXIS2": low.shape[0], "PSFAXIS3": 3}
    return np.stack([low, 0 * low, high - low]), keys, seen


def test_a_psfex_model_is_found_and_evaluated_in_the_frame_of_its_chip():
    basis, keys, seen = psfex_model(0.9, Y[0] + 300)
    write("chip.fits", hdu(field(seen), LTV2=-300), **UNITS)
    write("chip.psf", fits.table_to_hdu(Table({"PSF_MASK": [basis]}, meta=keys)))
    catalog = measure("chip.fits", psf=None)
    for row in range(4):
        assert_shear(catalog[6 * row : 6 * row + 6], 4e-5)


def test_the_row_of_a_legacypipe_table_is_chosen_by_the_chips_name():
    basis, keys, seen = psfex_model(1.0, Y[0])
    columns = {key.lower(): [value] * 2 for key, value in keys.items()}
    table = Table({**columns, "psf_mask": [basis[::-1], basis], "ccdname": ["N1", "S12"]})
    table.write("merged.fits")
    assert_shear(
        measure(write("x.fits", hdu(field(seen), "S12"), **UNITS), psf="merged.fits"), 3e-5
    )
    with pytest.raises(SystemExit, match=r"chips 'N1', 'S12'.*merged.fits\[N1\]"):
        measure(psf="merged.fits")


@pytest.mark.slow
def test_a_piff_model_is_read_only_if_named():
    piff = pytest.importorskip("piff")
    stars = np.zeros((340, 500))
    for x, y in zip(X.astype(int), Y.astype(int), strict=True):
        stars[y - 31 : y + 33, x - 31 : x + 33] = 1e5 * draw()
    galsim.Image(stars, scale=0.2).write("stars.fits")
    Table({"x": X + 1, "y": Y + 1})[:4].write("stars_at.fits")
    files = {"image_file_name": "stars.fits", "cat_file_name": "stars_at.fits", "noise": 1.0}
    model = {"model": {"type": "Moffat", "beta": 2.5}, "interp": {"type": "Mean"}}
    config = {"input": files | {"stamp_size": 48}, "psf": model, "verbose": 0}
    piff.piffify(config | {"output": {"file_name": "image.psf"}})
    assert_shear(measure(psf="image.psf"), 4e-5)
    with pytest.raises(SystemExit, match="can run code"):
        measure(psf=None)


def piff_model(name, chip, wcs, colours=None):
    """Gaussian stars, whose size is 0.3" plus a tenth of their colour."""
    piff = pytest.importorskip("piff")
    keys = ("v", "colour" if colours else "u")
    psf = piff.SimplePSF(piff.Gaussian(), piff.KNNInterp(keys, n_neighbors=1))
    pointing = wcs.center if wcs.isCelestial() else None
    stars = []
    for x, colour in zip(X, colours or [0.0] * 3, strict=False):
        star = piff.Star.makeTarget(
            x=x, y=50, wcs=wcs, pointing=pointing, properties={"chipnum": chip, "colour": colour}
        )
        stars.append(piff.Star(star.data, piff.StarFit(np.array([0.3 + colour / 10, 0, 0]))))
    psf.interp.initialize(stars)
    psf.interp.solve(stars)
    psf.set_context({chip: wcs}, pointing, None)
    psf.stars = stars
    psf.write(name)
    return name


def test_a_piff_model_of_another_chip_is_refused():
    flat = piff_model("flat.piff", 7, galsim.PixelScale(0.2))
    shearscore.read_observation(write("x.fits", hdu(field()), CCDNUM=7, **UNITS), flat)
    with pytest.raises(ValueError, match=r"for chip 7, .* CCDNUM = 12.*flat.piff\[7\]"):
        shearscore.read_observation(write("x.fits", hdu(field()), CCDNUM=12, **UNITS), flat)
    with pytest.warns(InputWarning, match="used as asked, though it is for chip 7"):
        shearscore.read_observation("x.fits", "flat.piff[7]")

    wcs = galsim.GSFitsWCS(header=fits.Header(TAN | {"CD1_2": 0.0, "CD2_1": 0.0}))
    on_sky = piff_model("sky.piff", 0, wcs)
    part = TAN | {"CRPIX1": 50.0, "LTV1": -200, "CCDNUM": 12}
    shearscore.read_observation(write("x.fits", hdu(field(), **part)), on_sky)
    with pytest.raises(ValueError, match='stars lie 410" from .* another chip'):
        shearscore.read_observation(write("x.fits", hdu(field(), **TAN | {"CRPIX1": 2300})), on_sky)


def test_a_piff_model_that_needs_a_colour_is_drawn_at_its_stars_mean():
    model = piff_model("colour.piff", 0, galsim.PixelScale(0.2), [0.0, 1.0, 2.0])
    with pytest.warns(InputWarning, match="varies with 'colour'.*mean of 1;"):
        picture = shearscore.read_observation("image.fits", model).psf.at(100, 49)
    np.testing.assert_allclose(picture, draw(psf=galsim.Gaussian(sigma=0.4), size=65), atol=1e-6)


def exposure(psf_class, kernel):
    """As afw writes one: an index of objects, and a table for each kind."""

    def table(columns, **cards):
        return fits.table_to_hdu(Table(columns, meta=cards))

    names = [psf_class, "FixedKernel", "PhotoCalib"]
    index = {"id": [2, 3, 4], "cat.archive": [1, 2, 3], "row0": [0] * 3, "nrows": [1] * 3}
    ny, nx = kernel.shape
    return write(
        "exposure.fits",
        hdu(field() / 10**1.2, EXTTYPE="IMAGE"),
        table(index | {"name": names}, EXTTYPE="ARCHIVE_INDEX"),
        table({"kernel": [3]}, AR_CATN=1),
        table({"dimensions_x": [nx], "dimensions_y": [ny], "image": [kernel.ravel()]}, AR_CATN=2),
        table({"flags": [True], "calibrationMean": [10 ** (0.4 * 4.4)]}, AR_CATN=3),
        **UNITS | {"PSF_ID": 2, "HIERARCH PHOTOCALIB_ID": 4},
    )


def test_an_exposure_gives_its_kernel_and_its_calibration():
    catalog = measure(exposure("KernelPsf", draw(size=(63, 65))), psf=None)
    assert_shear(catalog)
    assert catalog.meta["zero_point"] == pytest.approx(27)


def test_a_psf_that_needs_the_rubin_stack_says_how_to_export_it():
    with pytest.raises(SystemExit, match="CoaddPsf.*computeKernelImage.*--psf"):
        measure(exposure("CoaddPsf", draw()), psf=None)
    assert_shear(measure("exposure.fits"))


def test_a_missing_psf_is_asked_for_and_galaxies_of_one_size_are_not_taken_for_stars():
    with pytest.raises(SystemExit, match="has no PSF, and too few stars.*give --psf"):
        measure(psf=None)
