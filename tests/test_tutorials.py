"""The tutorials, and the docs' longer examples, give what their text says."""

from pathlib import Path

import numpy as np
import pytest
from examples import run_examples, run_session
from support import DATA, ROOT, results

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


def test_the_amplitude_of_cosmic_shear_is_found(capsys):
    found, printed = run_examples("docs/tutorial-cosmic-shear.md"), capsys.readouterr()
    assert abs(found["amplitude"] - found["BOOST"]) < 2 * found["error"] < found["BOOST"]
    assert "doubt:" not in printed.err and printed.out.count("the PSF's share of xi+, by") == 2
    near, far = (np.average(each.z, weights=each.nz) for each in found["data"].tracers.values())
    assert near < 0.6 and far > 0.75 and Path("xi.png").exists()


def test_a_real_image(brief_validation, capsys):
    for name in ("r.fits", "i.fits"):
        if not (DATA / "kids" / name).exists():
            pytest.skip(f"the tutorial's files are not in {DATA}; set SHEARSCORE_TEST_DATA")
        Path(name).symlink_to(DATA / "kids" / name)
    fitted, one_picture = run_examples("docs/tutorial-survey.md")["shears"].values()
    printed = capsys.readouterr()
    assert "tests passed" in printed.out and "unsettled" in printed.out
    assert "doubt:" not in printed.err
    catalog = shearscore.read_catalog("catalog.fits")
    assert catalog.meta["N_STARS"] > 100 and 18 < shearscore.mean_shear(catalog).n_eff < 28
    for shear in (
        fitted,
        *(shearscore.mean_shear(catalog[catalog["x"] // 867 == i]) for i in range(3)),
    ):
        assert (abs(shear.g) < 3 * np.sqrt(shear.cov.diagonal())).all()
    assert one_picture.g[1] > 0.15 and (len(fitted.doubts), len(one_picture.doubts)) == (1, 4)


def test_training(monkeypatch):
    pytest.importorskip("lightning")
    Path("docs").symlink_to(ROOT / "docs")
    brief = ("population.size=300", "evaluate.n_galaxies=8", "trainer.workers=0", "logger=disabled")
    run_session("docs/tutorial-training.md", monkeypatch, *brief)
    assert Path("runs/paper/report.html").exists() and Path("runs/sweep/pareto.png").exists()
    stages = {each.name for each in Path("runs/sigma/stages").iterdir()}
    assert stages == {"score", "cnn_rdsm", "evaluate"}
    assert results(Path("runs/own"))["weightedmoments_score"]["n_eff"] > 0
    assert results(Path("runs/sky"))["learned"]["is_used"]
    assert shearscore.load("runs/sky/estimator.pt").folds.networks[0].width == 16
    shear = shearscore.mean_shear(shearscore.read_catalog("sources.fits"), exact=True)
    assert (abs(shear.g - [0.05, 0]) < 3 * np.sqrt(shear.cov.diagonal())).all()


def test_the_psf():
    found = run_examples("docs/psf.md")
    first, again = map(shearscore.read_catalog, ("catalog.fits", "again.fits"))
    np.testing.assert_array_equal(first["e1"], again["e1"])
    assert found["psf"].size_error < 2e-3 and not shearscore.mean_shear(first).doubts


def test_defects(capsys):
    run_examples("docs/defects.md")
    assert "in trails" in capsys.readouterr().err
    assert 30 < shearscore.mean_shear(shearscore.read_catalog("catalog.fits")).n_eff < 45


def test_checking(brief_validation, monkeypatch, capsys):
    monkeypatch.setattr("shearscore.report.templates._data_url", lambda figure: "data:,")
    result = run_examples("docs/checking.md")["result"]
    assert "tests passed" in capsys.readouterr().out
    assert result.verdict == "unsettled" and 5 < result.n_eff < 100


def test_exposures():
    in_python = run_examples("docs/exposures.md")["catalog"]
    catalog = shearscore.read_catalog("catalog.fits")
    np.testing.assert_array_equal(catalog["e1"], in_python["e1"])
    assert in_python.meta["n_images"] == 3 and not shearscore.mean_shear(catalog).doubts
