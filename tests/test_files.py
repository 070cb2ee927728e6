import pytest
import torch

import shearscore
from shearscore import files
from shearscore.notes import collected_notes


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "results.json"
    files.write_text(path, "old")
    with pytest.raises(RuntimeError), files.atomic(path) as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_one_kind_of_file_is_not_taken_for_another(tmp_path):
    files.write_tensors(tmp_path / "a.pt", "partial sum", 1, {"done": 3})
    assert files.read_tensors(tmp_path / "a.pt", "partial sum", 1)["done"] == 3
    with pytest.raises(ValueError, match="not a shearscore estimator"):
        files.read_tensors(tmp_path / "a.pt", "estimator", 1)


@pytest.mark.parametrize(("version", "notes"), [("2.6.0", 1), ("2.9.1+cpu", 1), ("2.10.0", 0)])
def test_an_older_torch_is_said_not_to_be_safe_with_any_file(tmp_path, monkeypatch, version, notes):
    files.write_tensors(tmp_path / "a.pt", "estimator", 1, {})
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))
    with collected_notes() as found:
        files.read_tensors(tmp_path / "a.pt", "estimator", 1)
        shearscore.load("lsst-field")
    assert len(found) == notes and all("forged file" in each for each in found)
