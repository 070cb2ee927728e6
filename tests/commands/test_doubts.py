"""A doubt is stored with the catalogue, and every later step repeats it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import released_inputs as released
import starry
from astropy.io import fits
from astropy.table import Table, vstack
from field_images import SIGMA
from starry import detected, doubts_of, picture, sky
from support import MOFFAT

import shearscore
from shearscore.catalog import doubts
from shearscore.cli import main
from shearscore.io.tables.files import write_catalog
from shearscore.report import templates

WORDS = "is off from its"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("doubted")
    fits.writeto(folder / "image.fits", sky(), fits.Header({"PIXSCALE": 0.2, "NOISE": SIGMA}))
    fits.writeto(folder / "wrong.fits", picture(MOFFAT.dilate(1.01)))
    write_catalog(folder / "doubted.fits", [detected(sky(), picture(MOFFAT.dilate(1.01)))])
    write_catalog(folder / "sound.fits", [detected(sky(), picture())])
    return folder


@pytest.fixture(autouse=True)
def own_folder(made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(made, ".", dirs_exist_ok=True)
    monkeypatch.setattr(templates, "_data_url", lambda figure: "data:,")


def run(line):
    main(line.split())


def in_json(line, capsys):
    capsys.readouterr()
    run(f"shear {line} --json")
    return json.loads(capsys.readouterr().out)["doubts"]


@pytest.mark.parametrize("suffix", released.SUFFIXES)
def test_strict_fails_and_keeps_the_catalogue_with_its_doubt(suffix, capsys):
    with pytest.raises(SystemExit) as ended:
        run(f"detect image.fits --psf wrong.fits --estimator fpfs-field --strict -o out.{suffix}")
    assert ended.value.code == 3 and "doubt: the PSF of image.fits" in capsys.readouterr().err
    (doubt,) = in_json(f"out.{suffix}", capsys)
    assert ("with 1 doubts" if suffix == "csv" else WORDS) in doubt


@pytest.mark.parametrize("step", ["shear {}", "export {} -o out.fits", "report {} -o out.html"])
def test_each_later_step_repeats_it(step, capsys):
    run(step.format("sound.fits") + " --strict")
    assert "doubt" not in capsys.readouterr().err
    run(step.format("doubted.fits"))
    assert capsys.readouterr().err.count(WORDS) == 1
    with pytest.raises(SystemExit, match="^3$"):
        run(step.format("doubted.fits") + " --strict")


def test_an_export_keeps_it():
    run("export doubted.fits -o out.fits")
    assert WORDS in doubts.in_meta(Table.read("out.fits").meta)[0]


def test_a_page_with_a_doubt_never_says_that_all_is_well(capsys):
    run("report doubted.fits -o out.html")
    page, printed = Path("out.html").read_text(), capsys.readouterr().out
    assert WORDS in page and "doubt" in printed.splitlines()[0]
    assert printed.splitlines()[0] in page


def test_stacked_catalogues_keep_each_others():
    first, second = (Table({"a": [1]}, meta=doubts.as_meta([text])) for text in ("one", "other"))
    assert sorted(doubts.in_meta(vstack([first, second]).meta)) == ["one", "other"]


def test_long_words_with_quotes_survive_fits():
    text = "the image's é " * 30 + "ends"
    write_catalog(Path("out.fits"), [Table({"a": [1]}, meta=doubts.as_meta([text]))])
    assert doubts.in_meta(Table.read("out.fits").meta) == [text.replace("é", "\\xe9")]


def rows(response):
    rng = np.random.default_rng(0)
    shapes = dict(zip(("e1", "e2"), rng.normal(0, 0.1, (2, len(response))), strict=True))
    return Table(shapes | {"de1_dg1": response, "de2_dg2": response})


SOUND = np.random.default_rng(1).normal(0.4, 0.4, 2000)


@pytest.mark.parametrize(
    ("response", "words"),
    [
        (SOUND, None),
        (SOUND - 0.54, "is -0.15, and must be positive"),
        (np.append(SOUND, [-111.3, -90.2]), "2 of the 2002 rows"),
        (SOUND - 0.385, "is known only to"),
    ],
)
def test_a_response_that_cannot_be_trusted(response, words, capsys):
    rows(response).write("rows.fits")
    found = in_json("rows.fits", capsys)
    assert words in found[0] if words else found == [], found
    run("report rows.fits -o out.html")
    assert ("doubt" in capsys.readouterr().out) == bool(words)


def test_a_noise_level_that_the_sky_contradicts():
    _, found = doubts_of(detected, sky(), picture(), noise_sigma=0.8 * SIGMA)
    assert len(found) == 1 and "noise" in found[0]


def test_extrapolation():
    shallow = starry.observed(300 * sky(), picture(), noise_sigma=300 * SIGMA)
    catalog = shearscore.load("lsst-field").detect(shallow, extrapolate=True)
    assert "the bias is unchecked" in shearscore.mean_shear(catalog).doubts[0]


@pytest.mark.parametrize(("lost", "doubted"), [(1, False), (4, True)])
def test_many_lost_cells(lost, doubted):
    cells = np.tile(picture(), (3, 3, 1, 1))
    cells.reshape(9, -1)[:lost] = np.nan
    _, found = doubts_of(detected, sky(), cells)
    assert any("cells are left out" in each for each in found) == doubted


@pytest.mark.parametrize("options", [{"mask": np.ones((600, 600), bool)}, {"noise_sigma": 1e4}])
def test_an_image_with_sources_of_which_none_is_measured(options):
    catalog, found = doubts_of(detected, sky(), picture(), **options)
    assert found and not (catalog["flags"] == 0).any()


def test_stamps_keep_theirs(capsys):
    images, psf = released.stamps()
    fits.writeto("stamps.fits", 100 * images, fits.Header({"PIXSCALE": 0.2, "NOISE": 60}))
    fits.writeto("psf.fits", psf)
    for shard in range(2):
        run(f"measure stamps.fits --psf psf.fits --extrapolate --shard {shard}/2 -o {shard}.fits")
    run("join 0.fits 1.fits -o all.fits")
    assert any("unchecked" in each for each in in_json("all.fits", capsys))
