"""The shear field, against closed forms and CCL."""

import numpy as np
import pytest
from astropy.table import Table

from shearscore.cli import main
from shearscore.simulate.fields.colours import with_colours
from shearscore.simulate.fields.redshifts import redshift_scale, redshifts
from shearscore.simulate.fields.shear_field import RADIANS_PER_ARCSEC, ShearField

ELL, WIDTH = np.geomspace(1, 3e4, 300), 30 * RADIANS_PER_ARCSEC
GAUSSIAN = Table({"ell": ELL, "C_ell": 1e-3 * 4 * np.pi * WIDTH**2 * np.exp(-((ELL * WIDTH) ** 2))})


def test_a_gaussian_spectrum_gives_its_xi_plus_and_xi_minus():
    rng, x = np.random.default_rng(0), 1.0  # which is theta^2 / (4 width^2), at 60"
    places, turn = rng.uniform(-2e4, 2e4, (6000, 2)), np.exp(2j * np.pi * rng.random(6000))
    field = ShearField.of(GAUSSIAN, 0)
    moved = places + 60 * np.column_stack([turn.real, turn.imag])
    first, second = (field.at(each, np.ones(6000)) / turn**2 for each in (places, moved))
    assert np.mean(abs(first) ** 2) == pytest.approx(1e-3, rel=0.05)
    assert np.mean(first * second.conj()).real == pytest.approx(1e-3 * np.exp(-x), abs=4e-5)
    xi_minus = 1e-3 * (2 * (x - 3) / x**2 + np.exp(-x) * (x**2 + 4 * x + 6) / x**2)
    assert np.mean(first * second).real == pytest.approx(xi_minus, abs=3e-5)


@pytest.mark.slow
def test_the_matters_power_gives_ccls_variance_for_each_pair_of_redshifts():
    ccl = pytest.importorskip("pyccl")
    cosmology = ccl.Cosmology(
        Omega_c=0.25, Omega_b=0.05, h=0.7, sigma8=0.8, n_s=0.96, transfer_function="eisenstein_hu"
    )
    k, z = np.geomspace(1e-3, 1e3, 80), np.linspace(0, 3, 16)
    power = 0.7**3 * cosmology.nonlin_matter_power(0.7 * k, 1 / (1 + z))
    table = Table({"k": np.tile(k, len(z)), "z": z.repeat(len(k)), "P": power.ravel()})
    places, ell = np.random.default_rng(0).uniform(-2e5, 2e5, (1500, 2)), np.geomspace(2, 2e5, 200)
    fields = [ShearField.of(table, seed) for seed in range(8)]
    g = {z: np.array([each.at(places, np.full(1500, z)) for each in fields]) for z in (0.5, 1.5)}
    grid = np.linspace(0, 2, 1000)
    for pair in ((0.5, 0.5), (0.5, 1.5), (1.5, 1.5)):
        tracers = [
            ccl.WeakLensingTracer(cosmology, dndz=(grid, np.exp(-(((grid - z) / 0.02) ** 2))))
            for z in pair
        ]
        expected = (
            ell**2 * cosmology.angular_cl(*tracers, ell) @ np.gradient(np.log(ell)) / 2 / np.pi
        )
        assert np.mean(g[pair[0]] * g[pair[1]].conj()).real == pytest.approx(expected, rel=0.04)


def test_redshifts_have_their_distribution_and_follow_the_colour():
    magnitudes = with_colours(np.full(20_000, 24.0), np.random.default_rng(0))
    z = redshifts(magnitudes) / redshift_scale(np.array(24.0))
    assert (z.mean(), z.var()) == pytest.approx((3, 3), rel=0.04)
    assert 0.7 < np.corrcoef(z, magnitudes[:, 2] - magnitudes[:, 3])[0, 1] < 0.8


@pytest.mark.slow
def test_the_command_shears_each_galaxy_by_the_field_at_its_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GAUSSIAN.write("power.csv")
    flags = "--field --size 100 --fast --g1 0 --stars 30 --seed 3 --power-spectrum power.csv"
    main(["simulate", *flags.split(), "-o", "a.fits", "--psf", "psf.fits"])
    truth = Table.read("a.fits", hdu="TRUTH")
    places = 0.2 * (np.column_stack([truth["x"], truth["y"]]) - 49.5)
    expected = ShearField.of(GAUSSIAN, 3).at(places, truth["redshift"]) * ~truth["is_star"]
    np.testing.assert_allclose(truth["g1"] + 1j * truth["g2"], expected, atol=1e-6)
    np.testing.assert_array_equal(truth["redshift"] == 0, truth["is_star"])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"l": [1, 2], "cl": [1, 1]}, "give the columns ell and C_ell"),
        ({"ell": [10, 100], "C_ell": [1e-9, -1]}, "row 1 of the power spectrum"),
        ({"ell": [1e-3, 1e-2], "C_ell": [1, 1]}, "is 0 at all multipoles"),
        ({"ell": [10, 1000], "C_ell": [1, 1]}, "gives a shear of"),
        ({"k": [1, 2, 1], "z": [0, 0, 1], "P": [1, 1, 1]}, "one row for each k at each z"),
    ],
)
def test_a_bad_spectrum_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        ShearField.of(Table(columns), 0).at(np.zeros((1, 2)), np.ones(1))
