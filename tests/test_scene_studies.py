"""The small presets of the studies that run on scenes."""

import importlib
import json
import math

import pytest
from recorded import read


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cuts", "leakage", "two_point", "field_networks"])
def test_a_study_gives_each_figure_that_is_committed(name, tmp_path):
    importlib.import_module(name).main([str(tmp_path), "--small", "population.size=2000"])
    found = json.loads((tmp_path / f"{name}.json").read_text())
    assert found.keys() == read(name).keys()
    for condition, results in read(name).items():
        for estimator, committed in results.items():
            small = found[condition][estimator]
            assert small.keys() == committed.keys()
            assert all(map(math.isfinite, small.values())), (condition, estimator)
