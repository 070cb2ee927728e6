"""The commands on an image that has nothing but its pixels."""

import json
from pathlib import Path

import numpy as np
import pytest
import starry
from astropy.io import fits
from astropy.table import Table
from field_images import SIGMA

import shearscore
from shearscore.cli import main

HEADER = {"PIXSCALE": 0.2, "MAGZERO": 30, "NOISE": SIGMA}
QUICK = "--estimator fpfs-field --quiet --seed 0"


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("image.fits", starry.sky(starry.stepped))


def write(name, pixels, **cards):
    fits.writeto(name, pixels, fits.Header(HEADER | cards), overwrite=True)


def run(line):
    main(line.split())


def detect(arguments):
    run(f"detect {arguments} {QUICK} -o out.fits")
    return shearscore.read_catalog("out.fits")


def test_a_kept_psf_gives_the_catalogue_of_the_fit(capsys):
    fitted = detect("image.fits --strict")
    assert fitted.meta["PSF_FROM"] == "stars" and "stars imply m = " in capsys.readouterr().out
    run("psf image.fits -o kept.fits")
    kept = detect("image.fits --psf kept.fits --strict")
    for name in ("x", "e1", "de2_dg2", "psf_fwhm"):
        np.testing.assert_array_equal(kept[name], fitted[name])
    assert len(Table.read("kept.fits", "STARS")) >= fitted.meta["N_STARS"] > 50
    assert fits.getdata("kept.fits").sum() == pytest.approx(1)


def test_psf_stars_passes_over_the_psf_beside_the_image():
    fits.writeto("image_psf.fits", starry.picture())
    assert detect("image.fits").meta["PSF_FROM"] == "given"
    assert detect("image.fits --psf stars").meta["PSF_FROM"] == "stars"
    with pytest.raises(SystemExit, match="would overwrite"):
        run("psf image.fits -o image_psf.fits")


def test_a_kept_psf_is_refused_for_another_image_or_from_a_later_release():
    run("psf image.fits -o kept.fits")
    write("part.fits", starry.sky()[:300])
    with pytest.raises(SystemExit, match=r"^error: .*600"):
        detect("part.fits --psf kept.fits")
    fits.setval("kept.fits", "PSFFMT", value=2, ext=1)
    with pytest.raises(SystemExit, match="format"):
        detect("image.fits --psf kept.fits")


def test_the_mask_that_is_written_serves_in_place_of_the_search():
    image = starry.sky()
    image[75, 75] += 200
    image[:, 125] += 10
    image[318:323, 368:373] = 9000
    write("dirty.fits", image, SATURATE=9000)
    Table({"x": [175.0], "y": [475.0], "radius": [2.0]}).write("bright.csv")
    searched = detect("dirty.fits --bright-stars bright.csv --write-mask found.fits")
    mask, header = fits.getdata("found.fits", header=True)
    places = {"CR": (75, 75), "COLUMN": (590, 125), "SAT": (320, 370), "BRIGHT_OBJECT": (475, 175)}
    assert all(mask[at] >> header[f"MP_{name}"] & 1 for name, at in places.items())
    write("dirty.fits", image)
    fits.writeto("psf.fits", starry.picture())
    first = detect("dirty.fits --psf psf.fits --saturation 9000 --bright-stars bright.csv")
    again = detect("dirty.fits --psf psf.fits --mask found.fits --no-find-defects")
    assert searched.meta["n_defects"] == np.count_nonzero(mask) and again.meta["n_defects"] == 0
    for name in ("flags", "e1"):
        np.testing.assert_array_equal(again[name], first[name])


def test_stars_are_listed_in_a_file():
    Table(starry.STARS[::2], names=["x", "y"]).write("gaia.csv")
    write("image.fits", starry.sky())
    assert 28 < detect("image.fits --stars gaia.csv").meta["N_STARS"] <= 31


def test_an_image_with_neither_a_psf_nor_stars_is_refused():
    write("bare.fits", starry.noisy(starry.galaxies()))
    for line in ("detect bare.fits -o out.fits", "psf bare.fits -o out.fits"):
        with pytest.raises(SystemExit, match=r"^error: bare.fits has no PSF, and too few stars"):
            run(line)
    assert not Path("out.fits").exists()


@pytest.mark.slow
def test_validate_takes_the_fitted_psf(capsys):
    run("validate image.fits --estimator fpfs-field --scenes 4 --json --quiet")
    result = json.loads(capsys.readouterr().out)
    assert abs(result["m1"]) < 0.01 + 4 * result["m1_err"] < 0.3 and result["n_eff"] > 10
