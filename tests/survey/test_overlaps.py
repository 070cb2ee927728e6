"""Each source is kept once, and each area counted once."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS
from field_images import PRESET, psf_image
from survey_sky import (
    CORNERS,
    EDGE,
    PLACES,
    SIDE,
    header,
    index,
    parts,
    square_arcmin,
    survey,
    times_found,
    write_image,
    write_manifest,
)

import shearscore
from shearscore.images.projection import of_header
from shearscore.measure.fields.detection import Detection
from shearscore.survey import coverage
from shearscore.survey.footprints import Footprint, overlapping
from shearscore.survey.ownership import MeasuredImage, owned_share, owned_sources

X, Y = np.transpose(PLACES)
IN_A, IN_ROW = (X < SIDE - EDGE) & (Y < SIDE - EDGE), Y < SIDE - EDGE
ONE_IMAGE, ONE_ROW = square_arcmin(110 * 110), square_arcmin(180 * 110)


def test_four_images_keep_each_source_once_in_their_files(address):
    for name in CORNERS:
        write_image(name)
    write_manifest(*CORNERS)
    survey(address)
    files = [Table.read(path) for path in Path("out").rglob("*.parquet")]
    assert len(files) == 4
    assert set(times_found(vstack(files, metadata_conflicts="silent"))) == {1}
    blends = [set(each["blend"]) for each in files]
    assert len(set.union(*blends)) == sum(map(len, blends))
    area = shearscore.read_catalog("out").meta["area"]
    assert area == pytest.approx(square_arcmin(180 * 180), rel=2e-3)


def test_a_neighbour_measures_what_is_blank_in_the_other(address):
    write_image("a", blank=np.s_[:, 90:])
    write_image("b")
    write_manifest("a", "b")
    survey(address)
    catalog = shearscore.read_catalog("out")
    np.testing.assert_array_equal(times_found(catalog), IN_ROW)
    assert catalog.meta["area"] == pytest.approx(square_arcmin(177 * 110), rel=0.02)


@pytest.mark.slow
def test_a_neighbour_measures_a_cell_whose_psf_is_missing(address):
    write_image("a")
    write_image("b")
    cells = np.tile(psf_image(), (1, 5, 1, 1))
    cells[0, 1] = np.nan  # from 96 to 122 of the scene. The other image is usable up to 120
    np.save("cells.npy", cells)
    write_manifest("a", "b.fits,cells.npy")
    survey(address)
    catalog = shearscore.read_catalog("out")
    np.testing.assert_array_equal(times_found(catalog), IN_ROW)
    assert catalog.meta["area"] == pytest.approx(square_arcmin(178 * 110), rel=2e-3)


def test_a_failed_neighbour_leaves_no_hole_and_takes_its_share_once_mended(address, capsys):
    write_image("a")
    write_image("b")
    write_manifest("a", "b.fits,late.fits")
    with pytest.raises(SystemExit, match=r"(?s)1 of the 2 images failed.*b.fits.*late.fits"):
        survey(address)
    assert index()["failures"][0]["images"] == ["b.fits"]
    with pytest.warns(match="1 of the survey's images failed.*b.fits"):
        catalog = shearscore.read_catalog("out")
    np.testing.assert_array_equal(times_found(catalog), IN_A)
    assert catalog.meta["area"] == pytest.approx(ONE_IMAGE)

    fits.writeto("late.fits", psf_image())
    survey(address)
    assert "1 measured now, 1 done before, 0 failed" in capsys.readouterr().out
    catalog = shearscore.read_catalog("out")
    np.testing.assert_array_equal(times_found(catalog), IN_ROW)
    assert catalog.meta["area"] == pytest.approx(ONE_ROW, rel=2e-3)


@pytest.mark.slow
def test_a_manifest_that_grows_or_shrinks_gives_what_a_new_run_does(address, capsys):
    write_image("a")
    write_image("b")
    write_image("c", centre=(40.0, 10.0))
    write_manifest("b", "c")
    survey(address)
    before, alone = parts(), shearscore.read_catalog("out")
    write_manifest("b", "c", "a")
    survey(address)
    assert "1 measured now, 2 done before" in capsys.readouterr().out
    assert parts()["c"] == before["c"]
    np.testing.assert_array_equal(times_found(shearscore.read_catalog("out")), IN_ROW)
    write_manifest("b", "c")
    survey(address)
    assert "0 measured now, 2 done before" in capsys.readouterr().out
    assert parts().keys() == {"b", "c"}
    np.testing.assert_array_equal(shearscore.read_catalog("out")["e1"], alone["e1"])


def image_at(name, cards, sources=((), ()), shape=(SIDE, SIDE)):
    observation = shearscore.Observation(np.zeros(shape), psf_image(), wcs=cards, noise_sigma=0)
    described = coverage.describe(
        Detection(PRESET, observation, 0, "pixels", False, False).images, []
    )
    return MeasuredImage(name, coverage.Coverage(described), 0.52, np.array(sources, float))


@pytest.mark.parametrize("centre", [(0, 0), (359.999, 60), (10, 90), (200, -89.999)])
def test_sources_that_images_see_apart_are_kept_once_anywhere_on_the_sky(centre):
    """The images are turned and shifted at random, and each errs by 0.05" on each position."""
    rng = np.random.default_rng(0)
    truth = np.mgrid[-60:260:10, -60:260:10].reshape(2, -1) + rng.uniform(-1, 1, (2, 1024))
    sky, images, numbers = WCS(header(centre=centre)), [], []
    for name, corner in CORNERS.items():
        c, s = np.array([np.cos(turn := rng.uniform(0, 1)), np.sin(turn)]) * 0.2 / 3600
        cards = header(corner, centre, CD1_1=-c, CD1_2=s, CD2_1=s, CD2_2=c)
        seen = np.array(sky.all_pix2world(*(truth + rng.normal(0, 0.25, truth.shape)), 0))
        inside = (np.abs(np.array(WCS(cards).all_world2pix(*seen, 0)) - 64.5) < 65).all(0)
        images.append(image_at(name, cards, seen[:, inside]))
        numbers.append(np.flatnonzero(inside))
    kept = [
        seen[owned_sources(own, [each for each in images if each is not own])]
        for own, seen in zip(images, numbers, strict=True)
    ]
    assert sum(map(len, numbers)) > 1.3 * sum(map(len, kept))
    np.testing.assert_array_equal(np.sort(np.concatenate(kept)), np.unique(np.concatenate(numbers)))


def test_of_two_images_of_the_same_sky_one_keeps_all():
    first, second = image_at("a", header()), image_at("b", header())
    assert (owned_share(first, [second]), owned_share(second, [first])) == (1, 0)


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 2.0},
        {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
        | {"A_2_0": 1e-4},
        {"CTYPE1": "GLAT-TAN", "CTYPE2": "GLON-TAN"},
        {"RADESYS": "FK4", "EQUINOX": 1950.0},
        {"RADESYS": "GAPPT", "MJD-OBS": 60000.0},
    ],
)
def test_a_stored_wcs_gives_the_same_places(cards):
    x = y = np.array([0.0, 129.0])
    stored = image_at("a", header(**cards)).coverage.projection.position(x, y)
    assert stored.separation(of_header(header(**cards)).position(x, y)).arcsec.max() < 1e-4


def test_only_images_that_touch_are_neighbours():
    def footprint(corner, side=1000):
        return Footprint.of(of_header(header(corner)), (side, side))

    apart, abutting, within = footprint((1100, 0)), footprint((0, 1000)), footprint((20, 20), 50)
    assert overlapping([footprint((0, 0)), apart, abutting, within]) == [(0, 2), (0, 3)]
