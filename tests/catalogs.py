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


SIDES = ("_plus", "_minus")


def thinned(table, thinning):
    """Store the responses as detect does. ``thinning`` is complex."""
    for j, rate in enumerate(pairs(thinning).T, 1):
        table[f"thinning_g{j}"] = rate
        for i in (1, 2):
            table[f"de{i}_dg{j}"] -= table[f"e{i}"] * rate
    return table


def share_left(table, g, side=""):
    return 1 - table["thinning_g1" + side] * g.real - table["thinning_g2" + side] * g.imag


def detections(count, g=0j):
    """Two sides that differ, and one of which lacks every seventh peak."""
    rng = np.random.default_rng(0)
    e, flux, sides = ellipses(count, rng), rng.lognormal(2.5, 0.6, count), []
    for lacks in (np.zeros(count, bool), np.arange(count) % 7 == 0):
        own = 0.9 * e + 0.1 * ellipses(count, rng)
        side = mobius_table(sheared(own, g))
        rate = 2 * own + 0.3 * ellipses(count, rng)
        for name in COLUMNS:
            side[name][lacks], rate[lacks] = 0, 0
        for name in ("flux", "snr"):
            side[name] = flux * np.exp((own.conj() * g).real)
            side[f"d{name}_dg1"], side[f"d{name}_dg2"] = pairs(side[name].data * own).T
        sides.append(thinned(side, rate))
    table = Table({name: (sides[0][name] + sides[1][name]) / 2 for name in sides[0].colnames})
    for suffix, side in zip(SIDES, sides, strict=True):
        table.update({name + suffix: side[name] for name in side.colnames})
    table["blend"], table["x"], table["y"] = np.arange(count), *rng.uniform(0, 900, (2, count))
    table.meta |= {"area": 40.0, "n_sources": count, "frame": "pixels"}
    return table


SHEAR = 0.02 - 0.01j
STEPS = {"": 0, "_1p": 0.01, "_1m": -0.01, "_2p": 0.01j, "_2m": -0.01j}


def metacalibrated(count=20_000, g=SHEAR):
    """Rings of four, with a weight, a selection and an snr that all favour round galaxies."""
    e = ellipses(count, np.random.default_rng(0))
    e, table = sheared(np.stack([e, -e, 1j * e, -1j * e], 1).ravel(), g), Table()
    for suffix, step in STEPS.items():
        seen = sheared(e, step)
        table["e1" + suffix], table["e2" + suffix] = seen.real, seen.imag
        table["weight" + suffix] = np.exp(-2 * abs(seen) ** 2)
        table["flags_select" + suffix] = 8 * (abs(seen) > 0.45)
        table["snr" + suffix] = 30 * np.exp(-3 * abs(seen) ** 2)
    return table
