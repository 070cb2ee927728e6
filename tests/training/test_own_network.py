"""Runs with a network that a config names by its _target_."""

import shutil
import sys

import pytest
from support import ROOT, train

from shearscore.training.run import pipeline

SMALL = ("population.size=300", "evaluate.n_galaxies=4")


@pytest.fixture
def own(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "docs/own", tmp_path / "own")
    monkeypatch.syspath_prepend(folder)
    sys.modules.pop("weighted_moments", None)  # which the tutorial's test may have imported
    yield folder
    sys.modules.pop("weighted_moments", None)


def test_its_stages_are_stale_once_its_code_is_edited(own, tmp_path, monkeypatch):
    folders = []
    monkeypatch.setattr(pipeline, "train", lambda folder, runtime: folders.append(folder))
    options = ("--config-dir", str(own), "experiment=[field,debug]", "model=moments", *SMALL)
    train(tmp_path / "run", *options)
    folders[0].workspace("sample")
    with (own / "weighted_moments.py").open("a") as file:
        file.write("EDITED = True\n")
    with pytest.raises(ValueError, match=r"other settings \(model\.network\._target_"):
        train(tmp_path / "run", *options, "stages=sums")


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ("transformer", "choose one of d4cnn, encoder, adaptive, or give your own"),
        ("{_target_: absent.Net}", "cannot be found.*PYTHONPATH"),
        ("{_target_: torch.nn.Linear}", "give a subclass of shearscore.networks.Network"),
        ("{_target_: weighted_moments.WeightedMoments, depth: 2}", "cannot be made.*depth"),
    ],
)
def test_a_bad_target_is_refused_before_any_work(own, tmp_path, network, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path / "run", "experiment=[field,debug]", f"model.network={network}", *SMALL)
    assert not (tmp_path / "run").exists()
