"""A scene's sources as Sersic components, and the size of the stamp that each needs."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, gammaln

from shearscore.simulate.fields.lensing import rotation_matrix, shear_matrix
from shearscore.simulate.fields.scene import Scene
from shearscore.simulate.fields.sources import STAR
from shearscore.simulate.fields.stamps import TAPER
from shearscore.simulate.population import Pictured
from shearscore.simulate.render import rounded_index

SIDES = np.array([48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 640, 768, 1024])
"""Of stamps, in pixels."""
STRETCH = 1.11
"""Every stamp has room for a shear of 0.1, so that up to there its size does not depend on it."""


@dataclass(frozen=True)
class Shapes:
    """Lensed sources. A component is a round profile of half-light radius 1, under ``matrix``."""

    flux: NDArray  # (n,), before magnification
    share: NDArray  # (n, 2), of the flux; a point source has the rest
    index: NDArray  # (n, 2), Sersic's
    matrix: NDArray  # (n, 2, 2, 2), to pixels
    magnification: NDArray  # (n,)
    stretch: NDArray  # (n,), the most that lensing lengthens anything
    major: NDArray  # (n, 2), the half-light semi-axes before lensing, in pixels
    minor: NDArray  # (n, 2)
    picture: NDArray  # (n,), None, or a function whose galsim.GSObject replaces the components
    placing: NDArray  # (n, 2, 2), from a picture's arcsec to pixels

    def take(self, rows: NDArray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def on_pixels(self, matrix: NDArray) -> Self:
        """On other pixels, to which ``matrix`` (2, 2) takes a step in these. Flux is kept."""
        longest, shortest = np.linalg.svd(matrix, compute_uv=False)
        return replace(
            self,
            matrix=matrix @ self.matrix,
            placing=matrix @ self.placing,
            major=self.major * longest,
            minor=self.minor * shortest,
        )


def lensed_shapes(scene: Scene, flux: NDArray, jacobian: NDArray) -> Shapes:
    """``jacobian`` (n, 2, 2) takes a step in the unsheared scene to one in the image."""
    sources = scene.sources
    is_galaxy = sources.row != STAR
    galaxies = scene.population.take(sources.row)
    share = galaxies.share * is_galaxy[:, None]
    radius, ratio, index, angle = (
        np.where(share > 0, each, 1)
        for each in (galaxies.radius, galaxies.axis_ratio, galaxies.sersic_index, galaxies.angle)
    )
    to_pixels = sources.scale / scene.pixel_scale
    placing = jacobian @ rotation_matrix(sources.angle) * to_pixels[:, None, None]
    ellipticity = (1 - ratio) / (1 + ratio) * np.exp(2j * angle)
    intrinsic = shear_matrix(ellipticity.real, ellipticity.imag) * radius[..., None, None]
    picture = np.full(len(sources), None)
    if isinstance(galaxies, Pictured):
        picture[is_galaxy] = galaxies.picture[is_galaxy]
    return Shapes(
        flux=flux,
        share=share,
        index=rounded_index(index),
        matrix=placing[:, None] @ intrinsic,
        magnification=np.linalg.det(jacobian),
        stretch=np.linalg.norm(jacobian, 2, axis=(1, 2)),
        major=radius * to_pixels[:, None] / np.sqrt(ratio),
        minor=radius * to_pixels[:, None] * np.sqrt(ratio),
        picture=picture,
        placing=placing,
    )


def stamp_sides(shapes: Shapes, psf: NDArray, edge: float, edge_share: float) -> NDArray:
    """Sides at which each source has faded to ``edge`` a pixel, and to ``edge_share`` of its peak.

    A Sersic profile is I(r) = I0 exp(-b (r / r_half)^(1/n)), with
    I0 = flux b^(2n) / (2 pi n Gamma(2n) r_half^2). The PSF's own reach adds in quadrature.
    """
    n, major, minor, share = shapes.index, shapes.major, shapes.minor, shapes.share
    width = 1 / np.sqrt(np.pi * psf.max())
    extent = np.pi * np.hypot(major, width) * np.hypot(minor, width)
    peak = (share / extent).sum(1) + (1 - share.sum(1)) * psf.max()
    faintest = np.minimum(edge / shapes.flux, edge_share * peak)  # for a flux of 1

    indices, which = np.unique(n, return_inverse=True)
    b = gammaincinv(2 * indices, 0.5)[which].reshape(n.shape)
    log_central = 2 * n * np.log(b) - gammaln(2 * n) - np.log(2 * np.pi * n * major * minor)
    with np.errstate(divide="ignore"):  # an absent component has no reach
        e_folds = (log_central + np.log(share / faintest[:, None])).clip(0)
    galaxy = (major * (e_folds / b) ** n).max(1, initial=0)
    for source in np.flatnonzero(shapes.picture):  # GalSim knows how far a picture reaches
        area = abs(np.linalg.det(shapes.placing[source]))
        to_pixels = np.sqrt(area / shapes.magnification[source])
        galaxy[source] = max(galaxy[source], np.pi / shapes.picture[source]().stepk * to_pixels)

    distance = np.hypot(*(np.indices(psf.shape) - len(psf) // 2)).round().astype(int)
    brightest = np.zeros(distance.max() + 1)
    np.maximum.at(brightest, distance, psf)
    brightest_beyond = np.maximum.accumulate(brightest[::-1])[::-1]
    star = np.searchsorted(-brightest_beyond, -faintest).clip(max=len(psf) // 2)

    half = np.hypot(galaxy * np.maximum(shapes.stretch, STRETCH), star) + TAPER
    return SIDES[np.searchsorted(SIDES, 2 * half).clip(max=len(SIDES) - 1)]
