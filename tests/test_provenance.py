"""A result file goes out of date when what it depends on changes, and only then."""

import json
import shutil

import provenance
import pytest
import stale
from recorded import FOLDER
from support import ROOT


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """A copy of the sources, in which ``edit`` replaces some text."""
    for name in ("src/shearscore", "experiments", "conf"):
        ignored = shutil.ignore_patterns("__pycache__", "*.pt", "results")
        shutil.copytree(ROOT / name, tmp_path / name, ignore=ignored)
    monkeypatch.setattr(provenance, "ROOT", tmp_path)
    monkeypatch.setattr(provenance, "PACKAGE", tmp_path / "src/shearscore")

    def edit(name, old, new):
        text = (tmp_path / name).read_text()
        assert old in text
        (tmp_path / name).write_text(text.replace(old, new))
        provenance.code_hash.cache_clear()

    yield edit
    provenance.code_hash.cache_clear()


@pytest.mark.parametrize(
    ("name", "old", "new", "matters"),
    [
        ("src/shearscore/detect/response.py", "How all that", "How what", False),
        ("src/shearscore/report/figures.py", "GREEN", "LIME", False),
        ("src/shearscore/detect/response.py", "def peak_motion", "def moved", True),
        ("src/shearscore/simulate/fields/colours.json", "1", "2", True),
        ("conf/survey/des.yaml", "4.48", "4.5", True),
    ],
)
def test_a_figure_is_stale_once_its_code_changes(tree, tmp_path, capsys, name, old, new, matters):
    provenance.write_result(tmp_path, "bias", {"figure": 1})
    tree(name, old, new)
    assert stale.main([str(tmp_path)]) == matters
    assert ("bias: changed are its code" in capsys.readouterr().out) == matters


def test_a_figure_is_stale_once_its_estimator_changes(tmp_path, capsys):
    other = ROOT / "tests/released/format-1/lsst-i.pt"
    provenance.write_result(tmp_path, "bias", {}, **{"lsst-i": str(other)})
    assert stale.main([str(tmp_path)])
    printed = capsys.readouterr().out
    assert "bias: changed are lsst-i" in printed and "docs/results.md" in printed


def test_a_study_depends_on_training_or_on_a_command_only_if_it_runs_them():
    def has(study, name):
        return provenance.PACKAGE / name in provenance.dependencies(study)

    assert has("psf", "training/stamp_module.py") and not has("bias", "training/stamp_module.py")
    assert has("two_point", "infer/export.py") and not has("bias", "infer/export.py")


def test_saved_work_is_not_taken_up_by_other_code(tree, tmp_path):
    from study import Study

    def key():
        return Study("floor", "", [str(tmp_path / "out"), "--small", "population.size=200"]).key()

    before = key()
    assert key() == before
    tree("experiments/floor.py", "def floor_seconds", "def least_seconds")
    assert key() != before


def test_each_committed_result_says_where_it_came_from():
    for path in FOLDER.glob("*.json"):
        assert json.loads(path.read_text())[provenance.KEY]["commit"], path.name


def test_a_study_adds_scenes_to_those_that_are_recorded(tmp_path, monkeypatch):
    import recorded
    from ring_study import RingStudy

    def run(folder, enough):
        study, done = RingStudy("bias", "", [str(tmp_path / folder), "population.size=200"]), []

        def work(seed, parts):
            done.append(seed)
            return dict.fromkeys(parts, seed)

        found = study.until("row", work, ["part"], lambda scenes: enough / len(scenes), 100)
        study.save(None)
        return done, found["part"]

    monkeypatch.setattr(recorded, "FOLDER", tmp_path / "first")
    assert run("first", 10) == ([*range(12)], [*range(12)])
    assert run("second", 15) == ([12, 13, 14, 15], [*range(16)])


def test_other_code_goes_on_from_recorded_sums_only_if_it_gives_the_first(tmp_path, monkeypatch):
    import recorded
    from ring_study import RingStudy

    def run(code, factor):
        monkeypatch.setattr(provenance, "code_hash", lambda study: code)
        study, done = RingStudy("bias", "", [str(tmp_path / code), "population.size=200"]), []

        def work(seed, parts):
            done.append(seed)
            return {part: {"cut": [factor * (seed + 1), 0.0]} for part in parts}

        study.until("row", work, ["part"], lambda scenes: 0, 100)
        study.save(None)
        return done

    monkeypatch.setattr(recorded, "FOLDER", tmp_path / "old")
    assert run("old", 1) == run("wrong", 1.001) == [*range(8)]
    assert run("same", 1 + 1e-6) == [0]
