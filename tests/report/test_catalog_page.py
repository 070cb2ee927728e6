"""``shearscore report``, as a user runs it."""

import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import released_inputs as released
from astropy.io import fits
from catalogs import mobius
from field_images import psf_image

from shearscore.cli import main
from shearscore.io.tables.files import write_catalog
from shearscore.report import templates

MARKUP = "<script>alert(1)$^{{7*7}}"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.source = [], "", Path(path).read_text(encoding="utf-8")
        self.feed(self.source)
        self.verdicts = dict(re.findall(r'"row">([^<]*)</th><td class="(\w+)"', self.source))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing the figures takes most of the time."""
    monkeypatch.setattr(templates, "_data_url", lambda figure: "data:,")


def report(catalog, *flags):
    main(["report", str(catalog), "-o", "page.html", *flags])
    return Page("page.html")


def placed(count):
    table = mobius(count)
    table["ra"], table["dec"] = np.random.default_rng(1).uniform(10, 10.1, (2, count))
    table["flags"] = np.zeros(count, int)
    table.meta["frame"] = "sky"
    return table


@pytest.mark.slow
def test_a_psf_model_with_a_wrong_ellipticity_turns_a_test_red(monkeypatch):
    """The PSF is the same everywhere and the field has a shear, so no mean can show the error."""
    field = "--field --size 1100 --psf-ellipticity 0.06 0 --fast --quiet"
    main(f"simulate {field} -o image.fits --psf right.fits".split())
    fits.writeto("round.fits", psf_image())
    for psf in ("right", "round"):
        main(
            f"detect image.fits --psf {psf}.fits -o by-{psf}.parquet --estimator fpfs-field".split()
        )
    page = report("by-right.parquet", "--image", "image.fits", "--centre", "10:00:00", "-00:00:10")
    assert set(page.verdicts.values()) == {"passed", "untested"} and "n_eff" in page.text
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 11 and all(each.startswith("data:image/png") for each in images)
    assert not [tag for tag, attributes in page.tags if "href" in attributes or tag == "script"]
    monkeypatch.setattr(templates, "_data_url", lambda figure: "data:,")
    page = report("by-round.parquet")
    assert page.verdicts["Shear against size"] == "failed" and "model's ellipticity" in page.text


def test_users_text_stays_text(undrawn):
    table = mobius(200)
    table.meta[MARKUP], table[MARKUP] = MARKUP, 1.0
    table.write(f"{MARKUP}.ecsv")
    page = report(f"{MARKUP}.ecsv", "--weight", MARKUP, "--where", f"`{MARKUP}` > 0")
    assert "script" not in dict(page.tags) and page.text.count(MARKUP) >= 6
    assert page.verdicts["B mode"] == "untested" and "has no positions" in page.text


@pytest.mark.parametrize(
    ("rows", "flag", "words"),
    [(0, 0, "has no rows"), (5, 3, "flags of 0"), (1, 0, "No test"), (12, 0, "too few")],
)
def test_a_catalogue_with_next_to_nothing_gets_a_page_that_says_so(undrawn, rows, flag, words):
    table = placed(rows)
    table["flags"] += flag
    table.write("few.fits")
    page = report("few.fits", "--centre", "10.05", "10.05")
    assert words in page.text and set(page.verdicts.values()) <= {"untested"}
    assert "nan" not in page.text.lower()


def test_a_released_catalogue_of_stamps(undrawn, tmp_path):
    released.unpack(tmp_path)
    page = report(next(tmp_path.rglob("*.parquet")))
    assert "shape noise" in page.text and "has no column psf_e1" in page.text


@pytest.mark.parametrize("suffix", ["parquet", "hdf5", "ecsv", "csv"])
def test_every_format_gives_the_tests_that_fits_does(undrawn, suffix):
    pages = []
    for name in ("rows.fits", f"rows.{suffix}"):
        write_catalog(Path(name), [placed(300)])
        text = report(name, "--ra-dec", "ra", "dec", "--centre", "10.05", "10.05").text
        pages.append(re.findall(r"p = \S+", text))
    assert pages[0] == pages[1] and len(pages[0]) == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--centre 10 95", "declination is 95"),
        ("--centre ten 5", "give degrees"),
        ("--centre-xy 1 2", "give --centre RA DEC"),
        ("--radii 1 2", "without a centre"),
        ("--centre 10 10 --radii 2 1", "outer radius"),
        ("--true-shear nan 0", "true-shear is nan"),
        ("--image absent.fits", "absent.fits"),
        ("-o few.ecsv", "would overwrite"),
        ("-o page.pdf", "end its name in .html"),
    ],
)
def test_bad_flags(flags, message):
    placed(5).write("few.ecsv")
    with pytest.raises(SystemExit, match=message):
        report("few.ecsv", *flags.split())
    assert not Path("page.html").exists()
