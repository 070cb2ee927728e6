"""A band: its filter, PSF and depth."""

from dataclasses import dataclass, replace
from typing import Self

from shearscore.errors import InputError, check_range, listed
from shearscore.simulate.fields.colours import FILTERS
from shearscore.simulate.survey import PSF, Survey

LSST_FWHM = dict(zip(FILTERS, (0.92, 0.87, 0.83, 0.80, 0.78, 0.76), strict=True))
LSST_DEPTH = dict(zip(FILTERS, (26.1, 27.4, 27.5, 26.8, 26.1, 24.9), strict=True))
LSST_SKY = dict(zip(FILTERS, (23.0, 22.3, 21.2, 20.5, 19.6, 18.6), strict=True))
"""The seeing in arcsec, a point source's magnitude at 5 sigma after ten years, and the dark sky's
magnitude a square arcsec."""
MAX_PSF_VARIATION, MAX_PSF_CELLS, MAX_SWELLING = 0.3, 100, 0.05


@dataclass(frozen=True)
class Band:
    """The defaults are the reference field's.

    With a ``psf_variation`` v, the PSF's size varies over the image by up to the share v, and each
    component of its ellipticity by up to v / 3. It does so at random among ``psf_cells``
    (cells_y, cells_x), or smoothly if there are none.
    """

    name: str = "i"
    psf: PSF = Survey.psf
    noise_sigma: float = Survey.noise_sigma  # of the sky in one pixel, at a zero point of 30
    psf_variation: float = 0.0
    psf_cells: tuple[int, int] | None = None
    brighter_fatter: float = 0.0  # the share by which a star that just saturates is larger
    psf_colour_slope: float = 0.0  # the share by which the PSF grows, for a magnitude of r - i

    def __post_init__(self) -> None:
        _check_filter(self.name)
        check_range("noise_sigma", self.noise_sigma, 0)
        check_range("psf_variation", self.psf_variation, 0, MAX_PSF_VARIATION)
        check_range("brighter_fatter", self.brighter_fatter, 0, MAX_SWELLING)
        check_range("psf_colour_slope", self.psf_colour_slope, -MAX_SWELLING, MAX_SWELLING)
        for count in self.psf_cells or ():
            check_range("the number of PSF cells along a side", count, 1, MAX_PSF_CELLS)

    @classmethod
    def lsst(
        cls, name: str, psf: PSF = Survey.psf, noise_sigma: float = Survey.noise_sigma
    ) -> Self:
        """A band whose seeing and depth stand to these, of the i band, as LSST's do."""
        _check_filter(name)
        width = LSST_FWHM[name] / LSST_FWHM["i"]
        # A point source's limiting flux goes as noise_sigma x FWHM.
        limit = 10 ** (0.4 * (LSST_DEPTH["i"] - LSST_DEPTH[name]))
        return cls(name, replace(psf, fwhm=psf.fwhm * width), noise_sigma * limit / width)

    @property
    def number(self) -> int:
        """Its place in ``FILTERS``."""
        return FILTERS.index(self.name)


def _check_filter(name: str) -> None:
    if name not in FILTERS:
        raise InputError(f"the band is {name!r}; give one of {listed(FILTERS)}")
