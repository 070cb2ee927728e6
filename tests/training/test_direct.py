"""Whole runs that train on the score."""

import pytest
import torch
from released_inputs import FORMAT_1
from support import results, train

import shearscore

pytestmark = pytest.mark.slow

DIRECT = "experiment=[score,debug]"


def test_it_beats_fpfs(tmp_path):
    size = ("direct.n_galaxies=6000", "direct.batch_size=32", "evaluate.n_galaxies=300")
    found = results(train(tmp_path, DIRECT, *size, "direct.learning_rate=2e-2", "direct.epochs=1"))
    assert list(found) == ["fpfs", "fpfs_same_eps", "encoder_score"]
    assert found["encoder_score"]["shape_noise"] < 0.97 * found["fpfs_same_eps"]["shape_noise"]


def test_the_cnn_starts_from_another_runs_weights(tmp_path):
    first = train(tmp_path / "first", "stages=[cnn_fpfs,catalog,score,cnn_rdsm]")
    more = (DIRECT, f"direct.start_from={first}", "stages=direct", "direct.n_galaxies=16")
    second = train(tmp_path / "second", *more, "model=compact", "direct.learning_rate=1e-9")
    before, after = (
        shearscore.load(each / "estimator.pt").state_dict() for each in (first, second)
    )
    torch.testing.assert_close(after, before)
    with pytest.raises(ValueError, match="give the model settings of that run"):
        train(tmp_path / "other", *more)
    with pytest.raises(ValueError, match="holds no trained estimator"):
        train(tmp_path / "other", *more, f"direct.start_from={tmp_path}")


def test_a_run_across_conditions_records_its_range_whatever_the_workers(tmp_path):
    estimators = [
        shearscore.load(
            train(tmp_path / count, "experiment=[lsst_i,debug]", "stages=direct", workers)
            / "estimator.pt"
        )
        for count in "02"
        for workers in [f"trainer.workers={count}"]
    ]
    first = shearscore.load(FORMAT_1 / "lsst-i.pt")
    for name in ("trained_range", "preparation", "correction"):
        assert getattr(estimators[0], name) == getattr(first, name)
    torch.testing.assert_close(*(each.state_dict() for each in estimators), rtol=0, atol=0)
