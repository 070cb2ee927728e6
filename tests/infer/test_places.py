"""Galaxies that are listed twice, and a field about a pole."""

import numpy as np
import pytest
from astropy.table import vstack
from catalogs import mobius, mobius_table

from shearscore import mean_shear, reweight
from shearscore.catalog import chunks
from shearscore.cli import main
from shearscore.errors import DoubtWarning
from shearscore.infer import repeats

ARCSEC = 1 / 3600


def placed(count, seed=0, names=("ra", "dec"), side=0.1):
    table, rng = mobius(count, 0.02, seed), np.random.default_rng(seed + 100)
    table[names[0]], table[names[1]] = 10 + side * rng.random((2, count))
    return table


def exposure(table, seed, noise=0.1):
    """Another measurement of the same galaxies."""
    table, rng = table.copy(), np.random.default_rng(seed)
    for name, sigma in {"e1": noise, "e2": noise, "ra": 0.05 * ARCSEC}.items():
        table[name] += rng.normal(0, sigma, len(table))
    table["exposure"] = seed
    return table


def factor(table, **options):
    (doubt,) = mean_shear(table, **options).doubts
    return float(doubt.split("true error is about ")[1].split()[0])


@pytest.mark.parametrize("most", [500, 2**15])
def test_stacked_exposures_give_the_factor_of_the_error(most, monkeypatch):
    monkeypatch.setattr(repeats, "MAX_ROWS", most)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 1000)
    truth = placed(2000)
    table = vstack([exposure(truth, seed) for seed in range(3)])
    shared = truth["e1"].var() / (truth["e1"].var() + 0.1**2)
    assert factor(table) == pytest.approx(np.sqrt(1 + 2 * shared), abs=0.1 if most < 6000 else 0.02)
    assert not mean_shear(table, select=lambda c: c["exposure"] == 1).doubts


@pytest.mark.parametrize("table", [placed(8), mobius(400), placed(400, 0, ("x", "y"), 2000)])
def test_copies_are_found_with_or_without_positions(table):
    assert factor(vstack([table, table])) == pytest.approx(np.sqrt(2), abs=0.01)


def test_later_steps_find_them_and_a_shared_blend_gives_the_right_error(tmp_path, capsys):
    once = placed(600)
    twice = vstack([once, once])
    with pytest.warns(DoubtWarning, match="same galaxies more than once"):
        reweight(twice)
    twice.write(tmp_path / "twice.fits")
    main(["export", str(tmp_path / "twice.fits"), "-o", str(tmp_path / "out.fits")])
    assert "same galaxies more than once" in capsys.readouterr().err
    twice["blend"], twice.meta["n_sources"] = np.tile(np.arange(600), 2), 1200
    shear = mean_shear(twice)
    assert not shear.doubts
    np.testing.assert_allclose(shear.cov, mean_shear(once).cov)


def test_sound_catalogues_raise_no_doubt():
    first = placed(300, 0, ("x", "y"), 500)
    images = [placed(300, seed, ("x", "y"), 500) for seed in range(30)]
    on_one_grid = vstack(images)
    for name in "xy":
        on_one_grid[name] = np.tile(first[name], 30)
    at_one_place = mobius(3000)
    at_one_place["x"] = at_one_place["y"] = 31.5
    ring = mobius_table(np.outer(first["e1"] + 1j * first["e2"], 1j ** np.arange(4)).ravel())
    placed_ring = ring.copy()
    placed_ring["x"], placed_ring["y"] = np.repeat(first["x"], 4), np.repeat(first["y"], 4)
    galaxies = placed(2000)
    close_pairs = vstack([galaxies, exposure(galaxies[:40], 1)[galaxies.colnames]])
    coarse = {name: np.round(mobius(5000)[name], 2) for name in ("e1", "e2")}
    coarse |= dict.fromkeys(("R11", "R22"), np.ones(5000))
    for table in (
        vstack(images),
        on_one_grid,
        at_one_place,
        ring,
        vstack([ring[:4]] * 50),
        placed_ring,
        close_pairs,
        coarse,
    ):
        assert mean_shear(table).doubts == []


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mean_shear_near_a_pole_says_how_much_is_lost(sign):
    """The galaxies all have the shear 0.1 on a flat map about the pole."""
    rng = np.random.default_rng(0)
    for centre, doubted in ((0, True), (2, True), (14, False)):
        place = centre + rng.uniform(-0.5, 0.5, 2000) + 1j * rng.uniform(-0.5, 0.5, 2000)
        table = mobius_table(0.1 * np.exp(-2j * np.angle(place)))
        table["ra"], table["dec"] = np.angle(place, deg=True) % 360, sign * (90 - abs(place))
        table["de1_dg1"] = table["de2_dg2"] = 1.0
        table["de1_dg2"] = table["de2_dg1"] = 0.0
        shear = mean_shear(table, cubic=1e-9)
        polar = [each for each in shear.doubts if "celestial pole" in each]
        assert len(polar) == doubted
        for doubt in polar:
            stated = float(doubt.split("m = ")[1].split(";")[0])
            assert stated == pytest.approx(np.hypot(*shear.g) / 0.1 - 1, rel=0.05)
        table.meta["frame"] = "pixels"
        assert not any("pole" in each for each in mean_shear(table).doubts)
