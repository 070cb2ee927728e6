"""Each study's small preset runs, and gives figures where it should."""

import importlib
import math

import pytest
from recorded import read

pytestmark = pytest.mark.slow

STUDIES = (
    *("depth", "front", "headline", "model_card", "populations", "large_shear", "psf"),
    *("selection", "blends", "reweighting", "strangers", "surveys", "baselines"),
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")

    def run(name):
        arguments = [str(folder), "--small", "trainer.progress=false", "trainer.workers=0"]
        importlib.import_module(name).main([*arguments, "population.size=2000"])
        return read(name, folder)

    return run


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_measures_what_its_committed_results_hold(run, name):
    found = run(name)
    committed = read(name)
    shared = [key for key in found if key in committed and isinstance(found[key], dict)]
    results = {
        (key, estimator): (result, committed[key][estimator])
        for key in shared
        for estimator, result in found[key].items()
        if isinstance(result, dict) and "shape_noise_err" in result
    }
    assert results
    for row, (small, full) in results.items():
        assert math.isfinite(small["m1"]) and small["n_galaxies"] < full["n_galaxies"], row


def test_a_study_resumes_to_the_same_figures(run):
    assert run("model_card") == run("model_card")


def test_the_benchmarks_time_each_task(run):
    times = run("speed")
    committed = read("speed")
    assert {case: set(each) for case, each in times.items()} == {
        case: set(each) for case, each in committed.items()
    }
    assert all(time > 0 for each in times.values() for time in each.values())
    costs = run("scale")
    assert min(*costs.pop("starting").values(), costs.pop("in_memory")["seconds"]) >= 0
    assert all(each["peak_MB"] > 50 for each in costs.values())
