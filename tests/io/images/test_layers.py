"""Masks, weights and bands are found, and are not taken for stamps."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from support import draw
from survey_files import UNITS, X, Y, assert_shear, field, flagged, hdu, measure, noise, write

import shearscore
from shearscore.io.images.observation import read_bands

UNITS_ALONE = {"PIXSCALE": 0.2, "MAGZERO": 30.0}
STRIP = np.s_[:, 132:136]
"""It crosses the second galaxy of each row."""
IN_STRIP = [1, 7, 13, 19]


def detected_mask(dtype=np.uint16):
    mask = (32 * (field() > 1)).astype(dtype)
    mask[50, 210] |= 1
    return mask


def as_stamps(image):
    return image[10:330, 10:490].reshape(4, 80, 6, 80).swapaxes(1, 2).reshape(24, 80, 80)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize(
    ("cards", "flags"),
    [
        ({"MP_BAD": 0, "HIERARCH MP_DETECTED": 5}, ()),
        ({"MBIT_0": "ALLMASK_G", "MBIT_5": "GALAXY"}, ()),
        ({"MP_BAD": 0, "MP_ODD": 5}, ("--bad-bits=bad",)),
        ({}, ("--bad-bits=3",)),
        ({}, ("--bad-bits=~32",)),
        ({}, ("--mask-planes=rubin",)),
    ],
)
def test_only_bad_bits_flag_a_galaxy(cards, flags, cut):
    shaped = as_stamps if cut else np.array
    write("x.fits", hdu(shaped(field())), hdu(shaped(detected_mask()), "MASK", **cards), **UNITS)
    assert flagged(measure("x.fits", *flags)) == [2]


@pytest.mark.parametrize(("cards", "rows"), [({}, [2]), ({"PLVER": "V4.8"}, [1, 2])])
def test_des_bits_are_not_read_into_the_codes_of_the_community_pipeline(cards, rows):
    mask = np.zeros((340, 500), np.int16)
    mask[50, 130], mask[50, 210] = 4096, 1  # to DES, FIXED and BPM
    write("x.fits", hdu(field()), hdu(mask, "MSK", DES_EXT="MASK", **cards), **UNITS)
    assert flagged(measure("x.fits")) == rows


@pytest.mark.parametrize(
    ("version", "chosen", "bad", "saturated"),
    [
        ("V4.8.2", None, [1, 2, 3, 4, 5, 7, 64], [3, 4]),
        ("V4.8.2", "SAT,5", [3, 5], [3]),
        ("V5.0", "~CR", [1, 2, 3, 4, 7, 64], [3, 4]),
        ("V3.1.2", None, [1, 2, 3, 4, 5, 7, 64], [2, 3, 7, 64]),
    ],
)
def test_decams_masks_give_saturation(version, chosen, bad, saturated):
    mask = np.zeros((340, 500), np.int32)
    mask[0, :7] = 1, 2, 3, 4, 5, 7, 64
    write("x.fits", hdu(field()), hdu(mask, "DQ"), PLVER=version, PROCTYPE="InstCal", **UNITS)
    seen = shearscore.read_observation("x.fits", draw(), bad_bits=chosen)
    patch = seen.read(slice(None), slice(None))
    assert mask[patch.bad].tolist() == bad and mask[patch.saturated].tolist() == saturated


@pytest.mark.parametrize("cut", [False, True])
def test_a_repair_of_one_input_leaves_a_coadds_pixel_good(cut):
    shaped, mask = as_stamps if cut else np.array, detected_mask()
    mask[50, 130] |= 12
    planes = {"MP_BAD": 0, "MP_INTRP": 2, "MP_CR": 3, "HIERARCH MP_DETECTED": 5}
    layers = hdu(shaped(field())), hdu(shaped(mask), "MASK", **planes)
    assert flagged(measure(write("x.fits", *layers, **UNITS))) == [1, 2]
    write("x.fits", *layers, **UNITS, **{"HIERARCH COADD_INPUTS_ID": 1})
    assert flagged(measure("x.fits")) == [2]
    assert flagged(measure("x.fits", "--bad-bits=CR")) == [1]


def test_a_run_that_measures_nothing_says_why(capsys):
    write("x.fits", hdu(field()), hdu(detected_mask(), "FLAGS"), **UNITS)
    assert len(flagged(measure("x.fits"))) == 24
    notes = capsys.readouterr().err
    assert "nothing was measured" in notes and "23 are masked by 32 " in notes
    assert "1 are masked by 1, 32 (if such pixels are sound, give --bad-bits '~1,~32')" in notes
    assert "--bad-bits '~32'" in notes and flagged(measure("x.fits", "--bad-bits=~32")) == [2]
    Table({"x": X + 9000, "y": Y}).write("far.fits")
    measure(positions="far.fits")
    assert "24 lie off the image" in capsys.readouterr().err
    measure("image.fits", "--stamp-size=330")
    assert "--stamp-size" in capsys.readouterr().err


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize(
    ("name", "level", "gap"),
    [
        ("WEIGHT", 1 / 0.36, 0),
        ("INVVAR", 1 / 0.36, -1),
        ("VARIANCE", 0.36, np.inf),
        ("ERR", 0.6, 0),
    ],
)
def test_a_plane_gives_the_noise_and_the_pixels_with_no_data(name, level, gap, cut):
    shaped, depth = as_stamps if cut else np.array, np.full((340, 500), level)
    image = shaped(field() + noise())
    stated = measure(write("x.fits", hdu(image), **UNITS | {"NOISE": 0.6}))
    depth[STRIP] = gap
    found = measure(write("x.fits", hdu(image), hdu(shaped(depth), name), **UNITS_ALONE))
    assert flagged(found) == IN_STRIP
    np.testing.assert_allclose(found["e1"][2:6], stated["e1"][2:6], atol=1e-5)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("sigma", [0, 0.6])
def test_a_strip_of_zeros_needs_no_weight(sigma, cut):
    image = field() + noise(sigma)
    image[STRIP] = 0
    write("x.fits", hdu(as_stamps(image) if cut else image), **UNITS | {"NOISE": sigma})
    assert flagged(measure("x.fits")) == IN_STRIP


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("blank", [0, -(2**31)])
def test_blank_pixels_have_no_data(blank, kind):
    stored = np.round((field().astype(float) + 1) * 2**20).astype(np.int32)
    stored[50, 132] = blank
    write("x.fits", hdu(stored, kind=kind), **UNITS)
    with fits.open("x.fits", "update", disable_image_compression=True) as hdus:
        hdus[1].header.update(BSCALE=2.0**-20, BZERO=-1.0, BLANK=blank)
    catalog = measure("x.fits")
    assert flagged(catalog) == [1]
    assert_shear(catalog[6:])


@pytest.mark.parametrize("cut", [False, True])
def test_whole_counts_that_fade_to_zero_are_data(cut):
    counts = np.round(2000 * field()).astype(np.uint16)
    write("x.fits", hdu(as_stamps(counts) if cut else counts), **UNITS | {"MAGZERO": 38.25})
    catalog = measure("x.fits")
    assert not flagged(catalog)
    assert_shear(catalog, 5e-5)


def test_each_stamp_has_the_noise_of_its_own_place():
    sigma = np.where(np.arange(340) < 170, 0.5, 1.0)[:, None] * np.ones(500)
    write("x.fits", hdu(field() + noise(1) * sigma), hdu(sigma**2, "VAR"), **UNITS | {"NOISE": 9})
    catalog = measure("x.fits")
    per_flux = catalog["snr"] / catalog["flux"]
    np.testing.assert_allclose(per_flux[:12], 2 * per_flux[12:], rtol=1e-3)


@pytest.mark.parametrize("key", ["EXTTYPE", "EXTNAME", "DES_EXT", "IMTYPE"])
def test_named_planes_are_one_image(key, capsys):
    planes = {"IMAGE": field(), "MASK": detected_mask() % 2, "VARIANCE": np.ones((340, 500))}
    write("x.fits", *(hdu(data, **{key: name}) for name, data in planes.items()), **UNITS)
    Table({"x": X[:3], "y": Y[:3]}).write("three.fits")
    catalog = measure("x.fits", positions="three.fits")
    assert flagged(catalog) == [2] and list(catalog["e1"][:2]) == list(measure()["e1"][:2])
    assert "the mask x.fits[MASK]" in capsys.readouterr().err


def test_an_unnamed_mask_is_not_a_stamp():
    with pytest.raises(SystemExit, match="an image and its mask"):
        measure(write("x.fits", hdu(field()), hdu(detected_mask()), **UNITS), positions=None)


def test_a_chip_takes_its_own_layers_from_the_files_beside_it():
    weight = np.ones((340, 500))
    weight[STRIP] = 0
    write("a_ooi_z.fits", hdu(0 * field(), "N1"), hdu(field(), "N2"), **UNITS)
    write("a_oow_z.fits.fz", hdu(weight, "N2", fits.CompImageHDU), hdu(0 * weight, "N1"))
    write("a_ood_z.fits", hdu(detected_mask()), hdu(detected_mask() % 2))
    assert flagged(measure("a_ooi_z.fits[N2]")) == sorted([2, *IN_STRIP])
    assert flagged(measure("a_ooi_z.fits[N2]", "--weight=none", "--mask=none")) == []
    with pytest.raises(SystemExit, match=r"whole images, choose one, as in 'a_ooi_z.fits\[1\]'"):
        measure("a_ooi_z.fits")
    with pytest.raises(SystemExit, match="would overwrite"):
        measure("a_ooi_z.fits[N2]", "-o", "a_ood_z.fits")


def cube():
    return np.stack([0 * field(), field(), 3 * field()])


def cube_in_hdf5():
    with h5py.File("x.h5", "w") as file:
        file["image"], file["bands"] = cube(), list("grz")
        file.attrs.update(UNITS)
    return "x.h5"


CUBES = {
    "BANDS": lambda: write("x.fits", hdu(cube(), BANDS="grz"), **UNITS),
    "BAND0": lambda: write("x.fits", hdu(cube(), BAND0="g", BAND1="r", BAND2="z"), **UNITS),
    "FILTER": lambda: write(
        "x.fits", *(hdu(a, FILTER=b) for a, b in zip(cube(), "grz", strict=True)), **UNITS
    ),
    "npz": lambda: np.savez("x.npz", images=cube(), filters=list("grz"), **UNITS) or "x.npz",
    "hdf5": cube_in_hdf5,
}


@pytest.mark.parametrize("kind", CUBES)
def test_bands_are_named_and_one_can_be_chosen(kind):
    Table({"x": X[:3], "y": Y[:3]}).write("three.fits")
    with pytest.raises(SystemExit, match="bands 'g', 'r', 'z' .*--band z"):
        measure(name := CUBES[kind](), positions="three.fits")
    fits.writeto("psfs.fits", np.stack([draw(scale=0.3), draw(), draw(scale=0.25)]))
    assert_shear(measure(name, "--band=r", psf="psfs.fits"))
    every = read_bands(name, "psfs.fits")
    assert [each.band for each in every] == list("grz")
    np.testing.assert_array_equal(every[2].read(slice(340), slice(500)).pixels, cube()[2])
    np.testing.assert_array_equal(every[2].psf.at(0, 0), draw(scale=0.25))


def test_bands_with_no_names_are_chosen_by_number_or_given_names():
    write("x.fits", hdu(cube()), **UNITS)
    assert_shear(measure("x.fits", "--band=1"))
    assert_shear(measure("x.fits", "--bands=g,r,z", "--band=r"))
    with pytest.raises(SystemExit, match="no band 'r'.*--bands"):
        measure("x.fits", "--band=r")


def test_a_band_that_the_image_does_not_have_is_refused():
    with pytest.raises(SystemExit, match="is in the band 'i'"):
        measure(write("x.fits", hdu(field(), FILTER="i"), **UNITS), "--band=r")


def test_hdf5_links_are_followed(capsys):
    Path("deep").mkdir()
    with h5py.File("deep/pixels.h5", "w") as file:
        file["a"], file["b"] = field(), detected_mask() % 2
    with h5py.File("deep/x.h5", "w", userblock_size=512) as file:
        file.attrs.update(UNITS)
        file["coadd/image"] = h5py.ExternalLink("pixels.h5", "a")
        file["coadd/mask"] = h5py.ExternalLink("pixels.h5", "b")
        file["coadd/loop"], file["latest"] = h5py.SoftLink("/"), h5py.SoftLink("/coadd")
        file["variance"] = h5py.ExternalLink("lost.h5", "c")
    assert flagged(measure("deep/x.h5")) == flagged(measure("deep/x.h5[latest/image]")) == [2]
    assert "variance in deep/x.h5 is a link to lost.h5" in capsys.readouterr().err


@pytest.mark.parametrize(("plane", "is_draw"), [(noise(seed=1), True), (0.6 + 0 * field(), False)])
def test_a_plane_called_noise_is_a_draw_or_a_map(plane, is_draw):
    write("x.fits", hdu(field() + noise()), hdu(plane, "NOISE"), **UNITS_ALONE)
    seen = shearscore.read_observation("x.fits", draw())
    assert (seen.has_noise_image, seen.has_variance) == (is_draw, not is_draw)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("sigma", [0, 0.6])
def test_the_sky_is_noted_and_can_be_subtracted(sigma, cut, capsys):
    image, cards = field() + noise(sigma).astype(float), UNITS | {"NOISE": sigma}
    image = as_stamps(image) if cut else image
    clean = shearscore.mean_shear(measure(write("x.fits", hdu(image), **cards))).g
    assert "sky" not in capsys.readouterr().err
    measure(write("x.fits", hdu(image + 900), **cards))
    assert "sky of about 900" in capsys.readouterr().err
    found = shearscore.mean_shear(measure("x.fits", "--subtract-sky")).g
    # With noise, the level is itself noisy. The ring's own error is then 30 times this.
    np.testing.assert_allclose(found, clean, atol=3e-4 if sigma else 2e-5)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize(("fill", "kind"), [(-9999, "f4"), (-99.99, "f4"), (-32768, "i2")])
def test_fill_values_are_not_data(fill, kind, cut):
    image = (field() + noise()).astype(kind)
    image[STRIP] = fill
    write("x.fits", hdu(as_stamps(image) if cut else image), PIXSCALE=0.2, MAGZERO=27.0)
    assert flagged(measure("x.fits")) == IN_STRIP


@pytest.mark.parametrize("cut", [False, True])
def test_noise_may_reach_a_fill_value(cut):
    image = (100 * (field() + noise())).round()
    assert (image == -99).sum() > 24
    write("x.fits", hdu(as_stamps(image) if cut else image), PIXSCALE=0.2, MAGZERO=35.0)
    assert flagged(measure("x.fits")) == []


def test_a_whole_image_is_not_silently_one_stamp(capsys):
    measure(positions=None)
    assert '100" across, and is measured as one stamp' in capsys.readouterr().err


def test_bands_may_name_a_single_image():
    assert shearscore.read_observation("image.fits", draw(), bands="r").band == "r"
