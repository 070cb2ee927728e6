"""Check each image's astrometry and flux scale against the others', from the sources they share.

Two equal images that lie d apart add d^2 / 4 to every second moment along d, which one pixel of
0.2" makes into c = 0.06. A wrong flux scale changes the PSF of a sum whose weights vary with the
wavenumber. Each image is compared with those before it, and is corrected only on clear evidence.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.spatial import KDTree

from shearscore.calibrate.deconvolve import psf_centre
from shearscore.conventions import MAD_TO_SIGMA, REQUIREMENT
from shearscore.errors import InputError, doubt, note
from shearscore.measure.scales import SEEING_SMOOTHINGS
from shearscore.observations.canvas import Canvas, Placement
from shearscore.observations.inspection import Inspection
from shearscore.observations.observation import Observation
from shearscore.psf.check import usual_beta
from shearscore.psf.compact_sources import LOG_SIZE

MOST_SOURCES, MOST_FLUXES, LEAST_SNR = 400, 50, 15.0
FEWEST, FEWEST_FOR_AFFINE, PLENTY = 5, 12, 20
"""Sources in common: for an offset, for a turn or a stretch, and that cannot all go unmatched."""
SEARCH, LARGE_OFFSET = 60.0, 3.0
"""In FWHM: how far a source's partner is looked for, and the largest offset that is corrected."""
SIGNIFICANT = 4.0
LEAST_SHIFT, LEAST_FLUX_ERROR, LARGE_FLUX_ERROR = 0.03, 0.002, 0.3
"""In pixels; and two natural logarithms of a ratio. Less than the first two does no harm."""
OUTLIER = 3.5


class Marks(NamedTuple):
    """Bright sources, on the canvas."""

    places: NDArray  # (n, 2)
    variance: NDArray  # of each coordinate
    is_star: NDArray
    image: NDArray  # the number of the image that shows it

    def take(self, which: NDArray) -> "Marks":
        return Marks(*(each[which] for each in self))


def registered(
    canvas: Canvas, inspections: Sequence[Inspection], bands: Sequence[int], fwhm: float
) -> Canvas:
    """With its placements corrected. ``bands`` numbers each image's band, and ``fwhm`` is the
    widest PSF's, in arcsec."""
    images, placements = [each.observation for each in inspections], list(canvas.placements)
    width, known = fwhm / canvas.pixel_scale, list[Marks]()
    for number, (image, inspection) in enumerate(zip(images, inspections, strict=True)):
        if (marks := _marks(inspection, placements[number], number)) is None:
            continue
        overlapping = [
            each for each in known if placements[number].covers(each.places[:MOST_SOURCES]).any()
        ]
        if overlapping:
            others = Marks(*map(np.concatenate, zip(*overlapping, strict=True)))
            others = others.take(placements[number].covers(others.places))
            shared = np.any([placements[e.image[0]].covers(marks.places) for e in overlapping], 0)
            ours, theirs = _pairs(marks.places, others.places, width)
            if len(ours) >= FEWEST:
                pairs = marks.take(ours), others.take(theirs)
                matrix, offset = _astrometry(image, *pairs, canvas.pixel_scale, width)
                placements[number] = placements[number].moved(matrix, offset)
                marks = marks._replace(places=marks.places @ matrix.T + offset)
                in_band = pairs[1].take(np.take(bands, pairs[1].image) == bands[number])
                gain = _gain(images, placements, number, in_band, width)
                placements[number] = replace(placements[number], gain=gain)
                # A source stays with the first image of each band that shows it.
                seen = ours[np.take(bands, others.image[theirs]) == bands[number]]
                marks = marks.take(np.setdiff1d(np.arange(len(marks.places)), seen))
            else:
                other, count = others.image[0], min(int(shared.sum()), len(others.places))
                _unmatched(image.name, images[other].name, count, bands[other] == bands[number])
        if len(marks.places):
            known.append(marks)
    return replace(canvas, placements=tuple(placements))


def _marks(inspection: Inspection, placement: Placement, number: int) -> Marks | None:
    """The brightest come first. None if the image's stars are switched off."""
    if (sources := inspection.sources) is None:
        return None
    order = np.argsort(-sources.snr, kind="stable")[:MOST_SOURCES]
    sources = sources.take(order[sources.snr[order] > LEAST_SNR])
    pixels, is_star = np.column_stack([sources.x, sources.y]), np.zeros(len(sources.x), bool)
    if inspection.check and len(pixels):
        stars = inspection.check.residuals.stars
        sound = np.column_stack(stars.sources[:2])[stars.chance > 0.5]
        is_star = KDTree(sound).query(pixels)[0] < 0.5
    area = np.abs(np.linalg.det(placement.jacobian(pixels)))
    variance = 2 * area * (np.exp(sources.moments[:, LOG_SIZE]) / sources.snr) ** 2
    return Marks(placement.to_canvas(pixels), variance, is_star, np.full(len(pixels), number))


def _pairs(ours: NDArray, theirs: NDArray, width: float) -> tuple[NDArray, NDArray]:
    """The rows of the pairs that share the most common offset, to within the PSF's ``width``."""
    near = KDTree(ours).sparse_distance_matrix(
        KDTree(theirs), SEARCH * width, output_type="ndarray"
    )
    i, j, distance = near["i"], near["j"], near["v"]
    offsets = theirs[j] - ours[i]
    if len(offsets) < FEWEST:
        return i[:0], j[:0]
    counts = KDTree(offsets).query_ball_point(offsets, width / 2, return_length=True)
    # Unrelated offsets spread over about the disc of their rms.
    by_chance = len(offsets) * (width / 2) ** 2 / max(np.mean(distance**2), (4 * width) ** 2)
    if counts.max() < FEWEST + by_chance + FEWEST * math.sqrt(by_chance):
        return i[:0], j[:0]
    # Sources on a grid match equally well at many offsets, of which the least is meant.
    best = np.argmin(np.where(counts >= 0.6 * counts.max(), distance, np.inf))
    alike = np.hypot(*(offsets - offsets[best]).T) < width
    # A turn spreads the offsets, so the pairs are found again under the map that these give.
    design = np.column_stack([ours - ours[i[alike]].mean(0), np.ones(len(ours))])
    if np.count_nonzero(alike) >= FEWEST_FOR_AFFINE:
        shift = design @ np.linalg.lstsq(design[i[alike]], offsets[alike], rcond=1e-6)[0]
        alike = np.hypot(*(offsets - shift[i]).T) < width
    return i[alike], j[alike]


def _astrometry(
    image: Observation, ours: Marks, theirs: Marks, scale: float, width: float
) -> tuple[NDArray, NDArray]:
    """The matrix and the offset that take the image's places to the others'."""
    middle, offsets = ours.places.mean(0), theirs.places - ours.places
    variance, matrix, offset = ours.variance + theirs.variance, np.eye(2), np.zeros(2)
    design = np.column_stack([np.ones(len(offsets)), ours.places - middle])
    solution, covariance = _robust_fit(design[:, :1], offsets, variance)
    shift = np.hypot(*solution[0])
    if shift > max(SIGNIFICANT * math.sqrt(covariance[0, 0]), LEAST_SHIFT):
        offset = solution[0]
    left = offsets - solution[0]
    if len(offsets) >= FEWEST_FOR_AFFINE:
        solution, covariance = _robust_fit(design, offsets, variance)
        slopes, uneven = solution[1:], (design[:, 1:] @ solution[1:]).std()
        chi_squared = np.sum(slopes * (np.linalg.pinv(covariance[1:, 1:]) @ slopes))
        if chi_squared > 2 * SIGNIFICANT**2 and uneven > LEAST_SHIFT:
            matrix, offset = np.eye(2) + slopes.T, solution[0] - middle @ slopes
            left = offsets - design @ solution
    moves = np.hypot(*(ours.places @ (matrix - np.eye(2)).T + offset).T)
    if moves.max() > LARGE_OFFSET * max(width, 4):
        raise InputError(
            f'the sources of {image.name} lie up to {moves.max() * scale:.3g}" from those of the '
            "other images, which is too far to be a small error; correct its WCS, or give it one"
        )
    if moves.any():
        size = f"{moves.max():.2f}" if np.ptp(moves) < 0.005 else f"up to {moves.max():.2f}"
        note(
            f"{len(moves)} sources show that {image.name} lies {size} pixels off the other images, "
            "and it is moved onto them"
        )
    stars = ours.is_star & theirs.is_star
    _check_scatter(image.name, left[stars] * scale, variance[stars] * scale**2, width * scale)
    return matrix, offset


def _check_scatter(name: str, left: NDArray, variance: NDArray, fwhm: float) -> None:
    """Of the stars, in arcsec. Offsets that differ from place to place widen the sum's PSF, by a t
    of a quarter to a half of their variance, and no image's own PSF shows that."""
    if len(left) < FEWEST_FOR_AFFINE:
        return
    measured = (MAD_TO_SIGMA * np.median(np.abs(left))) ** 2
    surely = measured * math.exp(-SIGNIFICANT * 1.65 / math.sqrt(len(left)))
    to_m, noise = 0.75 * usual_beta(fwhm / SEEING_SMOOTHINGS), np.median(variance)
    if to_m * (surely - noise) > REQUIREMENT:
        doubt(
            f'the stars of {name} scatter by {math.sqrt(measured - noise):.2g}" about their places '
            f"in the other images, which gives m of about {-to_m * (measured - noise):.1g}; give "
            "it a WCS that follows its distortion"
        )


def _robust_fit(design: NDArray, values: NDArray, variance: NDArray) -> tuple[NDArray, NDArray]:
    """Least squares for each column of ``values``, less outliers and with a floor on the variance.
    Gives the coefficients, and their covariance."""
    left = values - np.median(values, 0)
    for _ in range(4):
        scatter = (MAD_TO_SIGMA * np.median(np.abs(left))) ** 2
        total = variance + max(scatter - np.median(variance), 0.1 * scatter, 1e-10)
        weight = (np.square(left).mean(1) < OUTLIER**2 * total) / total
        covariance = np.linalg.pinv(design.T * weight @ design)
        solution = covariance @ (design.T * weight @ values)
        left = values - design @ solution
    freedom = max(np.count_nonzero(weight) - design.shape[1], 1)
    # The errors follow the scatter, and are widened as Student's are for a few sources.
    factor = max(weight @ np.square(left).mean(1) / freedom, 1) * (1 + 8 / freedom)
    return solution, covariance * factor


def _gain(
    images: Sequence[Observation],
    placements: Sequence[Placement],
    number: int,
    marks: Marks,
    width: float,
) -> float:
    """The factor on one image that gives it the fluxes of the ``marks``, in their own images."""
    marks = marks.take(np.argsort(marks.variance)[:MOST_FLUXES])
    ours = _fluxes(images[number], placements[number], marks.places, width)
    theirs = np.zeros(len(ours))
    for other in np.unique(marks.image):
        its = marks.image == other
        theirs[its] = _fluxes(images[other], placements[other], marks.places[its], width)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.log(theirs / ours)
    if (known := np.isfinite(ratios)).sum() < FEWEST:
        return 1.0
    variance = 2 * marks.variance[known] / width**2
    solution, covariance = _robust_fit(np.ones((known.sum(), 1)), ratios[known, None], variance)
    excess, name = -solution.item(), images[number].name
    if abs(excess) < max(SIGNIFICANT * math.sqrt(covariance.item()), LEAST_FLUX_ERROR):
        return 1.0
    words = (
        f"{known.sum()} sources are {math.exp(excess):.4g} times as bright in {name} as in the "
        "other exposures, and it is scaled to match"
    )
    if abs(excess) > LARGE_FLUX_ERROR:
        doubt(
            f"{words}; so large a factor may mean another band, whose galaxies differ and which "
            "would bias the shear by per cents, so check its zero point and its band"
        )
    else:
        note(words)
    return math.exp(-excess)


def _fluxes(image: Observation, placement: Placement, places: NDArray, width: float) -> NDArray:
    """Deconvolved, under the weight k^2 exp(-k^2 w^2 / 2) on the sky, with w = 0.65 ``width``. Any
    source has the same in every exposure, and a level sky has none. NaN where a pixel is bad."""
    fluxes, pixels = np.full(len(places), np.nan), placement.to_pixels(places)
    kernels: dict[bytes, NDArray] = {}
    for i, (pixel, jacobian) in enumerate(zip(pixels, placement.jacobian(pixels), strict=True)):
        to_sky = (0.65 * width * np.linalg.inv(jacobian).T).round(4)
        half = math.ceil(6 * np.linalg.norm(to_sky, 2))
        x, y = corner = np.rint(pixel).astype(int) - half
        if placement.depth(*pixel) < half + 1:
            continue
        patch = image.read(slice(y, y + 2 * half), slice(x, x + 2 * half))
        if patch.bad.any() or not np.isfinite(psf := image.psf.at(*pixel)).all():
            continue
        k = 2 * np.pi * fft.fftfreq(2 * half)
        if (key := to_sky.tobytes() + psf.tobytes()) not in kernels:
            kernels[key] = _flux_kernel(psf, to_sky, k)
        in_x, in_y = np.exp(1j * np.outer(pixel - corner, k))
        total = (in_y @ (fft.fft2(patch.pixels) * kernels[key]) @ in_x).real / len(k) ** 2
        fluxes[i] = placement.gain * total / abs(np.linalg.det(jacobian))
    return fluxes


def _flux_kernel(psf: NDArray, to_sky: NDArray, k: NDArray) -> NDArray:
    """That weight over the PSF's transform, on the square of wavenumbers ``k``."""
    in_y, in_x = (
        np.exp(-1j * np.outer(k, np.arange(n) - middle))
        for n, middle in zip(psf.shape, psf_centre(psf), strict=True)
    )
    transfer = in_y @ psf @ in_x.T / psf.sum()
    k2 = np.square(np.tensordot(to_sky, np.meshgrid(k, k), 1)).sum(0)
    return k2 * np.exp(-k2 / 2) * transfer.conj() / (np.abs(transfer) ** 2 + 1e-8)


def _unmatched(name: str, other: str, count: int, in_one_band: bool) -> None:
    if count < PLENTY:
        note(f"{name} shares too few bright sources with the other images to check its astrometry")
        return
    words = f"{name} and {other} overlap, and none of {count} bright sources there is in both"
    remedy = "check their WCS, or detect in each by itself"
    if in_one_band:
        raise InputError(f"{words}; {remedy}")
    doubt(f"{words}, so they may lie far off each other, which would ruin the shear; {remedy}")
