"""Find what one exposure shows and the others do not: a ghost, an asteroid, a flare, a cosmic ray.

Deconvolved, all exposures show the same sky. So their differences hold only noise, and the search
has no response to shear. With S_j each one's smoothed image, w_j its inverse variance, and S and w
the weighted mean and the sum,

    z_j = (S_j - S) / sqrt(1 / w_j - 1 / w)

is in units of the noise. A defect gives the largest |z| to the exposure that has it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from shearscore.detect.sky_transform import SkyTransform

STEP = 2
"""Pixels between the places that are compared."""
SIGNIFICANT, WINGS = 6.5, 3.0
"""In sigma: a defect's peak, and the level out to which it is masked."""
TOLERANCE = 0.15
"""Errors of the PSF, the astrometry and the flux scale may change a source by this share."""
REACH = 5
"""Of a source's errors, in those places, from side to side."""
BACKGROUND = 3.0
"""Light that is this many times wider than the shapelet scale is left out, as skies differ."""
CLEAR = 12.0
"""In smoothing widths: an exposure is compared only this far from its edges and holes."""


class Glimpse(NamedTuple):
    """One exposure's S, and its w at each place."""

    image: NDArray
    weight: NDArray


def glimpse(
    transform: SkyTransform, weighted: Tensor, precision: Tensor, weight: NDArray | float
) -> Glimpse:
    """From an exposure's ``Spectra``, and its weight on the frame."""
    kernel = _kernel(transform)
    image = transform.image(kernel * weighted / precision, STEP).real.numpy().copy()
    variance = (kernel**2 / precision).sum().item() / transform.geometry.size**2
    sound = np.broadcast_to(weight, (transform.geometry.size,) * 2)[::STEP, ::STEP]
    # The kernel carries the light that an exposure lacks this far, also from the frame's edge.
    reach = CLEAR * transform.geometry.smoothing / transform.geometry.pixel_scale / STEP
    clear = ndimage.minimum_filter(sound > 0.1, 2 * round(reach) + 1, mode="constant")
    return Glimpse(image, sound * clear / np.float32(variance))


@lru_cache(maxsize=1)
def _kernel(transform: SkyTransform) -> Tensor:
    """The smoothing to the shapelet scale, less that to the ``BACKGROUND``."""
    exponent = -(transform.geometry.smoothing**2) * transform.k_squared
    return (exponent.exp() - (BACKGROUND**2 * exponent).exp()) * (transform.gaussian > 0)


def find_transients(glimpses: dict[int, Glimpse]) -> dict[int, NDArray]:
    """The pixels of the frame to leave out, for each exposure that has any."""
    total = sum(each.weight for each in glimpses.values()) + np.float32(1e-30)
    mean = sum(each.weight * each.image for each in glimpses.values()) / total

    def excess(own: Glimpse) -> tuple[NDArray, NDArray, NDArray]:
        """|z|, the difference from the others' mean, and that mean."""
        others = (total - own.weight).clip(1e-6 * total)
        difference = (own.image - mean) * total / others
        z = np.abs(difference) * np.sqrt(own.weight * others / total)
        return z * (others > 1e-3 * total), difference, own.image - difference

    worst, blamed = np.zeros_like(mean), np.full(np.shape(mean), -1)
    for number, own in glimpses.items():
        z, difference, of_others = excess(own)
        if z.max() > SIGNIFICANT:
            z *= np.abs(difference) > TOLERANCE * ndimage.maximum_filter(np.abs(of_others), REACH)
            # Of two exposures, which have the same |z|, it is the one that shows more.
            z *= 1 + 0.01 * (np.abs(own.image) > np.abs(of_others))
            blamed[z > worst], worst = number, np.maximum(worst, z)
    if worst.max() <= SIGNIFICANT:
        return {}
    # The kernel gives a defect a ring of the other sign, so its peak decides for all around it.
    regions, count = ndimage.label(ndimage.maximum_filter(worst > WINGS, REACH))
    peaks = tuple(np.transpose(ndimage.maximum_position(worst, regions, range(1, count + 1))))
    culprits, found = np.where(worst[peaks] > SIGNIFICANT, blamed[peaks], -1), {}
    for number in {*culprits.tolist()} - {-1}:
        difference = excess(glimpses[number])[1]
        signs = np.append(0, (culprits == number) * np.sign(difference[peaks]))
        where = (worst > WINGS) & (signs[regions] * difference > 0)
        found[number] = where.repeat(STEP, 0).repeat(STEP, 1)
    return found


def count_places(where: NDArray) -> int:
    """Of those that ``find_transients`` has marked."""
    return ndimage.label(ndimage.maximum_filter(where[::STEP, ::STEP], REACH))[1]
