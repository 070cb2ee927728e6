"""Catalogues that hold each column again for four sheared images."""

import h5py
import numpy as np
import pytest
from astropy.table import Table
from catalogs import SHEAR, STEPS, metacalibrated

from shearscore import mean_shear, read_catalog, reweight
from shearscore.cli import main
from shearscore.errors import InputWarning


def without(table, *stems, suffixes=STEPS):
    dropped = {stem + suffix for stem in stems for suffix in suffixes}
    return table[[name for name in table.colnames if name not in dropped]]


def bias(table, g=SHEAR, **options):
    return abs(complex(*mean_shear(table, **options).g) / g - 1)


@pytest.mark.parametrize(
    ("stem", "unused", "options", "tolerance"),
    [
        ("weight", ["flags_select"], {}, 3e-3),
        ("flags_select", ["weight"], {}, 8e-3),
        ("flags_select", [], {}, 6e-3),
        ("snr", ["weight", "flags_select"], {"min_snr": 18}, 3e-3),
    ],
)
def test_the_sheared_columns_give_the_response(stem, unused, options, tolerance):
    table = without(metacalibrated(), *unused)
    assert bias(table, **options) < tolerance
    for suffix in STEPS:
        table[stem + suffix] = table[stem]
    assert bias(table, **options) > 0.05


def test_the_response_is_the_difference_of_the_selected_sums():
    """As Sheldon and Huff define it. What a failed or unselected image holds does not matter."""
    table = metacalibrated(5000)

    def total(suffix):
        chosen = table[table["flags_select" + suffix] == 0]
        return (chosen["weight" + suffix] * chosen["e1" + suffix]).sum()

    weight = table["weight"][table["flags_select"] == 0].sum()
    expected = (total("_1p") - total("_1m")) / 0.02 / weight
    for suffix in STEPS:
        table["weight" + suffix][table["flags_select" + suffix] != 0] = -9999
    shear = mean_shear(table)
    assert shear.response[0, 0] == pytest.approx(expected, rel=1e-3) and not shear.n_invalid


def test_reweighting_takes_the_response_of_its_columns():
    table = without(metacalibrated(5000, g := 0.003), "flags_select")
    weighted = reweight(table, on="snr")
    assert bias(weighted, g) < 3e-3 and weighted.meta["n_eff_gain"] > 1.05
    assert bias(weighted, g, columns={"e1": "e1_old", "e2": "e2_old"}) == pytest.approx(
        bias(table, g)
    )


def test_other_layouts_give_the_same_shear(tmp_path):
    table = metacalibrated(200)
    expected = mean_shear(table).g
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for suffix in STEPS:
            group = f"catalog/metacal/{'sheared' + suffix if suffix else 'unsheared'}"
            for stem in ("e1", "e2", "weight", "flags_select"):
                file[f"{group}/{stem}"] = table[stem + suffix]
    np.testing.assert_allclose(mean_shear(read_catalog(tmp_path / "a.h5")).g, expected)
    for stem in ("e1", "e2", "weight", "flags_select"):
        table.rename_column(stem, f"{stem.upper()}_NOSHEAR")
    np.testing.assert_allclose(mean_shear(table).g, expected)


def test_missing_sheared_columns_are_named():
    table = metacalibrated(50)
    with pytest.raises(ValueError, match="has weight_1p and no weight_2m"):
        mean_shear(without(table, "weight", suffixes=["_2m"]))
    with pytest.warns(InputWarning, match="selected by flags_select, which has no _1p"):
        shear = mean_shear(without(table, "flags_select", suffixes=list(STEPS)[1:]))
    assert shear.n_flagged == np.count_nonzero(table["flags_select"]) > 0


@pytest.mark.parametrize("plain", ["", "_noshear"])
def test_shapes_may_be_vectors(plain, tmp_path):
    table = metacalibrated(300)
    vectors = without(table, "e1", "e2")
    for suffix in STEPS:
        vectors["mcal_g" + (suffix or plain)] = np.c_[table["e1" + suffix], table["e2" + suffix]]
    vectors["x"], vectors["y"], names = *np.arange(2400.0).reshape(2, -1), vectors.colnames
    expected = mean_shear(table).g
    np.testing.assert_array_equal(mean_shear(vectors).g, expected)
    np.testing.assert_array_equal(reweight(vectors)["e1"], reweight(table)["e1"])
    assert vectors.colnames == [*names, "x", "y"]
    vectors.write(tmp_path / "a.fits")
    main(["export", f"{tmp_path}/a.fits", "-o", f"{tmp_path}/b.fits"])
    exported = Table.read(tmp_path / "b.fits")
    assert np.average(exported["g1"], weights=exported["w"]) == pytest.approx(expected[0])


def test_a_response_may_be_a_matrix():
    g, response = np.array([0.02, -0.01]), np.array([[0.7, 0.1], [-0.05, 0.6]])
    shapes = response @ g + np.array([[0.2, 0.1], [-0.2, -0.1]])
    np.testing.assert_allclose(mean_shear({"g": shapes, "R": [response] * 2}).g, g)
