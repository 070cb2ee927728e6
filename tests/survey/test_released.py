"""A released survey and catalogue of detections open whole, and the survey goes on."""

import json

import numpy as np
import pytest
import released_inputs as released
from survey_sky import survey, times_found, write_image, write_manifest

import shearscore
from shearscore.cli import main

EXPECTED = json.loads((released.WITH_SURVEYS / "expected.json").read_text())


@pytest.fixture(autouse=True)
def stored(own_folder):
    released.unpack(".", released.WITH_SURVEYS)


@pytest.mark.parametrize("name", EXPECTED)
def test_it_gives_the_shear_that_it_gave(name):
    shear = shearscore.mean_shear(shearscore.read_catalog(name))
    np.testing.assert_allclose(shear.g, EXPECTED[name], atol=1e-9)


def test_the_same_image_gives_the_same_rows():
    main(["detect", "a.fits", "--psf=psf.fits", "-o", "now.fits"])
    then, now = map(shearscore.read_catalog, ("catalog.fits", "now.fits"))
    for name in then.colnames:
        np.testing.assert_allclose(now[name], then[name], rtol=1e-3, atol=2e-3, err_msg=name)


def test_the_survey_keeps_its_parts_and_takes_new_images(address, capsys):
    survey(address)
    assert "0 measured now, 2 done before" in capsys.readouterr().out
    test_it_gives_the_shear_that_it_gave("out")
    for name in "cd":
        write_image(name)
    write_manifest(*"abcd")
    survey(address)
    assert "2 measured now" in capsys.readouterr().out
    assert (times_found(shearscore.read_catalog("out")) == 1).all()
    for step in (["shear"], ["export", "-o", "out.fits"], ["report", "-o", "out.html"]):
        main([*step, "out"])
