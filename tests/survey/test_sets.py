"""Rows that are measured together: exposures, and bands that have no names."""

import numpy as np
import pytest
from survey_sky import (
    EDGE,
    PLACES,
    SIDE,
    index,
    square_arcmin,
    survey,
    times_found,
    write_image,
    write_manifest,
)

import shearscore

X, Y = np.transpose(PLACES)


def test_exposures_of_a_set_are_combined_and_share_the_sky_with_a_neighbour(address):
    write_image("a1", (0, 0), FILTER="i")
    write_image("a2", (21, 0), FILTER="i")
    write_image("b", FILTER="i")
    rows = ("a1.fits,psf.fits,one", "a2.fits,psf.fits,one", "b.fits,psf.fits,")
    write_manifest(*rows, names="image,psf,set")
    survey(address)
    catalog = shearscore.read_catalog("out")
    assert len(index()["tasks"]) == 2
    np.testing.assert_array_equal(times_found(catalog), Y < SIDE - EDGE)
    assert catalog.meta["area"] == pytest.approx(square_arcmin(180 * 110), rel=0.02)
    rows = catalog[(catalog["flags"] == 0) & (catalog["snr"] > 20) & (catalog["manifest_row"] == 0)]
    noise = rows["flux"] / rows["snr"]
    alone, both = (np.median(noise[np.abs(rows["x"] - x) < 3]) for x in (22, 74))
    assert alone / both == pytest.approx(np.sqrt(2), rel=0.05)


def test_images_on_one_grid_that_name_no_band_are_bands(address):
    write_image("a1")
    write_image("a2")
    write_manifest("a1", "a2")
    survey(address)
    assert len(index()["tasks"]) == 1
    assert {"flux_1", "flux_2"} <= set(shearscore.read_catalog("out").colnames)


def test_dithers_without_a_set_get_a_note(address, capsys):
    write_image("a1", (0, 0))
    write_image("a2", (21, 0))
    write_manifest("a1", "a2")
    survey(address)
    assert "2 images lie mostly on others" in capsys.readouterr().err
