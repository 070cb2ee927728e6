import json
import signal
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from examples import run_examples
from field_images import psf_image
from support import kill_when

import shearscore
from shearscore.cli import main
from shearscore.measure.fields import tiling


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    options = ("--size=420", "--bands", "r", "i", "--stars=2", "--fast", "--quiet")
    main(["simulate", "--field", f"-o{folder}/field.fits", f"--psf={folder}/psf.fits", *options])
    return folder


@pytest.fixture(autouse=True)
def folder(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in simulated.iterdir():
        Path(path.name).symlink_to(path)


def detect(arguments, output="out.fits"):
    main(["detect", *arguments.split(), "-o", output])
    return shearscore.read_catalog(output)


@pytest.mark.parametrize("suffix", ["fits", "parquet"])
def test_the_command_gives_what_python_does(suffix, monkeypatch, capsys):
    monkeypatch.setattr(tiling, "WIDEST", 45)
    found = detect("field-r.fits field-i.fits --psf psf-r.fits psf-i.fits", f"out.{suffix}")
    bands = [shearscore.read_observation(f"field-{b}.fits", f"psf-{b}.fits") for b in "ri"]
    expected = shearscore.load("lsst-field").detect(bands)
    assert found.colnames == expected.colnames and {"flux_r", "dflux_i_dg1", "ra"} < set(
        found.colnames
    )
    for name in found.colnames:
        np.testing.assert_array_equal(found[name], expected[name])
    assert {key.lower(): value for key, value in found.meta.items()}.items() >= {
        "estimator": "lsst-field",
        "n_sources": len(found),
        "seed": expected.meta["seed"],
    }.items()
    printed = capsys.readouterr()
    assert f"{len(found)} sources in 1." in printed.out and "4/4 cells" in printed.err


def test_its_catalogue_goes_on_to_a_shear_and_to_treecorr(capsys):
    detect("field-i.fits --psf psf-i.fits --quiet --estimator lsst-i")
    capsys.readouterr()
    main(["shear", "out.fits", "--json", "--min-snr=10"])
    shear = json.loads(capsys.readouterr().out)
    assert 15 < shear["n_eff"] < 70
    main(["export", "out.fits", "--min-snr=10", "-o", "treecorr.fits"])
    exported = Table.read("treecorr.fits")
    assert np.average(exported["g1"], weights=exported["w"]) == pytest.approx(shear["g1"])


def test_each_image_has_its_own_flags_and_name():
    for band in "ri":
        np.save(f"{band}.npy", fits.getdata(f"field-{band}.fits", "IMAGE"))
    common = "r.npy i.npy --psf psf-r.fits psf-i.fits --pixel-scale 0.2 --zero-point 30 --bands a,b"
    catalog = detect(f"{common} --noise-sigma 0.3 --noise-sigma 0.6")
    assert "flux_b" in catalog.colnames and 0.75 < catalog.meta["WEIGHT_1"] < 0.85


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("field-i.fits --psf psf-r.fits psf-i.fits", "--psf has 2 values for 1 images"),
        ("field-r.fits field-i.fits --psf psf-i.fits --variance v.fits", "one for each image"),
        ("field-r.fits field-i.fits --psf psf-i.fits --bands grz", "for 2 images"),
        (
            "field-i.fits small.fits --psf psf-i.fits",
            "field-i.fits .* small.fits are not on one grid",
        ),
        ("field-i.fits", "PSF"),
        ("field-i.fits --psf psf-i.fits -o psf-i.fits", "would overwrite"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(arguments, message):
    fits.writeto("small.fits", np.ones((50, 50)), fits.Header({"PIXSCALE": 0.2}))
    before = set(Path().iterdir())
    with pytest.raises(SystemExit, match=rf"^error: [^\n]*{message}[^\n]*$"):
        main(["detect", "-o", "out.fits", *arguments.split()])
    assert set(Path().iterdir()) == before


@pytest.mark.slow
def test_a_killed_run_leaves_nothing():
    np.lib.format.open_memmap("large.npy", "w+", np.float32, (10_000, 10_000))
    np.save("psf.npy", psf_image())
    Path("run.py").write_text(
        "from pathlib import Path\nfrom shearscore import cli\n"
        "from shearscore.measure.fields import detection\ndetection.CHUNK_ROWS = 0\n"
        "from shearscore.io.tables.spool import Spool\nadd = Spool.add\n"
        "Spool.add = lambda *arguments: (add(*arguments), Path('started').touch())\ncli.main()"
    )
    before = set(Path().iterdir())
    options = ("--psf=psf.npy", "--pixel-scale=0.2", "--noise-sigma=0", "--seed=0", "-oout.fits")
    script = Path("run.py").resolve()
    assert kill_when(
        Path("started").exists, script, "detect", "large.npy", *options, sig=signal.SIGKILL
    )
    assert set(Path().iterdir()) == before | {Path("started")}


@pytest.mark.slow
def test_the_docs_examples():
    names = run_examples("docs/detecting.md")
    catalog = names["catalog"]
    stars = (catalog["snr"] > 100) & (abs(catalog["size"]) < 0.01)
    assert names["without_stars"].n_cut > stars.sum() > 3
    assert 20 < names["shear"].n_eff < 45


def test_its_catalogue_serves_as_positions_and_keeps_its_columns_apart():
    found = detect("field-i.fits --psf psf-i.fits --quiet")
    options = "--psf psf-i.fits --positions out.fits --estimator fpfs --quiet -o stamps.fits"
    main(["measure", "field-i.fits", *options.split()])
    stamps = shearscore.read_catalog("stamps.fits")
    np.testing.assert_array_equal(stamps["e1_plus_input"], found["e1_plus"])
    assert not {"e1_plus", "blend", "thinning_g1"} & {*stamps.colnames}
    assert shearscore.mean_shear(stamps).n == (stamps["flags"] == 0).sum()
