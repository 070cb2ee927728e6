"""The examples of the README and the docs work, and the docs cover the config and the commands."""

import re

import numpy as np
import pytest
import survey_files
from astropy.io import fits
from astropy.table import Table
from catalogs import gaussian_marginal
from examples import run_examples
from support import GALAXY, ROOT, draw

import shearscore
from shearscore.commands.arguments import parser

PAGES = {path: path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
TEXT = "".join(PAGES.values())


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_readme_gives_back_its_shear():
    shear = run_examples("README.md")["shear"]
    error = np.sqrt(shear.cov.diagonal())
    assert (abs(shear.g - [0.05, 0]) < 2.5 * error).all() and error.max() < 0.02
    on_stamps = shearscore.mean_shear(shearscore.read_catalog("catalog.fits"))
    np.testing.assert_allclose(on_stamps.g, [0.02, 0], atol=4e-3)


@pytest.mark.slow
def test_measuring():
    image = np.hstack([draw(GALAXY)] * 2) + np.random.default_rng(0).normal(0, 0.6, (64, 128))
    header = fits.Header({"PIXSCALE": 0.2, "MAGZERO": 30, "NOISE": 0.6})
    layers = [fits.ImageHDU(image, header, "SCI"), fits.ImageHDU(0 * image, name="MASK")]
    fits.HDUList([fits.PrimaryHDU(), *layers]).writeto("coadd.fits")
    Table({"id": [7, 9], "x": [31.5, 95.5], "y": [31.5, 31.5]}).write("sources.csv")
    in_python = run_examples("docs/measuring.md")
    field, whole, joined = map(
        shearscore.read_catalog, ("field.fits", "catalog.fits", "joined.fits")
    )
    assert list(field["id"]) == [7, 9] and not field["flags"].any()
    np.testing.assert_array_equal(joined["e1"], whole["e1"])
    np.testing.assert_array_equal(in_python["field"]["e1"], field["e1"])


def test_images():
    survey_files.start()
    mask = np.zeros((340, 500), np.int32)
    mask[50, 130], mask[50, 210] = 1, 4
    planes = {"MP_BAD": 0, "MP_SAT": 1, "MP_CR": 2}
    layers = survey_files.hdu(survey_files.field() + 900), survey_files.hdu(mask, "MASK", **planes)
    survey_files.write("coadd.fits", *layers, **survey_files.UNITS)
    Table.read("places.fits").write("sources.csv")
    found = run_examples("docs/images.md")
    catalog = shearscore.read_catalog("field.fits")
    assert survey_files.flagged(catalog) == [1]
    survey_files.assert_shear(catalog[6:], 4e-5)
    np.testing.assert_array_equal(found["catalog"]["e1"][6:], catalog["e1"][6:])


def test_catalogues():
    table, _ = gaussian_marginal(20_000, 0.02)
    table["ra"] = table["dec"] = np.linspace(0, 1, len(table))
    table.write("shapes.fits")
    table.write("other.parquet")
    assert run_examples("docs/catalogues.md")["weighted"].meta["n_eff_gain"] > 1.05
    assert np.mean(Table.read("treecorr.fits")["g1"]) == pytest.approx(0.02, abs=0.012)


def test_every_config_key_is_documented():
    import yaml

    from shearscore.training.run.inputs import flatten

    keys = set()
    for name in (
        "train",
        "survey/lsst_y10",
        "model/compact",
        "sweep/quick",
        "experiment/lsst_i",
    ):
        values = yaml.safe_load((ROOT / f"conf/{name}.yaml").read_text())
        keys |= flatten({k: v for k, v in values.items() if k not in ("defaults", "hydra")}).keys()
    names = {key.split(".")[-1] for key in keys if not key.startswith("space.")}
    assert [name for name in names if not re.search(rf"[`.]{name}\b", TEXT)] == []


def test_every_experiment_is_in_the_table():
    table = PAGES[ROOT / "docs/config.md"].split("## Experiments")[1].split("\n## ")[0]
    files = {path.stem for path in ROOT.glob("conf/experiment/*.yaml")}
    assert set(re.findall(r"^\| `(\w+)`", table, re.MULTILINE)) == {"experiment", *files}


def test_every_flag_in_the_docs_exists():
    (commands,) = (each.choices for each in parser()._actions if each.dest == "command")
    known = {flag for each in commands.values() for flag in each._option_string_actions}
    pages = (
        "measuring",
        "catalogues",
        "images",
        "detecting",
        "simulating",
        "psf",
        "defects",
        "doubts",
    )
    text = "".join(PAGES[ROOT / f"docs/{page}.md"] for page in pages)
    assert set(re.findall(r"(?<![-!\w])--[a-z][-a-z0-9]+", text)) <= known


def test_links_lead_somewhere():
    for path, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (path.parent / name).resolve() if name else path
            assert target.exists(), (path, name)
            headings = re.findall(r"^#+ (.*)", PAGES[target], re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^-\w]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: shearscore\.(\w+)$", PAGES[ROOT / "docs/api.md"], re.MULTILINE)
    assert set(listed) == {*shearscore.__all__, "theory"}


def test_the_files_that_the_docs_name_exist():
    named = re.findall(r"`((?:src|tests|experiments|conf)/[a-z_/.]*)[` ]", TEXT)
    assert [name for name in named if "my_page" not in name and not (ROOT / name).exists()] == []
