"""Catalogues of populations whose score is known, made without the package."""

import numpy as np
from astropy.table import Table

COLUMNS = ("e1", "e2", "de1_dg1", "de1_dg2", "de2_dg1", "de2_dg2")
WIDTHS, SHARES = np.array([0.12, 0.3]), np.array([0.5, 0.5])


def ellipses(count, rng):
    """Complex e, with the density (1 - |e|^2)^2 times a mixture of two Gaussians."""
    widths = rng.choice(WIDTHS, 2 * count + 100, p=SHARES)
    e = widths * (rng.normal(size=len(widths)) + 1j * rng.normal(size=len(widths)))
    return e[(abs(e) < 1) & (rng.random(len(e)) < (1 - abs(e) ** 2) ** 2)][:count]


def log_slope(size):
    """d ln p / d|e| of ``ellipses``."""
    parts = SHARES / WIDTHS**2 * np.exp(-0.5 * (size[:, None] / WIDTHS) ** 2)
    return -size * (parts / WIDTHS**2).sum(1) / parts.sum(1) - 4 * size / (1 - size**2)


def sheared(e, g):
    return (e + g) / (1 + np.conj(g) * e)


def pairs(z):
    return np.stack([z.real, z.imag], -1)


def mobius_table(e):
    by_g1, by_g2 = 1 - e**2, 1j * (1 + e**2)
    return Table([e.real, e.imag, by_g1.real, by_g2.real, by_g1.imag, by_g2.imag], names=COLUMNS)


def mobius(count, g=0.0, seed=0):
    return mobius_table(sheared(ellipses(count, np.random.default_rng(seed)), g))


DRIFT = -1.4


def gaussian_marginal(count, g=0.0, seed=0):
    """The paper's model, with ln(flux) standard normal. Returns the table, and its true score's
    weight. Shear moves e by R g, and ln(flux) by DRIFT e . g."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=count)

    def variance(x):
        return 0.04 * np.exp(0.5 * x)

    def response(x):
        return 0.25 + 0.15 * np.tanh(x)

    e = np.sqrt(variance(x)) * (rng.normal(size=count) + 1j * rng.normal(size=count))
    weight = response(x) / variance(x) - DRIFT * (0.5 * (abs(e) ** 2 / (2 * variance(x)) - 1) - x)
    for _ in range(10 if g else 0):
        e, x = e + response(x) * g / 10, x + DRIFT * (e * np.conj(g)).real / 10
    flux, zero = np.exp(x), np.zeros(count)
    table = Table([e.real, e.imag, response(x), zero, zero, response(x)], names=COLUMNS)
    table["flux"], table["dflux_dg1"], table["dflux_dg2"] = flux, *(DRIFT * flux * pairs(e).T)
    return table, weight
