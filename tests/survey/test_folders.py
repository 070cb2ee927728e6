"""What a survey's folder holds, what may go into it, and how it is read."""

import json
import os
import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from survey_sky import index, parts, survey, write_image, write_manifest

import shearscore
from shearscore.cli import main
from shearscore.io.tables.survey_files import read_record, write_recorded
from shearscore.survey.folder import claim


@pytest.fixture(scope="module")
def made(address, tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_image("a")
        write_image("b", centre=(40.0, 10.0))
        write_manifest("a", "b")
        survey(address)
    return folder


@pytest.fixture
def finished(made):
    """A copy, as of a survey that was moved with its data."""
    shutil.copytree(made, ".", dirs_exist_ok=True)


def edit_index(**changes):
    Path("out/_survey.json").write_text(json.dumps(index() | changes))


def test_an_image_gives_the_rows_of_detect(finished):
    main(["detect", "a.fits", "--psf=psf.fits", "--estimator=fpfs-field", "-o", "a.parquet"])
    alone, part = Table.read("a.parquet"), Table.read(next(Path("out").glob("a-*")))
    assert part.colnames == alone.colnames and part.meta == alone.meta
    part["blend"] -= part["blend"].min()
    for name in alone.colnames:
        np.testing.assert_array_equal(part[name], alone[name])


def test_only_a_changed_input_is_measured_again(finished, address, capsys):
    survey(address)
    before, old = parts(), shearscore.read_catalog("out")
    survey(address)
    assert capsys.readouterr().out.count("0 measured now, 2 done before") == 2
    assert parts() == before

    status = Path("a.fits").stat()
    write_image("a", seed=5)
    os.utime("a.fits", ns=(status.st_atime_ns, status.st_mtime_ns))
    survey(address)
    assert "1 measured now" in capsys.readouterr().out and parts()["b"] == before["b"]
    assert shearscore.read_catalog("out")["e1"][0] != old["e1"][0]


@pytest.mark.slow
def test_a_file_that_appears_beside_an_image_is_a_changed_input(finished, address, capsys):
    fits.writeto("b.mask.fits", np.eye(130, dtype=np.uint8))
    survey(address)
    assert "1 measured now" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flag", "key"),
    [("--estimator=fpfs", "estimator_sha256"), ("--seed=1", "seed"), ("--zero-point=31", "zero_")],
)
def test_other_settings_are_refused(finished, address, flag, key):
    before = parts(), index()
    with pytest.raises(SystemExit, match=f"holds results for which {key}"):
        survey(address, flag)
    assert (parts(), index()) == before


@pytest.mark.slow
def test_settings_that_gave_no_result_may_change(address):
    write_image("a")
    write_manifest("a")
    with pytest.raises(SystemExit, match="pixel_scale"):
        survey(address, "--pixel-scale=200")
    with pytest.raises(ValueError, match="no results yet, and an image failed: pixel_scale"):
        shearscore.read_catalog("out")
    survey(address)
    assert index()["failures"] == [] and len(parts()) == 1


def test_a_device_that_the_workers_lack_stops_the_run_before_any_image(finished, address):
    before = parts(), index()
    write_image("a", seed=5)
    with pytest.raises(SystemExit, match="workers cannot measure: the device cuda:99 cannot be"):
        survey(address, "--device=cuda:99")
    assert (parts(), index()) == before


@pytest.mark.skipif(sys.platform != "linux", reason="the setting is glibc's")
def test_workers_with_the_slow_allocator_are_told_of(finished, address, monkeypatch, capsys):
    import dask

    name = "MALLOC_TRIM_THRESHOLD_"
    monkeypatch.setenv(name, str(dask.config.get(f"distributed.nanny.pre-spawn-environ.{name}")))
    survey(address)
    assert "halves their speed" in capsys.readouterr().err


def test_results_outlive_images_that_are_out_of_reach(finished, address):
    before = parts()
    write_manifest("unmounted/a", "unmounted/b")
    with pytest.raises(SystemExit, match="no image can be read"):
        survey(address)
    assert parts() == before and index()["finished"]


def test_folders_that_cannot_be_taken(finished, address):
    with pytest.raises(SystemExit, match="not a survey's folder"):
        survey(address, output=".")
    with pytest.raises(SystemExit, match="is a file"):
        survey(address, output="a.fits")
    with claim(Path("new"), {}), pytest.raises(SystemExit, match="another survey is running"):
        survey(address, output="new")
    with pytest.raises(SystemExit, match="without _survey.json"):
        main(["shear", "."])
    edit_index(format=2)
    for use in (lambda: survey(address), lambda: main(["shear", "out"])):
        with pytest.raises(SystemExit, match="has format 2.*upgrade"):
            use()


def test_the_commands_take_the_folder(finished, capsys):
    files = [Table.read(path) for path in sorted(Path("out").glob("*.parquet"))]
    Table({"e1": [9.0]}).write("out/stray.parquet")
    whole = shearscore.read_catalog("out")
    assert list(whole["manifest_row"]) == [0] * len(files[0]) + [1] * len(files[1])
    assert whole.meta["area"] == sum(each.meta["area"] for each in files)
    assert whole.meta["n_sources"] == len(whole) and "seed" not in whole.meta

    main(["shear", "out", "--json"])
    printed = capsys.readouterr()
    found, good = json.loads(printed.out), whole[whole["flags"] == 0]
    response = [[good[f"de{i}_dg{j}"].sum() for j in (1, 2)] for i in (1, 2)]
    expected = np.linalg.solve(response, [good["e1"].sum(), good["e2"].sum()])
    np.testing.assert_allclose([found["g1"], found["g2"]], expected)
    assert found["n_eff"] > 0 and "survey" not in printed.err
    main(["export", "out", "-o", "treecorr.fits"])
    np.testing.assert_array_equal(Table.read("treecorr.fits")["ra"], good["ra"])
    with pytest.raises(SystemExit, match="would pass for part of out"):
        main(["export", "out", "-o", str(next(Path("out").glob("a-*")))])


@pytest.mark.slow
def test_reweight_and_report_do_with_the_folder_as_with_one_file(address, capsys):
    rng = np.random.default_rng(0)
    write_image("a")
    write_image("b", centre=(40.0, 10.0))
    write_manifest("a", "b")
    survey(address)
    for path in Path("out").glob("*.parquet"):  # a fit needs many more rows
        record, part = read_record(path), Table.read(path)
        part = part[rng.integers(len(part), size=1000)]
        part["blend"] += 100 * np.arange(1000)
        record["flags"] = sorted(Counter(part["flags"].tolist()).items())
        write_recorded(path, [part], record)
    shearscore.read_catalog("out").write("whole.parquet")
    capsys.readouterr()
    printed = []
    for source in ("out", "whole.parquet"):
        main(["reweight", source, "--method=iv", "--on=flux", "-o", f"weighted-{source}.fits"])
        main(["report", source, "-o", "report.html"])
        out, err = capsys.readouterr()
        printed.append(out.replace(f"weighted-{source}", ""))
        assert "repeat" in err  # as the rows above do
    assert printed[0] == printed[1] and "in doubt, for 1 reason" in printed[0]
    first, second = (Table.read(path) for path in Path().glob("weighted-*"))
    np.testing.assert_allclose(first["e1"], second["e1"], 1e-5)


@pytest.mark.slow
def test_a_lost_or_damaged_file_is_told_of_and_made_again(finished, address, capsys):
    whole, (a, b) = shearscore.read_catalog("out"), sorted(Path("out").glob("*.parquet"))
    a.unlink()
    with pytest.warns(match="unfinished, with results for 1 of its 2 tasks"):
        assert len(shearscore.read_catalog("out")) < len(whole)
    b.write_bytes(b.read_bytes()[:-100])
    with pytest.raises(ValueError, match=f"{b.name} cannot be read"):
        shearscore.read_catalog("out")
    Path("out", f".{b.name}.1f.partial").touch()
    survey(address)
    assert "0 measured now" in capsys.readouterr().out and not list(Path("out").glob(".*"))
    np.testing.assert_array_equal(shearscore.read_catalog("out")["e1"], whole["e1"])


@pytest.mark.slow
def test_a_seed_gives_each_image_its_own_draw(address):
    for name in "ab":
        write_image(name, (0, 0), seed=1, centre=None)
    write_manifest("a", "b")
    survey(address, "--seed=0")
    a, b = (Table.read(path) for path in Path("out").glob("*.parquet"))
    assert a.meta["seed"] != b.meta["seed"] and a.meta["frame"] == "pixels"
    assert np.nansum(a["e1_plus"]) != np.nansum(b["e1_plus"])
    with pytest.warns(match="x and y count from each image's own corner"):
        assert len(shearscore.read_catalog("out")) == len(a) + len(b)


def test_a_survey_of_empty_sky_is_an_empty_table(address):
    write_image("a", blank=np.s_[:, :])
    write_manifest("a")
    survey(address)
    catalog = shearscore.read_catalog("out")
    assert len(catalog) == 0 and catalog.meta["area"] == 0 and "ra" in catalog.colnames
