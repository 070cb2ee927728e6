"""A scene under a shear and a PSF, without noise."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from shearscore.conventions import ZERO_POINT
from shearscore.errors import InputError
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.colours import FILTERS
from shearscore.simulate.fields.halo import Halo
from shearscore.simulate.fields.lensing import (
    check_shear,
    image_centre,
    reduced_shear,
    shear_matrix,
)
from shearscore.simulate.fields.measured_psf import MeasuredPSF
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.psfs import FieldPSF
from shearscore.simulate.fields.redshifts import redshifts
from shearscore.simulate.fields.scene import Scene
from shearscore.simulate.fields.shapes import Shapes, lensed_shapes, stamp_sides
from shearscore.simulate.fields.shear_field import ShearField
from shearscore.simulate.fields.sources import STAR
from shearscore.simulate.fields.spectra import galsim_spectra, tabulated_spectra
from shearscore.simulate.fields.stamps import Modes, synthesise, taper
from shearscore.simulate.population import Pictured

SATURATING_FLUX, PSF_COLOUR = 1.5e5, 0.5
"""In counts, of a star of i = 17; and the r - i for which the band's own PSF holds."""
MOMENT_PER_SHARE = 0.33
"""In FWHM^2: a Moffat of index 2.5 that is larger by a share d gains this times d in each second
moment, as a shape's weight sees it."""
BLOCK_PIXELS = 2**17
"""Pixels of stamps drawn at a time, so that they stay in the cache."""


class Renderer(NamedTuple):
    spectra: Callable[[Shapes, Modes], NDArray]
    edge: float  # the most light at a stamp's edge, in counts a square arcsec
    edge_share: float  # and as a share of the source's peak
    truncation: float  # the share of a star's peak in the modes that are left out


GALSIM = Renderer(galsim_spectra, edge=0.003, edge_share=5e-4, truncation=3e-5)
"""Its edge is 2e-4 of the reference noise. Ten times that scatters m by 5e-4 in a small field."""
FAST = Renderer(tabulated_spectra, edge=0.03, edge_share=1e-3, truncation=4e-4)


class Lensed(NamedTuple):
    """Where and how lensing shows each source."""

    positions: NDArray  # (n, 2), on the image's pixels
    jacobian: NDArray  # (n, 2, 2), on the scene's axes
    drawn: NDArray  # (n,), false for a halo's arcs


@dataclass(frozen=True)
class Rendering:
    """Nothing is drawn until ``image`` is read, and it is then kept.

    With ``fast``, parametric galaxies are drawn from tables, on tighter stamps. That is for
    training: bias is measured without it. No source is drawn on a stamp over ``max_side`` pixels.
    A ``measured_psf`` blurs the sources in place of the band's. With a ``pointing`` the image is an
    exposure on its own pixels. The shear and the band's PSF stay on the scene's axes. A
    ``shear_field`` shears each galaxy where it lies, by its redshift, and does not move it.
    """

    scene: Scene
    g1: float = 0.0
    g2: float = 0.0
    band: Band = field(default_factory=Band)
    halo: Halo | None = None
    fast: bool = False
    max_side: int | None = None
    measured_psf: MeasuredPSF | None = None
    pointing: Pointing | None = None
    shear_field: ShearField | None = None

    def __post_init__(self) -> None:
        if check_shear(self.g1, self.g2) > self.scene.max_shear + 1e-12:
            raise InputError(
                f"the shear ({self.g1:g}, {self.g2:g}) would bring empty sky into a scene made for "
                f"up to {self.scene.max_shear:g}; make the scene with a larger max_shear"
            )
        if self.halo and self.scene.centres is not None:
            raise InputError("a mosaic has no one centre for a halo; use a field's scene")

    @cached_property
    def image(self) -> NDArray:
        """(ny, nx), float32, in counts at a zero point of 30."""
        return self.draw(range(self.shape[0]))

    def draw(self, rows: range) -> NDArray:
        """These consecutive rows of ``image``, without drawing the others."""
        renderer, positions, sides = self._renderer, self._lensed.positions, self._sides
        image = np.zeros((len(rows), self.shape[1]), np.float32)
        corners = np.ceil(positions).astype(int) - sides[:, None] // 2
        centres = positions - corners
        corners -= [0, rows.start]
        overlaps = ((corners + sides[:, None] > 0) & (corners < image.shape[::-1])).all(1)
        wanted = overlaps & self._lensed.drawn
        psf, flux = self.measured_psf or self.psf, self._flux
        for side in np.unique(sides[wanted]).tolist():
            modes = psf.modes(side, renderer.truncation)
            alike = np.flatnonzero(wanted & (sides == side))
            for block in np.array_split(
                alike, min(len(alike), 1 + len(alike) * side**2 // BLOCK_PIXELS)
            ):
                spectra = psf.point_spectra(modes, positions[block], flux[block])
                spectra *= renderer.spectra(self._shapes.take(block), modes)
                if self._swelling.any():
                    k2 = modes.kx**2 + modes.ky[:, None] ** 2
                    spectra *= np.exp(-0.5 * self._swelling[block, None, None] * k2)
                stamps = synthesise(spectra, modes, centres[block])
                taper(stamps, centres[block])
                for stamp, (x, y) in zip(stamps, corners[block].tolist(), strict=True):
                    target = image[max(y, 0) : y + side, max(x, 0) : x + side]
                    target += stamp[max(-y, 0) :, max(-x, 0) :][: len(target), : target.shape[1]]
        return image

    @cached_property
    def psf(self) -> FieldPSF:
        return FieldPSF(self.band, self.shape, self.pixel_scale, self.scene.seed, self.pointing)

    @cached_property
    def grid(self) -> Pointing:
        """The image's pixels, which are the scene's unless there is a pointing."""
        return self.pointing.over(self.scene) if self.pointing else Pointing.of_scene(self.scene)

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.size

    @property
    def pixel_scale(self) -> float:
        return self.grid.pixel_scale

    @cached_property
    def wcs(self) -> WCS:
        """The scene has north up and east to the left, so its shear is that on the sky."""
        return self.grid.wcs

    @cached_property
    def truth(self) -> dict[str, NDArray]:
        """Every source of the scene, in the same order at any shear and in any band."""
        scene, (positions, jacobian, drawn) = self.scene, self._lensed
        is_star = scene.sources.row == STAR
        radius = scene.population.half_light_radius[scene.sources.row] * scene.sources.scale
        ra, dec = self.wcs.wcs_pix2world(*positions.T, 0)
        g = reduced_shear(jacobian)
        inside = ((positions >= -0.5) & (positions < np.array(self.shape[::-1]) - 0.5)).all(1)
        unsheared = self._on_image(scene.positions)
        return {
            "id": np.arange(len(positions)),
            "x": positions[:, 0],
            "y": positions[:, 1],
            "ra": ra,
            "dec": dec,
            "x_unsheared": unsheared[:, 0],
            "y_unsheared": unsheared[:, 1],
            "inside": inside & drawn,
            "is_star": is_star,
            "galaxy": scene.sources.row,
            "group": scene.group,
            "magnitude": scene.sources.magnitudes[:, self.band.number],
            "redshift": self._redshifts,
            "flux": self._flux,
            "half_light_radius": np.where(is_star, 0, radius),
            "g1": np.where(is_star, 0, g.real),
            "g2": np.where(is_star, 0, g.imag),
            "magnification": self._shapes.magnification,
        }

    @cached_property
    def _lensed(self) -> Lensed:
        scene, matrix = self.scene, shear_matrix(self.g1, self.g2)
        offset, drawn = scene.offset.copy(), np.ones(len(scene.offset), bool)
        jacobian = np.tile(np.eye(2), (len(offset), 1, 1))
        if self.halo:
            behind = scene.sources.row != STAR
            moved, jacobian[behind], drawn[behind] = self.halo.lens(
                offset[behind] * scene.pixel_scale
            )
            offset[behind] = moved / scene.pixel_scale
        if self.shear_field:
            places = (scene.pivot + offset - image_centre(scene.shape)) * scene.pixel_scale
            g = self.shear_field.at(places, self._redshifts) * (scene.sources.row != STAR)
            jacobian = shear_matrix(g.real, g.imag) @ jacobian
        # Stars move with the shear too. They lie at random, and so their blends stay paired.
        return Lensed(self._on_image(scene.pivot + offset @ matrix), matrix @ jacobian, drawn)

    @cached_property
    def _redshifts(self) -> NDArray:
        sources = self.scene.sources
        of_galaxies = self.halo.source_redshift if self.halo else redshifts(sources.magnitudes)
        return np.where(sources.row == STAR, 0, of_galaxies)

    def _on_image(self, positions: NDArray) -> NDArray:
        return self.grid.from_scene(self.scene, positions) if self.pointing else positions

    @cached_property
    def _shapes(self) -> Shapes:
        magnitude = self.scene.sources.magnitudes[:, self.band.number]
        flux = 10 ** (0.4 * (ZERO_POINT - magnitude))
        shapes = lensed_shapes(self.scene, flux, self._lensed.jacobian)
        if self.pointing is None:
            return shapes
        return shapes.on_pixels(self.scene.pixel_scale * np.linalg.inv(self.grid.jacobian))

    @cached_property
    def _swelling(self) -> NDArray:
        """What each source's PSF adds to the band's second moments, in square pixels."""
        band, sources = self.band, self.scene.sources
        r, i = (sources.magnitudes[:, FILTERS.index(name)] for name in "ri")
        brightness = np.where(sources.row == STAR, self._flux / SATURATING_FLUX, 0).clip(max=1)
        share = band.brighter_fatter * brightness + band.psf_colour_slope * (r - i - PSF_COLOUR)
        return share * MOMENT_PER_SHARE * (band.psf.fwhm / self.pixel_scale) ** 2

    @property
    def _flux(self) -> NDArray:
        return self._shapes.flux * self._shapes.magnification

    @property
    def _renderer(self) -> Renderer:
        return FAST if self.fast and not isinstance(self.scene.population, Pictured) else GALSIM

    @cached_property
    def _sides(self) -> NDArray:
        psf = (self.measured_psf or self.psf).typical
        edge = self._renderer.edge * self.pixel_scale**2
        sides = stamp_sides(self._shapes, psf, edge, self._renderer.edge_share)
        return sides if self.max_side is None else sides.clip(max=self.max_side)
