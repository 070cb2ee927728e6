import pytest

from shearscore import files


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
