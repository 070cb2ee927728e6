"""Which rows of a catalogue are stars, and the bias that the stars' residuals imply."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.spatial import KDTree

from shearscore.catalog.columns import STAR_COLUMNS, STAR_RESIDUAL_COLUMNS
from shearscore.catalog.doubts import ResponseCheck
from shearscore.observations.observation import Observation
from shearscore.psf.check import PsfCheck, psf_doubts, psf_meta, usual_beta
from shearscore.psf.colour import SAME_STAR
from shearscore.psf.fitted import FittedPsf
from shearscore.psf.pictures import picture_doubts, sample_pictures

WELL_KNOWN = 0.2
"""Beta is the rows' own if their summed response is known to this share, and else the usual one."""


class PsfBudget:
    """``checks`` and ``weights`` have an entry for each image. ``smoothing`` is in arcsec."""

    def __init__(
        self,
        bands: Sequence[Observation],
        checks: Sequence[PsfCheck | None],
        weights: Sequence[float],
        smoothing: float,
    ) -> None:
        self._bands, self._weights, self._usual = bands, weights, usual_beta(smoothing)
        self._checks = [(w, each) for w, each in zip(weights, checks, strict=True) if each]
        self._trees = [KDTree(each.residuals.places) for _, each in self._checks]
        self.response, self._by_psf, self._shapes = ResponseCheck(), 0.0, 0.0

    def add(self, table: Table) -> None:
        self.response.add_rows(table)
        self._by_psf += float(np.nansum(table["de1_dq1"] + table["de2_dq2"])) / 2
        self._shapes += float(np.nansum(table["e1"] ** 2 + table["e2"] ** 2)) / 2

    @property
    def beta(self) -> float:
        """-(sum of de/dq) / (sum of de/dg), per square arcsec."""
        response = self.response
        known = response.total > 0 and response.error < WELL_KNOWN and self._by_psf < 0
        return -self._by_psf / response.total if known else self._usual

    def star_columns(self, position: NDArray) -> dict[str, NDArray]:
        """For rows at these (x, y). A residual is the weighted mean over the bands that have it."""
        is_star, total = np.zeros(len(position), bool), np.zeros(len(position))
        residuals = np.zeros((len(position), len(STAR_RESIDUAL_COLUMNS)))
        for (weight, check), tree in zip(self._checks, self._trees, strict=True):
            distance, star = tree.query(position)
            is_star |= distance < SAME_STAR
            share = weight * (distance < SAME_STAR) * (check.residuals.stars.chance[star] > 0.5)
            residuals += share[:, None] * check.residuals.relative[star]
            total += share
        residuals /= np.where(total > 0, total, 1)[:, None]
        names = (*STAR_COLUMNS, *STAR_RESIDUAL_COLUMNS)
        return dict(zip(names, (is_star, total > 0, *residuals.T), strict=True))

    def meta(self, turn: NDArray | None) -> dict[str, Any]:
        """``turn`` takes (c1, c2) from the pixels' axes to the catalogue's."""
        return psf_meta([each.psf for each in self._bands], self._checks, self.beta, turn)

    def doubts(self) -> list[str]:
        total = self.response.total
        shear_error = math.sqrt(self._shapes) / total if total > 0 else math.inf
        doubts = list(psf_doubts(self._checks, self.beta, shear_error))
        for band, weight in zip(self._bands, self._weights, strict=True):
            if not (band.psf.listed or isinstance(band.psf, FittedPsf)):
                pictures = sample_pictures(band.psf, band.shape, 2)
                doubts += picture_doubts(band.name, pictures, band.pixel_scale, weight * self.beta)
        return doubts
