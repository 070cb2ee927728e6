"""Lensing by an NFW halo at the image's centre, of sources that share one redshift."""

from dataclasses import dataclass

import galsim
import numpy as np
from numpy.typing import NDArray

from shearscore.errors import check_range
from shearscore.simulate.fields.lensing import MAX_SHEAR, shear_matrix

RADII = np.geomspace(1e-2, 1e6, 4000)
"""In arcsec: the lens equation is solved by interpolation among these."""


@dataclass(frozen=True)
class Halo:
    """As ``galsim.NFWHalo``, in its default cosmology. It deflects, shears and magnifies."""

    mass: float  # M200, in solar masses / h
    concentration: float = 4.0
    redshift: float = 0.3
    source_redshift: float = 1.0

    def __post_init__(self) -> None:
        check_range("the halo's mass (solar masses / h)", self.mass, 1e10, 1e16)
        check_range("the halo's concentration", self.concentration, 1, 30)
        check_range("the halo's redshift", self.redshift, 0.01, 5)
        check_range("the sources' redshift", self.source_redshift, self.redshift, 10, above=True)

    def lens(self, offset: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each source's outermost image, for ``offset`` (n, 2) in arcsec from the halo.

        Returns the images' offsets, their Jacobians (n, 2, 2), and which are weakly lensed. The
        others would be arcs, which a Jacobian does not describe.

        An image at the radius theta is of a source at beta = theta (1 - kappa) (1 - g), where g is
        the tangential reduced shear. Its Jacobian is S(g) / ((1 - kappa) sqrt(1 - g^2)).
        """
        halo = galsim.NFWHalo(self.mass, self.concentration, self.redshift)
        along_x = (RADII, np.zeros_like(RADII))
        kappa = halo.getConvergence(along_x, self.source_redshift)
        tangential = -halo.getShear(along_x, self.source_redshift, reduced=True)[0]
        strong = np.flatnonzero((np.abs(tangential) > MAX_SHEAR) | (kappa >= 1))
        weak = slice(strong.max(initial=-1) + 1, None)
        kappa, tangential = kappa[weak], tangential[weak]
        beta = RADII[weak] * (1 - kappa) * (1 - tangential)

        place = offset @ [1, 1j]
        kappa, tangential = (np.interp(np.abs(place), beta, each) for each in (kappa, tangential))
        g = -tangential * np.exp(2j * np.angle(place))
        enlargement = 1 / ((1 - kappa) * np.sqrt(1 - tangential**2))
        return (
            offset / ((1 - kappa) * (1 - tangential))[:, None],
            shear_matrix(g.real, g.imag) * enlargement[:, None, None],
            np.abs(place) >= beta[0],
        )
