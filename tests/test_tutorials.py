"""The tutorials, and the examples of docs/checking.md, give what their text says."""

from pathlib import Path

import numpy as np
import pytest
from examples import run_examples
from field_images import distances, good
from support import DATA, ROOT

import shearscore
from shearscore.evaluate import validation

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.fixture
def brief_validation(monkeypatch):
    """Its fewest scenes, and small ones."""
    monkeypatch.setattr(validation, "ACROSS_IN_A_HURRY", 3)
    real = validation.validate

    def brief(*images, **options):
        return real(*images, **options | {"seconds": 1e-3})

    monkeypatch.setattr("shearscore.commands.validate.validate", brief)
    monkeypatch.setattr(validation, "validate", brief)


def test_the_cluster_is_found_and_weighed(capsys):
    found = run_examples("docs/tutorial-cluster.md")
    assert "tests passed" in capsys.readouterr().out
    assert abs(found["mass"] - 6) < 2.5 * found["mass_error"] < 2.5
    assert np.square(found["g_x"] / found["g_x_error"]).sum() < 22  # of 7 rings, at p = 0.003
    e, b = found["kappa"].real, found["kappa"].imag
    peak = np.array(np.unravel_index(e.argmax(), e.shape))
    assert abs(peak - len(e) / 2).max() < 4 and e.max() > 8 * b.std()
    for folder in (Path(), ROOT / "docs/figures"):
        assert (folder / "lead.png").stat().st_size < 200_000
        assert (folder / "cluster-profile.png").exists()


def test_real_images(brief_validation, capsys):
    paths = [DATA / "hsc/43161406257758551.npz", *DATA.glob("formats/c4d_170316_062107_*")]
    if len(paths) < 5 or not paths[0].exists():
        pytest.skip(f"the tutorial's files are not in {DATA}; set SHEARSCORE_TEST_DATA")
    for path in paths:
        Path(path.name).symlink_to(path)
    found = run_examples("docs/tutorial-survey.md")
    peaks = np.transpose([found["peak_x"], found["peak_y"]])
    assert np.mean(distances(found["catalog"], peaks).min(0) < 3) > 0.7
    assert len(found["bright"]) > 5 and 0 < np.median(found["bright"]["r - i"]) < 1.2
    assert "unsettled" in capsys.readouterr().out
    decam = good(shearscore.read_catalog("decam.fits"))
    assert len(decam) > 3 and np.isfinite(decam["ra"]).all()


def test_checking(brief_validation, monkeypatch, capsys):
    monkeypatch.setattr("shearscore.report.templates._data_url", lambda figure: "data:,")
    result = run_examples("docs/checking.md")["result"]
    assert "tests passed" in capsys.readouterr().out
    assert result.verdict == "unsettled" and 5 < result.n_eff < 100
