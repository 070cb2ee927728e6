"""The level and the correlation of pixel noise: from stamps' edges, an image or a power spectrum.

A *correlation* is (ly, lx), with odd sides and 1 at its centre.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal, stats
from torch import Tensor

from shearscore.errors import InputError, doubt, note
from shearscore.images.sample import LAG
from shearscore.images.stamps import numeric

EDGE = 6
"""A stamp's edge is this many pixels deep."""
MEDIAN_SQUARE = stats.chi2.median(1)
CLIP = 4.0
"""In sigma. Hot pixels are clipped, and only 0.2% of the variance goes with them."""
CROWDED = 1.5
"""A side with this times the median side's variance holds a neighbour, and is left out."""
MAX_LAG, TILE = 16, 1024
MAX_PIXELS = 2**24
"""No more of a noise image is read. So many give the power to 0.3%."""


def edge_sigma(images: Tensor, correlation: Tensor | None = None) -> Tensor:
    """The noise per pixel, from each stamp's own edge: (n,)."""
    steps = (each[..., LAG:] - each[..., :-LAG] for each in _sides(images))
    variances = torch.stack([_clipped(each) for each in steps], 1)
    clear = variances <= CROWDED * variances.quantile(0.5, 1, keepdim=True)
    variance = (variances * clear).sum(1) / clear.sum(1)
    return (variance / (2 * (1 - at_lag(correlation, LAG)))).sqrt()


def _sides(images: Tensor) -> tuple[Tensor, ...]:
    """Two along x and then two along y, each (n, depth, length)."""
    depth = min(EDGE, min(images.shape[1:]) // 4)
    return images[:, :depth], images[:, -depth:], images.mT[:, :depth], images.mT[:, -depth:]


def _clipped(differences: Tensor) -> Tensor:
    """The variance of each stamp's, without outliers."""
    squares = differences.flatten(1).square_()
    rough = squares[:, ::4].median(1, keepdim=True).values / MEDIAN_SQUARE
    kept = squares <= CLIP**2 * rough
    return (squares * kept).sum(1) / kept.sum(1)


def at_lag(correlation: Tensor | None, lag: int) -> float:
    """The mean of the correlation along x and along y."""
    if correlation is None:
        return 0.0
    padded = torch.nn.functional.pad(correlation, (lag,) * 4)
    y, x = (side // 2 for side in padded.shape)
    return (padded[y, x + lag] + padded[y + lag, x]).item() / 2


def check_against_edges(images: Tensor, sigma: Tensor | None, correlation: Tensor | None) -> None:
    """Warn if a sample of stamps does not have the noise that it is said to have.

    In a crowded field, neighbours cover the edges. A third difference along an edge removes their
    light, which is smooth, and leaves the noise's correlation across the edge as it was.
    """
    far = edge_sigma(images, correlation)
    usable = far.isfinite() & (far > 1e-3 * images.flatten(1).amax(1))
    if not usable.any():
        return
    tolerance = 0.03 + 8 / math.sqrt(usable.sum() * EDGE * sum(images.shape[1:]))
    along, across = (_differenced(images[usable], correlation, order) for order in (0, 1))
    ratio = (across / along).mean(0).nanmedian().item()
    if abs(ratio - 1) > tolerance and (sigma is None or sigma.any()):
        assumed = at_lag(correlation, 1)
        doubt(
            f"on the stamps' edges, adjacent pixels have a correlation of about "
            f"{1 - ratio * (1 - assumed):.2f}, and {assumed:.2f} is assumed, so the shear may "
            "be biased; give a noise image or a power spectrum that matches the stamps"
        )
    if sigma is None:
        return
    # Neighbours raise one estimate, and an unstated correlation lowers the other.
    estimates = far[usable], along.mean(0).sqrt()
    shares = [(sigma[usable] / each).nanmedian().item() for each in estimates]
    if min(shares) > 1 + tolerance or max(shares) < 1 - tolerance:
        share = min(shares, key=lambda each: abs(each - 1))
        doubt(
            f"the stated noise is {share:.2f} times that on the stamps' edges, so the shear may be "
            "biased; check that it is the standard deviation of one pixel, in the images' units"
        )


def _differenced(images: Tensor, correlation: Tensor | None, order: int) -> Tensor:
    """A pixel's variance, from differences of order 3 along an edge and ``order`` across it.

    The result is (2, n), for the edges along x and along y.

    A difference with the weights h has the variance sigma^2 sum(C (h * h)), for the correlation C.
    """
    weights = np.outer([1.0, -1.0] if order else [1.0], [1, -3, 3, -1])
    overlap = signal.correlate(weights, weights)
    assumed = np.ones((1, 1)) if correlation is None else correlation.cpu().numpy()
    variances = []
    for side, own in zip(_sides(images), (assumed, assumed, assumed.T, assumed.T), strict=True):
        full = signal.correlate(own, overlap)
        gain = full[full.shape[0] // 2, full.shape[1] // 2]
        variances.append(_clipped(side.diff(3).diff(order, 1).clone()) / gain)
    return torch.stack(variances).unflatten(0, (2, 2)).mean(1)


def resolve(sigma: Any, image: Any, power: Any) -> tuple[Any, Tensor | None]:
    """The noise's sigma and correlation. A ``sigma`` that is given outranks that of the others."""
    if image is not None and power is not None:
        raise InputError("a noise image and a noise power are both given; give one")
    if image is None and power is None:
        return sigma, None
    own, correlation = from_power(power) if image is None else from_image(image)
    return own if sigma is None else sigma, correlation


def from_image(image: Any) -> tuple[float, Tensor]:
    """The sigma and the correlation of one or more images of pure noise. NaN pixels are skipped."""
    planes = numeric("the noise image", image)
    if planes.ndim not in (2, 3) or min(planes.shape[-2:]) < 2 * MAX_LAG or not planes.size:
        raise InputError(
            f"the noise image has shape {planes.shape}; give one or more images of at least "
            f"{2 * MAX_LAG} pixels on a side"
        )
    planes = planes.reshape(-1, *planes.shape[-2:])[: MAX_PIXELS // planes[0].size + 1]
    planes = np.ma.filled(planes.astype(float), np.nan)
    good = np.isfinite(planes)
    values = np.where(good, planes - planes[good].mean(), 0) if good.any() else 0.0 * good
    if not values.any():
        raise InputError("the noise image is blank; give an image of pure noise")
    if (excess := stats.kurtosis(values[good])) > 1 + 30 / math.sqrt(good.sum()):
        raise InputError(
            f"the noise image has an excess kurtosis of {excess:.3g}, so it holds more than noise; "
            "set the pixels of its sources to NaN"
        )
    sums, counts = _lag_sums(values), _lag_sums(good.astype(float))
    covariance = sums / counts.clip(1)
    correlation = covariance / covariance[MAX_LAG, MAX_LAG]

    # Lags that hold only scatter would add it to the power, so stop at the last that holds more.
    ring = np.abs(np.indices(correlation.shape) - MAX_LAG).max(0)
    reach = 0
    while reach < MAX_LAG:
        error = np.sqrt((correlation[ring <= reach] ** 2).sum() / counts.clip(1))
        pulls = (correlation / error)[ring == reach + 1]
        if stats.chi2.sf((pulls**2).sum() / 2, len(pulls) // 2) > 1e-3:
            break
        reach += 1
    if (scatter := (2 * reach + 1) * math.sqrt(2 / good.sum())) > 0.03:
        note(
            f"the noise image gives the noise's power only to {scatter:.0%}, which may bias the "
            "shear; give a larger one"
        )
    inside = slice(MAX_LAG - reach, MAX_LAG + reach + 1)
    return math.sqrt(covariance[MAX_LAG, MAX_LAG]), torch.tensor(
        correlation[inside, inside]
    ).float()


def from_power(power: Any) -> tuple[float, Tensor]:
    """The same from the mean of ``abs(numpy.fft.fft2(noise)) ** 2 / noise.size``."""
    spectrum = np.ma.filled(numeric("the noise power", power).astype(float), np.nan).squeeze()
    if spectrum.ndim != 2 or min(spectrum.shape) < 8:
        raise InputError(
            f"the noise power has shape {spectrum.shape}; give one 2-D spectrum, at least 8 modes "
            "on a side"
        )
    if not (np.isfinite(spectrum).all() and spectrum.min() >= -1e-6 * spectrum.max() < 0):
        raise InputError(
            f"the noise power runs from {spectrum.min():g} to {spectrum.max():g}; give finite "
            "values, none negative and not all 0"
        )
    covariance = np.fft.fftshift(np.fft.ifft2(spectrum).real)
    # Along an even side, the first lag has no mirror image.
    covariance = covariance[1 - len(spectrum) % 2 :, 1 - spectrum.shape[1] % 2 :]
    correlation = torch.tensor(covariance / spectrum.mean()).float()
    if at_lag(correlation, 1) < -0.05:
        raise InputError(
            "the noise power is largest at the centre of its array, where the highest frequency "
            "belongs; put frequency 0 first, as numpy.fft.ifftshift does"
        )
    return math.sqrt(spectrum.mean()), correlation


def _lag_sums(planes: NDArray) -> NDArray:
    """The sum of the products of pixels at each lag up to ``MAX_LAG``."""
    total = np.zeros((2 * MAX_LAG + 1,) * 2)
    for plane in planes:
        for y in range(0, plane.shape[0], TILE):
            for x in range(0, plane.shape[1], TILE):
                tile = plane[y : y + TILE, x : x + TILE]
                total += signal.correlate(np.pad(tile, MAX_LAG), tile, "valid", "fft")
    return total
