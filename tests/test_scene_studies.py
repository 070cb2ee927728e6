"""The small presets of the studies that run on scenes."""

import importlib
import json
import math

import kids
import pytest
from recorded import conditions, read
from support import DATA


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("bias", "cuts", "leakage", "two_point", "metadetect_scenes", "fields"),
        *("field_networks", "defects", "star_psf"),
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
