"""A user's own galaxies, from GalSim's profiles."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import galsim
import numpy as np

from shearscore.errors import InputError
from shearscore.simulate.population import Pictured

WAVENUMBERS = np.geomspace(0.1, 30, 12)
"""Per arcsec: where a profile's transform is read for its size."""
RADIUS_TIMES_K = 1.3
"""The half-light radius times the wavenumber at which the transform has halved. It is 1.29 for an
exponential disc and 1.39 for a Gaussian."""


@dataclass(frozen=True)
class Verbatim(Pictured):
    """Galaxies that a scene takes at random, each with its own flux and size in every band."""


def from_profiles(profiles: Any, zero_point: float) -> Verbatim:
    """From one ``galsim.GSObject`` or several, in arcsec and with fluxes at ``zero_point``."""
    several = isinstance(profiles, Iterable) and not isinstance(profiles, galsim.GSObject)
    if not (galaxies := list(profiles) if several else [profiles]):
        raise InputError("the list of galaxies is empty; give at least one")
    for number, galaxy in enumerate(galaxies):
        if not isinstance(galaxy, galsim.GSObject):
            raise InputError(
                f"galaxy {number} is a {type(galaxy).__name__}; give a galsim.GSObject, without "
                "the PSF. galsim.InterpolatedImage makes one from pixels"
            )
        if not 0 < galaxy.flux < np.inf:
            raise InputError(f"galaxy {number} has a flux of {galaxy.flux:g}; give a positive one")
    ones = np.ones((len(galaxies), 2))
    return Verbatim(
        magnitude=zero_point - 2.5 * np.log10([each.flux for each in galaxies]),
        share=ones * [1, 0],
        radius=ones * [[_radius(each)] for each in galaxies],
        sersic_index=ones,
        axis_ratio=ones,
        angle=0 * ones,
        picture=np.array([partial(galsim.Add, each) for each in galaxies], object),
    )


def _radius(galaxy: galsim.GSObject) -> float:
    """Roughly the half-light radius, without drawing. It only sets how much room a galaxy gets."""
    halved = (k for k in WAVENUMBERS if abs(galaxy.kValue(k, 0)) < galaxy.flux / 2)
    return RADIUS_TIMES_K / next(halved, WAVENUMBERS[-1])
