"""n(z), against the shear that a bin shows when the true shear grows with redshift."""

import numpy as np
import pytest
from astropy.table import Table
from catalogs import ellipses, mobius_table, pairs, sheared

from shearscore import mean_shear, redshift_distribution
from shearscore.catalog import chunks
from shearscore.catalog.doubts import in_meta
from shearscore.cli import main

BINS = (lambda c: c["flux"], [0, 10, np.inf])


def galaxies(shear_per_z=0.0, count=5000):
    """Rings of four. Far ones are fainter and respond less, and shear changes their flux."""
    rng = np.random.default_rng(0)
    z, e = rng.uniform(0.2, 2, count), ellipses(count, rng)
    flux = np.repeat(10 / z * rng.lognormal(0, 0.4, count), 4)
    z, e = z.repeat(4), np.outer(e, [1, -1, 1j, -1j]).ravel()
    seen = sheared(e, shear_per_z * z)
    table = mobius_table(seen)
    for name in table.colnames:
        table[name] /= z
    table["flux"] = flux * np.exp(-(abs(seen) ** 2))
    by_shear = -2 * table["flux"] * (1 - abs(seen) ** 2) * pairs(seen).T
    table["dflux_dg1"], table["dflux_dg2"], table["redshift"] = *by_shear, z
    table["ra"], table["dec"] = rng.uniform(0, 1, (2, len(z)))
    table.meta["frame"] = "sky"
    return table


def test_a_bins_shear_is_the_true_one_averaged_over_its_n_of_z():
    found, lensed = redshift_distribution(galaxies(), galaxies(), bins=BINS), galaxies(0.01)
    for i, select in enumerate([lambda c: c["flux"] < 10, lambda c: c["flux"] >= 10]):
        weights = 0.05 * found[f"bin_{i}"]
        assert weights.sum() == pytest.approx(1)
        assert weights @ found["z"] == pytest.approx(found.meta[f"mean_z_{i}"])
        mean = mean_shear(lensed, select=select).g[0] / 0.01
        assert found.meta[f"mean_z_{i}"] == pytest.approx(mean, abs=0.02)
        assert lensed["redshift"][select(lensed)].mean() > mean + 0.06
    assert not in_meta(found.meta)


@pytest.mark.slow
def test_a_list_of_redshifts_is_matched_by_position(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 300)
    monkeypatch.chdir(tmp_path)
    table = galaxies(count=250)
    table["redshift"][::3] = -99
    expected = redshift_distribution(table, table)
    spectra = Table(
        {"RA": table["ra"] + 0.2 / 3600, "DEC": table["dec"], "zSpec": table["redshift"]}
    )
    spectra[::-1].write("spectra.csv")
    table.write("in.ecsv")
    for flags in (["--redshifts", "spectra.csv"], ["--redshift-column", "redshift"]):
        main(["export", "in.ecsv", "-o", "out.parquet", *flags])
        assert f"mean redshift of {expected.meta['mean_z_0']:.3f}" in capsys.readouterr().out
        np.testing.assert_allclose(Table.read("out_nz.ecsv")["bin_0"], expected["bin_0"])


def test_a_bright_reference_sample_is_doubted_until_it_is_weighted():
    table = galaxies()
    chance = np.where(table["flux"] > 10, 1, 0.2)
    kept = np.random.default_rng(1).random(len(table)) < chance
    (text,) = in_meta(redshift_distribution(table, reference := table[kept]).meta)
    assert "magnitudes brighter" in text
    reference["redshift_weight"] = 1 / chance[kept]
    found, expected = (redshift_distribution(table, each).meta for each in (reference, table))
    assert not in_meta(found)
    assert found["mean_z_0"] == pytest.approx(expected["mean_z_0"], abs=3 * found["mean_z_err_0"])


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({"ra": [0.5], "dec": [0.5]}, "has no column redshift"),
        ({"ra": [0.5], "dec": [0.5], "z": [23.1]}, "no row .* has a z between 0 and 9"),
        ({"ra": [50], "dec": [5], "redshift": [1]}, "has 0 rows with a known redshift"),
        ({"x": [5], "y": [5], "redshift": [1]}, "it has no ra and dec"),
    ],
)
def test_a_reference_sample_that_cannot_serve_is_refused(reference, message):
    with pytest.raises(ValueError, match=message):
        redshift_distribution(galaxies(count=20), reference)
