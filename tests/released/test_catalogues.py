"""Estimators, catalogues and weightings of format 1 open whole, and give what they gave."""

import json

import numpy as np
import pytest
import released_inputs as released
from catalogs import gaussian_marginal

import shearscore
from shearscore.cli import main

EXPECTED = json.loads((released.FORMAT_1 / "expected.json").read_text())


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    released.unpack(folder := tmp_path_factory.mktemp("format-1"))
    return folder


def assert_holds(catalog, columns):
    """Single precision rounds differently from one processor to the next."""
    for name, values in columns.items():
        tolerance = 1e-4 * np.abs(values).max() + 2e-5
        np.testing.assert_allclose(catalog[name], values, atol=tolerance, rtol=0, err_msg=name)


@pytest.mark.parametrize("name", EXPECTED["measured"])
def test_an_estimator_gives_what_it_gave(stored, name):
    # The name lsst-i now stands for a newer network, and the file is that of the release.
    source = {"fpfs": "fpfs", "lsst-i": released.FORMAT_1 / "lsst-i.pt"}.get(name, stored / name)
    assert_holds(released.measured(source), EXPECTED["measured"][name])


@pytest.mark.parametrize("suffix", released.SUFFIXES)
def test_a_catalogue_opens_whole(stored, suffix):
    catalog = shearscore.read_catalog(stored / f"catalog.{suffix}")
    columns = EXPECTED["measured"]["lsst-i"]
    assert catalog.colnames == ["row", *columns]
    assert_holds(catalog, columns)
    meta = {key.lower(): value for key, value in catalog.meta.items()}
    assert suffix == "csv" or (meta["estimator"], meta["frame"]) == ("lsst-i", "pixels")
    np.testing.assert_allclose(
        shearscore.mean_shear(catalog).g, shearscore.mean_shear(columns).g, atol=1e-6
    )


def test_shards_join(stored, tmp_path):
    main(["join", str(stored / "1.fits"), str(stored / "0.fits"), f"-o{tmp_path}/all.fits"])
    assert_holds(shearscore.read_catalog(tmp_path / "all.fits"), EXPECTED["measured"]["lsst-i"])


def test_a_weighting_gives_what_it_gave(stored):
    table = gaussian_marginal(2000, 0.02)[0][:20]
    weighted = shearscore.reweight(table, weighting=stored / "weighting.json")
    np.testing.assert_allclose(weighted["e1"], EXPECTED["weighted_e1"], rtol=1e-9)
