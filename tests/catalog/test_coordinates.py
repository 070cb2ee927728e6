"""One place on the sky, and one on an image, as tables write them."""

import numpy as np
import pytest
from astropy.table import Table

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.coordinates import find_positions
from shearscore.errors import InputError, InputWarning

RA, DEC = np.array([150.125, 187.5]), np.array([2.25, -0.5])


def positions(columns, units=None, **meta):
    table = Table(columns, meta=meta)
    for name, unit in zip(table.colnames, units or (), strict=False):
        table[name].unit = unit
    return table, find_positions(Catalog.of(table))


@pytest.mark.filterwarnings("error::shearscore.errors.InputWarning")
@pytest.mark.parametrize(
    ("names", "values", "units"),
    [
        (("ALPHAWIN_J2000", "DELTAWIN_J2000"), (RA, DEC), ("deg", "deg")),
        (("RAJ2000", "DEJ2000"), (RA, DEC), ("Degrees", "DEG")),
        (("RAdeg", "DEdeg"), (RA, DEC), None),
        (("coord_ra", "coord_dec"), (RA, DEC), None),
        (("ra", "dec"), np.radians([RA, DEC]), ("radians", "Radian")),
        (("ra_rad", "dec_rad"), np.radians([RA, DEC]), None),
        (("RA [hours]", "Dec [deg]"), (RA / 15, DEC), None),
        (("ra", "dec"), (RA / 15, DEC), ("hourangle",)),
        (("ra", "dec"), (RA / 15, DEC * 3600), ("h", "arcsec")),
        (("ra", "dec"), (["10:00:30.0", "12:30:00"], ["+02:15:00", "-00:30:00.0"]), None),
        (("ra", "dec"), (["10 00 30", "12 30 00"], ["02 15 00", "-00 30 00"]), ('"h:m:s"',)),
        (("ra", "dec"), (["10h00m30s", "187d30m0s"], ["2d15m0s", "-0d30m0s"]), None),
    ],
)
def test_sky_columns_come_in_degrees(names, values, units):
    table, found = positions(dict(zip(names, values, strict=True)), units)
    assert found.pixels is None
    np.testing.assert_allclose(found.sky.read(table), [RA, DEC], atol=1e-10)


def test_rubins_radians_need_no_unit():
    with pytest.warns(InputWarning, match="taken as radians"):
        columns = {"coord_ra": np.radians(RA), "coord_dec": np.radians(DEC)}
        table, found = positions(columns, shearscore_format=1)  # as reweight leaves them
    np.testing.assert_allclose(found.sky.read(table), [RA, DEC])
    with pytest.warns(InputWarning, match="small enough to be radians"):
        positions({"ra": np.radians(RA), "dec": np.radians(DEC)})


@pytest.mark.parametrize(
    ("columns", "meta"),
    [
        ({"GLON": [0.0], "GLAT": [90.0]}, {}),
        ({"ALPHA_B1950": [192.25], "DELTA_B1950": [27.4]}, {}),
        ({"ra": [192.25], "dec": [27.4]}, {"EQUINOX": 1950.0}),
    ],
)
def test_other_frames_give_the_galactic_pole_in_icrs(columns, meta):
    table, found = positions(columns, ("deg", "deg"), **meta)
    np.testing.assert_allclose(found.sky.read(table)[:, 0], [192.85948, 27.12825], atol=2e-4)


@pytest.mark.parametrize(
    ("names", "scale", "origin"),
    [
        (("x", "y"), 1, 0),
        (("XWIN_IMAGE", "YWIN_IMAGE"), 1, 1),
        (("base_SdssCentroid_x", "base_SdssCentroid_y"), 1, 0),
        (("x1_det", "x2_det"), 0.2, 0),
    ],
)
def test_pixel_columns_count_from_0_beside_an_unfilled_sky(names, scale, origin):
    place = np.array([[10.5, 30], [7, 0]])
    columns = dict(zip(names, place * scale + origin, strict=True)) | {"ra": [0, 0], "dec": [0, 0]}
    with pytest.warns(InputWarning, match="ra and dec are 0 or missing in every row"):
        table, found = positions(columns)
    assert found.sky is None
    assert found.pixels.in_parent == names[0].startswith("base")
    np.testing.assert_allclose(found.pixels.read(table, pixel_scale=0.2), place)


def test_a_sky_pair_that_cannot_be_used_leaves_the_pixels():
    with pytest.warns(InputWarning, match="ra and dec are not used.*GAPPT"):
        _, found = positions({"ra": RA, "dec": DEC, "x": RA, "y": RA}, RADESYS="GAPPT")
    assert found.sky is None and found.pixels.names == ("x", "y")
    assert positions({"L": RA, "B": DEC, "x": RA, "y": RA})[1].sky is None


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"ra": [0.0, 0.0], "dec": [0.0, np.nan]}, {}, "0 or missing in every row"),
        ({"ra": RA, "dec": DEC}, {"units": ("pixel",)}, "'pix', which is not an angle"),
        ({"ra": RA, "dec": DEC}, {"RADESYS": "GAPPT"}, "RADESYS is 'GAPPT'"),
        ({"ra": ["150:07:30"], "dec": ["2:15:00"]}, {}, "'150:07:30' in row 0"),
        ({"ra": ["10:00:30", "187.5"], "dec": DEC}, {}, "'187.5' in row 1"),
        ({"a": RA, "b": DEC}, {}, "no ra and dec, nor x and y"),
    ],
)
def test_what_is_no_position_is_refused_by_name(columns, options, message):
    def read():
        table, found = positions(columns, **options)
        found.sky.read(table)

    with pytest.raises(InputError, match=message):
        read()
