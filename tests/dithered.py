"""One patch of sky, drawn by GalSim through any WCS."""

from dataclasses import dataclass, replace

import galsim
import numpy as np
from astropy.coordinates import SkyCoord
from scipy.spatial import KDTree

import shearscore

CENTRE = galsim.CelestialCoord(40 * galsim.degrees, -30 * galsim.degrees)


def galaxies(across=5, spacing=9.0, flux=3000.0, size=1.0, seed=0, shear=0j):
    """Each with its place, in arcsec to the west and to the north."""
    rng, found = np.random.default_rng(seed), []
    for place in (np.indices((across, across)).reshape(2, -1).T - (across - 1) / 2) * spacing:
        disc = galsim.Exponential(half_light_radius=size * rng.uniform(0.25, 0.5))
        disc = disc.shear(g=rng.uniform(0, 0.4), beta=rng.uniform(0, 180) * galsim.degrees)
        disc = disc.withFlux(flux * rng.uniform(0.5, 1.5)).shear(g1=shear.real, g2=shear.imag)
        found.append((disc, place + rng.uniform(-0.2, 0.2, 2) * spacing))
    return found


def moffat(fwhm, **shear):
    return galsim.Moffat(3.5, fwhm=fwhm).shear(galsim.Shear(**shear))


@dataclass(frozen=True)
class Pointing:
    psf: galsim.GSObject = moffat(0.8)  # noqa: RUF009
    scale: float = 0.2
    degrees: float = 0.0
    shear: complex = 0j
    flipped: bool = False
    centre: tuple[float, float] = (0.0, 0.0)  # on the sky, in arcsec
    shape: tuple[int, int] = (280, 280)
    noise: float = 0.0
    band: str | None = "i"

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def affine(self):
        turn = np.radians(self.degrees)
        matrix = self.scale * np.array(
            [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
        )
        matrix = (
            matrix @ galsim.Shear(self.shear + 0j).getMatrix() @ np.diag([(-1) ** self.flipped, 1])
        )
        middle = galsim.PositionD(*(np.array(self.shape[::-1]) + 1) / 2)
        return galsim.AffineTransform(*matrix.ravel(), middle, galsim.PositionD(*self.centre))

    @property
    def wcs(self):
        origin = self.affine.toImage(galsim.PositionD(0, 0))
        return galsim.TanWCS(self.affine.local().withOrigin(origin), CENTRE)

    def pixels(self, sources, seed=0):
        image, affine = galsim.ImageF(*self.shape[::-1]), self.affine
        for profile, place in sources:
            stamp = galsim.Convolve(profile, self.psf).drawImage(
                nx=56, ny=56, wcs=affine.local(), center=affine.toImage(galsim.PositionD(*place))
            )
            if (both := stamp.bounds & image.bounds).isDefined():
                image[both] += stamp[both]
        return image.array + np.random.default_rng(seed).normal(0, self.noise, self.shape)

    def observation(self, pixels, **options):
        picture = self.psf.drawImage(nx=57, ny=57, wcs=self.affine.local()).array
        options = {"wcs": self.wcs, "noise_sigma": self.noise, "band": self.band} | options
        return shearscore.Observation(pixels, picture, **options)

    def observe(self, sources, seed=0, **options):
        return self.observation(self.pixels(sources, seed), **options)


def places_of(catalog):
    """To the west and to the north, in arcsec."""
    world = SkyCoord(catalog["ra"], catalog["dec"], unit="deg")
    west, north = CENTRE.project_rad(world.ra.rad, world.dec.rad)
    return np.degrees(np.column_stack([west, north])) * 3600


def rows_at(catalog, sources):
    """The row of each source, which must have one."""
    distance, rows = KDTree(places_of(catalog)).query([place for _, place in sources])
    assert distance.max() < 0.2
    return catalog[rows]
