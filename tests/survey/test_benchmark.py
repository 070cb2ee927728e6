import json
from pathlib import Path

import pytest
from support import ROOT


@pytest.mark.slow
def test_the_benchmark_measures_what_its_committed_results_hold():
    import survey_overhead

    survey_overhead.main([".", "--small"])
    found, committed = (
        json.loads((folder / "survey_overhead.json").read_text())
        for folder in (Path(), ROOT / "experiments/results")
    )
    assert found["a real task"]["neighbours"] == 8
    for title, figures in committed.items():
        assert found[title].keys() == figures.keys() and min(found[title].values()) > 0
