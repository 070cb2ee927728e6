"""The small presets of the studies that run on scenes."""

import importlib
import json
import math

import kids
import numpy as np
import pytest
import real_exposures
from astropy.io import fits
from astropy.wcs import WCS
from recorded import conditions, read
from support import DATA

import shearscore


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("bias", "cuts", "leakage", "two_point", "metadetect_scenes", "fields"),
        *("field_networks", "defects", "star_psf", "cosmic_shear", "photometry"),
    ],
)
def test_a_study_gives_each_figure_that_is_committed(name, tmp_path):
    importlib.import_module(name).main([str(tmp_path), "--small", "population.size=2000"])
    found = read(name, tmp_path)
    # HST's galaxies need their files.
    expected = {key: each for key, each in conditions(name).items() if "HST" not in key}
    assert expected
    for condition, results in expected.items():
        for estimator, committed in results.items():
            small = found[condition][estimator]
            assert small.keys() == committed.keys()
            # So few galaxies can give a ratio of over 0.5, for which there is no exact shear.
            assert any(map(math.isfinite, small.values())), (condition, estimator)


@pytest.mark.slow
def test_the_bands_of_a_real_field_agree_under_their_own_psfs(tmp_path):
    if not (DATA / "kids/i.fits").exists():
        pytest.skip(f"kids/ is not in {DATA}; set SHEARSCORE_TEST_DATA")
    kids.main([str(DATA / "kids"), str(tmp_path)])
    found = json.loads((tmp_path / "kids.json").read_text())
    for name, band in found["bands"].items():
        assert (band["pattern_p"] > 1e-3 and abs(band["m"]) < 0.03) == (name != kids.ONE_PSF)
    for name, pair in found["pairs"].items():
        assert (pair["p"] > 1e-3) == (kids.ONE_PSF not in name), name


@pytest.mark.slow
def test_real_exposures_combine_and_agree():
    if not (DATA / "vista/frame_1.fits").exists():
        pytest.skip(f"vista/ is not in {DATA}; set SHEARSCORE_TEST_DATA")
    frames, middle = [], np.s_[400:1400, 400:1400]
    for number in real_exposures.FRAMES:
        pixels, header = fits.getdata(DATA / f"vista/frame_{number}.fits", header=True)
        frames.append(shearscore.Observation(pixels[middle], wcs=WCS(header)[middle], band="H"))
    assert 0.7 < real_exposures.scatter(frames[:2], frames[2:])["scatter"] < 1.4


def test_real_euclid_cutouts_lie_in_range():
    for name in real_exposures.EUCLID:
        if not (path := DATA / f"space/{name}.fits").exists():
            pytest.skip(f"space/ is not in {DATA}; set SHEARSCORE_TEST_DATA")
        found = real_exposures.euclid(path)
        assert found["measured"] and not found["out_of_range"] and 0.15 < found["psf_fwhm"] < 0.2
