"""From a catalogue to xi+ and xi- for each pair of bins, with their covariance and their checks."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.columns import MANIFEST_ROW_COLUMN, meta_value
from shearscore.catalog.coordinates import PixelColumns, SkyColumns
from shearscore.errors import InputError, check_range, doubt, note
from shearscore.infer.export import Export
from shearscore.infer.selection import Chosen
from shearscore.infer.two_point.b_modes import BModes
from shearscore.infer.two_point.pairs import (
    PairSums,
    Separations,
    bin_pairs,
    jackknife_covariance,
    jackknife_error,
    sum_pairs,
)
from shearscore.infer.two_point.patches import Geometry, Patches, RowsByPatch
from shearscore.infer.two_point.psf_share import PsfShare, PsfTerm
from shearscore.progress import progress_bar

MAX_BINS = 12
USUAL_PATCHES, FEWEST_PATCHES, MOST_PATCHES = 50, 8, 5000
ROWS_PER_PATCH = (40, 500_000)
"""By default, patches are fewer or more to keep between these. The second bounds the memory."""
USUAL_SEPARATIONS = Separations(1.0, 250.0, 8)
FEWEST_PAIRS = 10


@dataclass(frozen=True)
class Correlations:
    """Arrays are (pairs of bins, bins of separation), and angles are in arcmin."""

    pairs: list[tuple[int, int]]
    edges: NDArray  # (2, bins of separation)
    theta: NDArray  # the pairs' weighted mean separation
    counts: NDArray  # of the pairs
    xi: NDArray  # (2, ...): xi+ and xi-
    covariance: NDArray  # of the flattened ``xi``
    patches: int
    b_modes: BModes
    mean_xi_plus: tuple[float, float]  # with its error: over all bins, by inverse variance
    psf_terms: list[PsfTerm]
    doubts: list[str]

    @property
    def errors(self) -> NDArray:
        return np.sqrt(self.covariance.diagonal()).reshape(self.xi.shape)


def correlate(
    chosen: Chosen,
    positions: SkyColumns | PixelColumns,
    folder: Path,
    separations: Separations | None = None,
    patch_count: int | None = None,
    flip_g2: bool = False,
    pixel_scale: float | None = None,
    show_progress: bool = False,
) -> Correlations:
    """The rows wait in ``folder``, at 48 bytes each."""
    if (bins := len(chosen.bin_names)) > MAX_BINS:
        raise InputError(f"{bins} bins would give too long a data vector; give up to {MAX_BINS}")
    if patch_count is not None:
        check_range("the number of patches", patch_count, FEWEST_PATCHES, MOST_PATCHES)
    geometry, export = _geometry(chosen, positions, pixel_scale), Export(chosen, positions, flip_g2)
    patches = _patches(geometry, export, patch_count)
    separations = separations or _separations_to_suit(geometry.points(export.sample_of_places))
    with RowsByPatch(patches, bins, folder) as rows:
        for whole, *by_bin in export.chunks():
            for number, table in enumerate(by_bin or [whole]):
                columns = np.array([table[name] for name in export.names], float)
                rows.add(number, columns[:, table["w"] > 0])
        with progress_bar("correlate", len(patches), 0, "patches", show_progress) as bar:
            sums = sum_pairs(rows, separations, bar.update)

    kept = _filled_bins(sums.summed(3), separations)
    sums, steps = PairSums(*(each[:, :, kept] for each in sums)), separations.steps_per_bin
    step_edges = separations.step_edges[kept.start * steps : kept.stop * steps + 1]
    edges, b_modes = step_edges[::steps], BModes.of(sums.summed(1), step_edges)
    by_pair, together = sums.summed(3), sums.summed((1, 3))
    xi = np.stack([by_pair.plus, by_pair.minus], 1) / by_pair.response[:, None]
    if xi[0].size > len(patches) - 3:
        note(
            f"the covariance of {xi[0].size} values comes from {len(patches)} patches, so only a "
            "part of it can be inverted; to fit them all, give several times as many --patches"
        )

    xi_plus = together.plus / together.response
    weights = 1 / jackknife_covariance(xi_plus).diagonal().clip(1e-40)
    weights /= weights.sum()
    mean = float(xi_plus[0] @ weights), jackknife_error(xi_plus @ weights)
    share = PsfShare(chosen, positions, -1 if flip_g2 else 1, patches)
    psf_terms = share.terms(Separations(edges[0], edges[-1], len(weights)), weights, folder)
    doubt(*(doubts := b_modes.doubts() + [text for t in psf_terms for text in t.doubts(*mean)]))
    return Correlations(
        pairs=bin_pairs(bins),
        edges=np.array([edges[:-1], edges[1:]]),
        theta=by_pair.separation[0] / by_pair.weight[0],
        counts=by_pair.npairs[0],
        xi=xi[0],
        covariance=jackknife_covariance(xi.reshape(len(xi), -1)),
        patches=len(patches),
        b_modes=b_modes,
        mean_xi_plus=mean,
        psf_terms=psf_terms,
        doubts=export.doubts + doubts,
    )


def _geometry(
    chosen: Chosen, positions: SkyColumns | PixelColumns, pixel_scale: float | None
) -> Geometry:
    if isinstance(positions, SkyColumns):
        return Geometry(None)
    head, both = chosen.catalog.head(), " and ".join(positions.names)
    if MANIFEST_ROW_COLUMN in head.colnames:
        images = (np.unique(chunk[MANIFEST_ROW_COLUMN]) for chunk in chosen.catalog.chunks())
        if len({*itertools.chain.from_iterable(images)}) > 1:
            raise InputError(
                f"{both} count from the corner of each of the survey's images, and give no "
                "separations between those; measure with a WCS, in the frame of the sky"
            )
    stated = positions.arcsec or meta_value(head.meta, "pixel_scale")
    if (arcsec := stated if pixel_scale is None else pixel_scale) is None:
        raise InputError(
            f"the catalogue does not state the unit of {both}; give --pixel-scale, in arcsec"
        )
    return Geometry(check_range("the pixel scale (arcsec)", arcsec, 0, above=True) / 60)


def _patches(geometry: Geometry, export: Export, count: int | None) -> Patches:
    fewest, most = (export.row_count // each for each in ROWS_PER_PATCH[::-1])
    usual = min(max(min(USUAL_PATCHES, most), fewest, FEWEST_PATCHES), MOST_PATCHES)
    patches = Patches(geometry, export.sample_of_places, count or usual)
    if len(patches) < FEWEST_PATCHES:
        raise InputError(
            f"the rows lie at too few places for {FEWEST_PATCHES} patches; give a larger catalogue"
        )
    return patches


def _separations_to_suit(points: NDArray) -> Separations:
    """Up to a third of the survey's width, and over at least a factor of 10."""
    width = np.sqrt(6 * points.var(0).sum())  # the side, if it is a square
    most = float(f"{min(USUAL_SEPARATIONS.most, width / 3):.2g}")
    return Separations(min(USUAL_SEPARATIONS.least, most / 10), most, USUAL_SEPARATIONS.count)


def _filled_bins(sums: PairSums, separations: Separations) -> slice:
    """The longest run of bins of separation in which every pair of bins can be measured."""
    filled = ((sums.npairs[0] >= FEWEST_PAIRS) & (sums.response > 0).all(0)).all(0)
    starts, stops = np.flatnonzero(np.diff(np.r_[0, filled, 0])).reshape(-1, 2).T
    edges = separations.step_edges[:: separations.steps_per_bin]
    if not len(starts):
        raise InputError(
            f"from {edges[0]:g} to {edges[-1]:g} arcmin, some bin has too few pairs at every "
            "separation; check --theta against the survey's size, or give fewer bins"
        )
    longest = (stops - starts).argmax()
    start, stop = int(starts[longest]), int(stops[longest])
    if stop - start < separations.count:
        note(
            f"only the separations from {edges[start]:.3g} to {edges[stop]:.3g} arcmin are kept, "
            "since beyond those a bin has too few pairs"
        )
    return slice(start, stop)
