"""How a manifest is read, and how its rows become tasks."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from survey_sky import index, survey, write_image, write_manifest

import shearscore
from shearscore.io.images.options import Options
from shearscore.survey.manifest import read_manifest
from shearscore.survey.plan import plan
from shearscore.survey.steps import locate

DEFAULTS = Options(zero_point=31.0)


def read(name="images.csv"):
    return read_manifest(Path(name), None, DEFAULTS)


def planned(frame=None):
    """The rows of each task, and those of each failure."""
    rows = read()
    tasks, failures = plan(rows, {row.number: locate(row) for row in rows}, frame, "")
    return [[[row.number for row in each.rows] for each in of] for of in (tasks.values(), failures)]


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits", "parquet", "hdf5"])
def test_paths_are_relative_to_the_manifest_and_gaps_take_the_flags(suffix, tmp_path):
    Path("data").mkdir()
    columns = {
        "IMAGE": ["one image.fits[SCI]", "/all/b.fits"],
        "psf": ["../psf.fits", ""],
        "mask": ["none", "m.fits"],
        "zero_point": [27.0, np.nan],
        "set": MaskedColumn([7, 0], mask=[False, True]),
    }
    Table(columns).write(f"data/images.{suffix}", **({"path": "t"} if suffix == "hdf5" else {}))
    first, second = read(f"data/images.{suffix}")
    assert (first.image, second.image) == (f"{tmp_path}/data/one image.fits[SCI]", "/all/b.fits")
    assert first.options == Options(f"{tmp_path}/data/../psf.fits", False, zero_point=27.0)
    assert second.options == Options(mask=f"{tmp_path}/data/m.fits", zero_point=31.0)
    assert (first.set, second.set) == ("7", None)


@pytest.mark.parametrize(
    "text",
    [
        "Image list\r\n\r\nImage;set;zero_point\r\na b.fits;1.10;\r\nc.fits;1.1;27,5\r\n",
        '# image set zero_point\n"a b.fits"  1.10  -\nc.fits      1.1   27.5\n',
        "|image|set|zero_point|\n|---|---|---|\n|a b.fits|1.10||\n|c.fits|1.1|27.5|\n",
    ],
)
def test_a_row_without_numbers_is_not_taken_for_the_header(text):
    Path("images.csv").write_text(text)
    found = [(row.label, row.set, row.options.zero_point) for row in read()]
    assert found == [("a b.fits", "1.10", 31), ("c.fits", "1.1", 27.5)]


def test_names_may_be_written_as_words_or_as_flags():
    write_manifest("a.fits,27,0.5", names="Image,Zero Point,noise-sigma")
    assert read()[0].options == Options(zero_point=27, noise_sigma=0.5)


def test_what_is_wrong_with_a_manifest_is_named():
    write_manifest("a.fits,p.fits", names="file,psf")
    with pytest.raises(ValueError, match="no column 'image'"):
        read()
    write_manifest()
    with pytest.raises(ValueError, match="has no rows"):
        read()
    rows = ("a.fits,1,m", "./a.fits,1,m", "a.fits,2,m", ",1,m", "b.fits,high,m")
    write_manifest(*rows, names="image,noise_sigma,masks")
    with pytest.warns() as notes:
        problems = [row.problem for row in read()]
    assert "'masks' is not used" in str(notes[0].message) and "repeat" in str(notes[1].message)
    assert problems[0] is None
    for problem, words in zip(problems[1:], ("row 0 lists it", "is empty", "'high'"), strict=True):
        assert words in problem


def test_bands_on_one_grid_form_a_set():
    for name in ("a-r", "a-i", "b-i", "a-z"):
        write_image(name, FILTER=name[-1])
    write_manifest("a-r", "b-i", "a-i")
    assert planned() == [[[0, 2], [1]], []]
    write_manifest("a-r.fits,x", "a-i.fits,y", "a-z.fits,x", names="image,set")
    assert planned() == [[[0, 2], [1]], []]
    write_image("a-again", FILTER="i")
    write_manifest("a-r", "a-i", "a-again")
    with pytest.warns(match="3 images lie mostly on others.*column named set"):
        assert planned() == [[[0], [1], [2]], []]


def test_images_without_a_wcs():
    for name in "ab":
        write_image(name, centre=None)
    write_image("c")
    write_manifest("a.fits,r", "b.fits,i", names="image,band")
    with pytest.warns() as notes:
        assert planned() == [[[0], [1]], []]
    assert "column named set" in str(notes[-2].message) and "kept twice" in str(notes[-1].message)
    write_manifest("a", "c")
    assert planned() == [[[1]], [[0]]]  # their shapes would have different axes
    assert planned("pixels") == [[[0], [1]], []]


def test_sets_with_different_bands_and_bad_images_share_a_folder(address):
    write_image("a-r")
    write_image("a-i")
    write_image("b-i", centre=(40.0, 10.0))
    Path("cut.fits").write_bytes(Path("a-r.fits").read_bytes()[:5000])
    rows = [f"{name}.fits,{name[-1]}" for name in ("a-r", "cut", "a-i", "b-i", "absent")]
    write_manifest(*rows, names="image,band")
    with pytest.raises(SystemExit, match="2 of the 5 images failed"):
        survey(address, "--psf=psf.fits")
    cut, absent = index()["failures"]
    assert cut["rows"] == [1] and "cut.fits" in cut["cause"] and "No such file" in absent["cause"]
    with pytest.warns() as notes:
        catalog = shearscore.read_catalog("out")
    assert "only some images of out give 'flux_r'" in str(notes[1].message)
    good = catalog[catalog["flags"] == 0]
    np.testing.assert_array_equal(np.isnan(good["flux_r"]), good["manifest_row"] == 3)
    assert np.isfinite(good["flux_i"]).all() and set(good["manifest_row"]) == {0, 3}
