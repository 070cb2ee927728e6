from pathlib import Path

import pytest
from recorded import read


@pytest.mark.slow
def test_the_benchmark_measures_what_its_committed_results_hold():
    import survey_overhead

    survey_overhead.main([".", "--small"])
    found = read("survey_overhead", Path())
    assert found["a real task"]["neighbours"] == 8
    for title, figures in read("survey_overhead").items():
        assert found[title].keys() == figures.keys() and min(found[title].values()) > 0
