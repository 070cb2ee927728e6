"""What a PSF's picture shows of its own faults: wings that are cut off, noise and aliases."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from shearscore.calibrate.taper import SMOOTHING_PIXELS
from shearscore.conventions import MAD_TO_SIGMA
from shearscore.psf.aliasing import aliased_size
from shearscore.psf.check import LIMITS, REFIT, TO_BIAS, usual_beta
from shearscore.psf.compact_sources import FWHM_PER_SIGMA, LOG_SIZE, moments_of_pictures
from shearscore.psf.forms import Psf
from shearscore.psf.profile import FourierSquare
from shearscore.psf.residuals import MomentFit

SAMPLES = 3
"""Along each axis of an image."""
WING_INDEX = (3.0, 8.0)
"""The range of the power of the radius as which wings are taken to go on falling."""
WINGS_FACTOR = 4.0
"""Missing wings bias galaxies 2 to 7 times as much as their share of the second moments says."""
CUT_TOLERANCE, TOLERANCE = 1.5, 2.5
"""On the requirements, for a cut or aliases and for noise, since these estimates are rough."""
DRAWS = 16
ROUNDING = 1e-6
"""Of a picture's peak. Less noise than this gives no bias that could matter."""
WIDEST_GALAXIES = 0.45
"""In arcsec: the smoothing past which beta falls no further."""


def sample_pictures(psf: Psf, shape: tuple[int, ...], count: int = SAMPLES) -> list[NDArray]:
    """At ``count`` x ``count`` places that cover the image evenly, where it is not missing."""
    y, x = ((np.arange(count) + 0.5) * side / count - 0.5 for side in shape)
    places = list(itertools.product(x, y))[: 1 if psf.constant else None]
    return [each for each in itertools.starmap(psf.at, places) if np.isfinite(each).all()]


def picture_doubts(
    name: str, pictures: Sequence[NDArray], pixel_scale: float, beta: float
) -> Iterator[str]:
    """``beta`` is that of ``check``. The median over the ``pictures`` counts."""
    pictures = [
        each / each.sum() for each in pictures if np.isfinite(each).all() and each.sum() > 0
    ]
    if not pictures:
        return
    errors = np.median([_errors(each) for each in pictures], 0) * pixel_scale**2
    (cut_m, *_), (noise_m, *noise_c) = beta * TO_BIAS * errors
    if (cut_m := WINGS_FACTOR * abs(cut_m)) > CUT_TOLERANCE * LIMITS[0]:
        yield (
            f"the PSF of {name} is cut off at {min(pictures[0].shape)} pixels, where its wings are "
            f"still bright, which gives |m| of roughly {cut_m:.1g}; give a larger picture, or "
            f"{REFIT}"
        )
    aliased = aliasing_bias(pictures[len(pictures) // 2], pixel_scale, beta)
    if aliased > CUT_TOLERANCE * LIMITS[0]:
        yield (
            f"the PSF of {name} is undersampled, so that its picture has the wrong size, which "
            f"gives |m| of roughly {aliased:.1g}; give it on finer pixels, or centred a "
            f"quarter of a pixel off along both axes, or {REFIT}"
        )
    if abs(noise_m) > TOLERANCE * LIMITS[0] or np.abs(noise_c).max() > TOLERANCE * LIMITS[1]:
        yield (
            f"the PSF of {name} is noisy, which gives |m| of roughly {abs(noise_m):.1g} and |c| of "
            f"{np.abs(noise_c).max():.1g}; give a smooth model, or {REFIT}"
        )


def aliasing_bias(picture: NDArray, pixel_scale: float, beta: float) -> float:
    """|m|. A wider smoothing than the pixels need leaves the galaxies as small as they were."""
    smoothing = min(SMOOTHING_PIXELS * pixel_scale, WIDEST_GALAXIES)
    beta = max(beta, usual_beta(smoothing))
    return 2 * beta * aliased_size(picture, SMOOTHING_PIXELS) * pixel_scale**2


def _errors(picture: NDArray) -> NDArray:
    """The t, q1 and q2 of ``residuals``, in square pixels: from the cut, and the rms from noise."""
    sigma = float(np.exp(moments_of_pictures([picture])[0, LOG_SIZE]))
    square = FourierSquare.for_fwhm(FWHM_PER_SIGMA * sigma)
    fit, transfer = MomentFit(square, sigma), square.transfer(picture).ravel()

    def against(other: NDArray) -> NDArray:
        return fit.errors(square.transfer(other).ravel() - transfer, transfer)

    noise = _noise(picture, sigma)
    cut = against(_with_wings(picture, noise))
    if noise < ROUNDING * picture.max():
        return np.array([cut, np.zeros_like(cut)])
    draws = np.random.default_rng(0).normal(0, noise, (DRAWS, *picture.shape))
    return np.array([cut, np.sqrt(np.mean([against(picture + each) ** 2 for each in draws], 0))])


def _radii(picture: NDArray, spare: int = 0) -> NDArray:
    y, x = np.indices([n + 2 * spare for n in picture.shape]) - spare
    row, column = np.unravel_index(picture.argmax(), picture.shape)
    return np.hypot(x - column, y - row)


def _noise(picture: NDArray, sigma: float) -> float:
    """Of a pixel, from fourth differences along both axes, which leave nothing of smooth wings."""
    if min(picture.shape) < 12:
        return 0.0
    rough = np.diff(np.diff(picture, 4, 0), 4, 1) / 70
    outer = (_radii(picture) > 2.5 * sigma) & (picture != 0)
    rough = rough[outer[2:-2, 2:-2]]
    return float(MAD_TO_SIGMA * np.median(np.abs(rough))) if len(rough) > 20 else 0.0


def _with_wings(picture: NDArray, noise: float) -> NDArray:
    """Continued past its edge as a power of the radius, if it plainly has light there."""
    radius, spare = _radii(picture), max(picture.shape)
    edge = np.pad(np.zeros(np.subtract(picture.shape, 2), bool), 1, constant_values=True)
    reach = radius[edge].min()
    outer, inner = (np.abs(radius - each * reach) < 0.75 for each in (0.95, 0.7))
    if reach < 3 or picture[edge].mean() <= 4 * noise / np.sqrt(edge.sum()):
        return picture
    low, high = picture[outer].mean(), picture[inner].mean()
    if not 0 < low < high:
        return picture
    index = np.log(high / low) / np.log(radius[outer].mean() / radius[inner].mean())
    wings = _radii(picture, spare).clip(1) / radius[outer].mean()
    wings = low * wings ** -np.clip(index, *WING_INDEX)
    wings[spare:-spare, spare:-spare] = picture
    return wings
