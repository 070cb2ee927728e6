"""A Gaussian shear field on the flat sky, with a given power spectrum, for sources at any redshift.

It is a sum of plane waves, and so has no grid and no period. Each has a wavevector l at the angle
phi, a complex normal amplitude A, and the comoving distance chi of its lens. A source at chi_s has

    g(x) = sum of exp(2 i phi) Re[A exp(i l . x)] max(1 - chi / chi_s, 0)

By Limber's approximation, the variance for each d(chi) and d(ln l) is

    (3 Omega_m H0^2 (1 + z) / 2 c^2)^2 P(l / chi, z) l^2 / (2 pi)

with P the power of the matter. The waves are drawn where that is large.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import RegularGridInterpolator

from shearscore.catalog.columns import Names
from shearscore.catalog.entries import numbers
from shearscore.errors import InputError, listed
from shearscore.simulate.fields.lensing import MAX_SHEAR
from shearscore.simulate.fields.redshifts import LARGEST
from shearscore.simulate.fields.streams import FieldStream, generator

WAVES, BLOCK = 8192, 128
MULTIPOLES = np.geomspace(2, 2e5, 513)
"""The edges of the cells in l. Shorter waves would vary across a galaxy's blend."""
OMEGA_M, HUBBLE_DISTANCE = 0.3, 2997.92458
"""Of a flat universe, as GalSim's halo has it; and c / H0 in Mpc / h."""
REDSHIFTS = np.linspace(0, LARGEST, 501)
DISTANCES = HUBBLE_DISTANCE * cumulative_trapezoid(
    (OMEGA_M * (1 + REDSHIFTS) ** 3 + 1 - OMEGA_M) ** -0.5, REDSHIFTS, initial=0
)
RADIANS_PER_ARCSEC = np.pi / (180 * 3600)


@dataclass(frozen=True, eq=False)
class ShearField:
    wavevectors: NDArray  # (waves,), as l_x + i l_y
    amplitudes: NDArray  # (waves,), complex
    distances: NDArray  # (waves,), of the lenses, in Mpc / h

    @classmethod
    def of(cls, spectrum: Table, seed: int) -> Self:
        """``spectrum`` has the columns ell and C_ell, of one field for all redshifts. Or it has k
        in h / Mpc, z, and the matter's P in (Mpc / h)^3. It is 0 beyond its ends."""
        ell, distances = np.sqrt(MULTIPOLES[1:] * MULTIPOLES[:-1]), np.zeros(1)
        names, step = Names(spectrum.colnames), np.log(MULTIPOLES[1] / MULTIPOLES[0])
        if all(map(names.first, ("ell", "C_ell"))):
            power = _interpolated(spectrum, ["ell"], "C_ell", ell[None, :, None])
        elif all(map(names.first, ("k", "z", "P"))):
            z, distances = ((each[1:] + each[:-1]) / 2 for each in (REDSHIFTS, DISTANCES))
            places = np.stack(np.broadcast_arrays(ell / distances[:, None], z[:, None]), 2)
            lensing = (1.5 * OMEGA_M * (1 + z) / HUBBLE_DISTANCE**2) ** 2 * np.diff(DISTANCES)
            power = lensing[:, None] * _interpolated(spectrum, ["k", "z"], "P", places)
        else:
            raise InputError(
                f"the power spectrum has {listed(names.all)}; give the columns ell and C_ell, or "
                "k, z and P"
            )
        variance = power * ell**2 * step / (2 * np.pi)
        # Near lenses, which most galaxies lie behind, and weak scales get more than their share.
        chance = np.sqrt(variance) * (1 - distances[:, None] / DISTANCES[-1]) ** 2
        if not chance.any():
            raise InputError(
                f"the power spectrum is 0 at all multipoles from {MULTIPOLES[0]:g} to "
                f"{MULTIPOLES[-1]:g}; check its units"
            )
        rng, chance = generator(seed, FieldStream.SHEAR_FIELD), chance / chance.sum()
        evenly = (np.arange(WAVES) + rng.random(WAVES)) / WAVES
        cells = np.searchsorted(chance.cumsum() / chance.cumsum()[-1], evenly)
        lens, scale = np.unravel_index(cells, chance.shape)
        sigma = np.sqrt(variance[lens, scale] / (WAVES * chance[lens, scale]))
        length = MULTIPOLES[scale] * np.exp(step * rng.random(WAVES))
        amplitudes = sigma * (rng.standard_normal((WAVES, 2)) @ [1, 1j])
        return cls(length * np.exp(2j * np.pi * rng.random(WAVES)), amplitudes, distances[lens])

    def at(self, places: NDArray, redshift: NDArray) -> NDArray:
        """g1 + i g2 for sources at ``places``, (n, 2) in arcsec, and these redshifts."""
        waves, g = RADIANS_PER_ARCSEC * self.wavevectors, np.zeros((len(places), 2))
        along = np.array([waves.real, waves.imag, np.angle(self.amplitudes)], np.float32)
        spin2 = abs(self.amplitudes) * np.exp(2j * np.angle(waves))
        strength = np.column_stack([spin2.real, spin2.imag]).astype(np.float32)
        points = np.column_stack([places, np.ones(len(places))]).astype(np.float32)
        nearness = (1 / np.interp(redshift, REDSHIFTS, DISTANCES).clip(1e-6)).astype(np.float32)
        for start in range(0, len(places), BLOCK):
            rows = slice(start, start + BLOCK)
            efficiency = (1 - nearness[rows, None] * self.distances.astype(np.float32)).clip(0)
            g[rows] = (np.cos(points[rows] @ along) * efficiency) @ strength
        if (largest := np.hypot(*g.T).max(initial=0)) > MAX_SHEAR:
            raise InputError(
                f"the power spectrum gives a shear of {largest:.2g}, and the limit is {MAX_SHEAR}; "
                "check its units"
            )
        return g @ [1, 1j]


def _interpolated(spectrum: Table, axes: list[str], name: str, places: NDArray) -> NDArray:
    """At ``places``, (..., axes). It is a power law between the points of the first axis."""
    names = Names(spectrum.colnames)
    columns = np.array([numbers(spectrum, names.require(each), 0) for each in (*axes, name)])
    if len(bad := np.flatnonzero(~((columns >= 0) & (columns < np.inf)).all(0))):
        raise InputError(
            f"row {bad[0]} of the power spectrum is {columns[:, bad[0]].tolist()}; give finite "
            "numbers of at least 0"
        )
    *coordinates, power = columns[:, columns[0] > 0]
    grid = [np.unique(each) for each in coordinates]
    log_power = np.full([len(each) for each in grid], np.nan)
    log_power[*map(np.searchsorted, grid, coordinates)] = np.log(power.clip(1e-300))
    if min(log_power.shape) < 2 or log_power.size != len(power) or np.isnan(log_power).any():
        raise InputError(
            f"the power spectrum needs one row for each {' at each '.join(axes)}, and two values "
            "or more of each; give it on a grid"
        )
    grid[0], places = (
        np.log(grid[0]),
        np.concatenate([np.log(places[..., :1]), places[..., 1:]], -1),
    )
    found = RegularGridInterpolator(grid, log_power, bounds_error=False, fill_value=-np.inf)(places)
    return np.where(found > np.log(1e-200), np.exp(found), 0)
