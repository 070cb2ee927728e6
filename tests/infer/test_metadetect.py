"""Metadetection's catalogues, which have rows for each sheared image."""

import h5py
import numpy as np
import pytest
from astropy.table import Table, vstack
from catalogs import SHEAR, STEPS, ellipses, mobius, pairs, sheared

from shearscore import export, mean_shear, read_catalog, reweight
from shearscore.errors import InputWarning


def by_step(count=3000):
    """As do_metadetect returns it. Detection favours round galaxies, so the rows differ."""
    rng, found = np.random.default_rng(0), {}
    e = ellipses(count, rng)
    e = sheared(np.concatenate([e, -e, 1j * e, -1j * e]), SHEAR)
    x, y = rng.uniform(0, 900, (2, len(e)))
    for suffix, step in STEPS.items():
        seen = sheared(e, step)
        columns = {"wmom_g": 0.4 * pairs(seen), "wmom_s2n": 30 * np.exp(-3 * abs(seen) ** 2)}
        rows = Table(columns | {"wmom_flags": 1 * (x < 90), "x": x, "y": y})
        found[suffix[1:] or "noshear"] = rows[abs(seen) < 0.6].as_array()
    return found


def stacked(steps):
    tables = [Table(rows) for rows in steps.values()]
    for table, label in zip(tables, steps, strict=True):
        table["mdet_step"] = label
    return vstack(tables)


def test_the_response_is_a_difference_of_means_under_the_cut():
    steps = by_step()
    passed = {k: r[(r["wmom_s2n"] > 20) & (r["wmom_flags"] == 0)] for k, r in steps.items()}
    means = {label: rows["wmom_g"].mean(0) for label, rows in passed.items()}
    response = np.transpose([(means[f"{j}p"] - means[f"{j}m"]) / 0.02 for j in (1, 2)])
    shear = mean_shear(stacked(steps), select=lambda c: c["wmom_s2n"] > 20)
    np.testing.assert_allclose(shear.g, np.linalg.solve(response, means["noshear"]))
    assert shear.n == len(passed["noshear"]) and not shear.doubts
    assert shear.n_flagged == steps["noshear"]["wmom_flags"].sum()
    scatter = passed["noshear"]["wmom_g"][:, 0].std() / response[0, 0]
    assert shear.cov[0, 0] ** 0.5 == pytest.approx(scatter / shear.n**0.5, rel=0.02)


def test_each_layout_gives_the_true_shear(tmp_path):
    steps = by_step()
    stacked(steps).write(tmp_path / "rows.fits")
    with h5py.File(tmp_path / "groups.h5", "w") as file:  # as TXPipe has it
        for label, rows in steps.items():
            for name in rows.dtype.names:
                file[f"shear/{label.replace('noshear', '00')}/{name}"] = rows[name]
    expected = mean_shear(steps, min_snr=20).g
    np.testing.assert_allclose(expected, pairs(np.array(SHEAR)), atol=1.5e-3)
    for name in ("rows.fits", "groups.h5"):
        np.testing.assert_allclose(
            mean_shear(read_catalog(tmp_path / name), min_snr=20).g, expected
        )


def test_each_bin_is_exported_with_its_own_response():
    steps = by_step()
    table = export(steps, bins=(lambda c: c["wmom_s2n"], [0, 25, 40]))
    bright = table[table["bin"] == 1]
    expected = mean_shear(steps, select=lambda c: c["wmom_s2n"] >= 25)
    assert len(bright) == expected.n
    assert np.average(bright["g1"], weights=bright["w"]) == pytest.approx(expected.g[0])


def test_without_the_steps_of_g2_the_response_is_that_of_g1():
    steps = {label: rows for label, rows in by_step(300).items() if "2" not in label}
    with pytest.warns(InputWarning, match="R22 is taken to equal R11"):
        response = mean_shear(steps).response
    assert response[1, 1] == response[0, 0] > 0.2


def test_what_cannot_be_done_is_refused():
    steps = by_step(100)
    with pytest.raises(ValueError, match="no rows whose mdet_step is 1p"):
        mean_shear(stacked({"noshear": steps["noshear"]}))
    with pytest.raises(ValueError, match="holds '1p_psf'"):
        mean_shear(stacked(steps | {"1p_psf": steps["1p"]}))
    with pytest.raises(ValueError, match="only the mean response"):
        mean_shear(steps, exact=True)
    with pytest.raises(ValueError, match="no responses to fit a weight to"):
        reweight(stacked(steps))


def test_rows_that_have_responses_count_only_on_the_unsheared_image():
    table = vstack([mobius(10)] * 5)
    table["shear_type"] = np.repeat(["noshear", "1p", "1m", "2p", "2m"], 10)
    with pytest.warns(InputWarning, match="40 rows are of sheared images"):
        assert mean_shear(table).n == 10
    table["shear_type"] = "reduced"
    assert mean_shear(table).n == 50
