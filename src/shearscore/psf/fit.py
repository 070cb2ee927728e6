"""Fit a ``Profile`` to the stars, with coefficients that vary over the image.

The mean profile comes first, from the stack. Each star then gives its own coefficients by a step of
Gauss and Newton from the model at its place, and a ``Surface`` is fitted through each of those.
They are taken in combinations that have the same, independent noise, of which the first three are a
dilation and the two shears.
"""

import numpy as np
from numpy.typing import NDArray

from shearscore.images.image import Image
from shearscore.images.overview import Overview
from shearscore.psf.compact_sources import G1, LOG_SIZE
from shearscore.psf.fitted import FittedPsf
from shearscore.psf.profile import Profile, dilation
from shearscore.psf.residuals import Residuals
from shearscore.psf.star_images import StarImages, without_flux_and_centre
from shearscore.psf.stars import Stars
from shearscore.psf.surface import Surface, SurfaceTerms

STACK_ROUNDS, STACK_STEPS, ROUNDS = 2, 6, 4
LEAST_SIGNAL = 0.1
"""A combination that all stars together know to less than this many times its prior is left out."""
USUAL_FLOOR = 5e-4
"""In the stack, no star counts as better than this, as a share of its size."""
OUTLIER = 2.0
"""A star loses weight once its mean squared pull, over all the combinations, is past this."""


def fit_stars(image: Image, overview: Overview, stars: Stars) -> tuple[FittedPsf, Residuals]:
    """The model, and each star's residuals from what the others predict."""
    profile = Profile(stars.sigma)
    images = StarImages(image, overview, stars, profile.square)
    mean = np.zeros(len(profile.priors))
    weight = stars.chance / (stars.sources.snr**-2 + USUAL_FLOOR**2)
    images.compared(profile.transfer(mean[None]), find_neighbours=False)
    for _ in range(STACK_ROUNDS):
        transfer = profile.transfer(mean[None])
        left = images.compared(transfer)
        stack = transfer + np.average(left, 0, weight)[None]
        for _ in range(STACK_STEPS):
            linear = _Linearised(profile, images, mean, weight.sum())
            transfer = profile.transfer(mean[None])
            weights = images.weights(transfer[0])
            left = without_flux_and_centre(profile.square, stack - transfer, transfer, weights)[0]
            stack = transfer + left
            own = mean @ linear.to_free + linear.steps(left, transfer)[0]
            mean = mean + (own @ linear.to_profile - mean) / max(1, linear.change(own, mean))

    terms = SurfaceTerms.for_stars(image.shape, stars.chance.sum()).with_steps(*stars.terms.steps)
    linear = _Linearised(profile, images, mean, weight.sum())
    coefficients, chance = np.tile(mean, (len(weight), 1)), stars.chance
    for number in range(ROUNDS):
        transfer = profile.transfer(coefficients)
        left = images.compared(transfer)
        if number == 1:
            variance = linear.variance(left) / images.coverage
            faint = variance >= np.median(variance[stars.chance > 0.5])
            images.learn_noise(left, faint * chance / variance)
            linear = _Linearised(profile, images, np.average(coefficients, 0, weight), weight.sum())
        free = coefficients @ linear.to_free + linear.steps(left, transfer)
        samples = stars.samples(free, linear.variance(left) / images.coverage)
        surface = Surface.fit(terms, samples._replace(chance=chance))
        scatter = samples.variance[:, None] + surface.floor**2 + surface.held_out_variance
        misfit = ((free - surface.held_out) ** 2 / scatter).mean(1)
        chance = stars.chance * (OUTLIER / misfit.clip(OUTLIER)) ** 2
        design, by_term = terms(samples.x, samples.y, samples.flux), linear.of_surface(surface)
        coefficients = design @ by_term.T

    apart = surface.held_out - design @ surface.coefficients.T
    held_out = profile.transfer(coefficients + apart @ linear.for_variation(surface))
    residuals = Residuals.of(image, stars, images, held_out)
    errors, local = surface.mean()[1], surface.local_error()
    psf = FittedPsf(
        profile,
        terms,
        by_term,
        residuals.table(),
        float(errors[LOG_SIZE]),
        float(errors[G1 : G1 + 2].mean()),
        (float(local[LOG_SIZE]), float(local[G1 : G1 + 2].mean())),
    )
    return psf, residuals


class _Linearised:
    """The least-squares problem about one profile. The *free* coefficients are the combinations,
    scaled so that the first is the logarithm of the size.

    Args:
        information: The sum over the stars of 1 / variance of that logarithm.
    """

    def __init__(
        self, profile: Profile, images: StarImages, coefficients: NDArray, information: float
    ) -> None:
        self._profile, k = profile, profile.square.k.ravel()
        transfer = profile.transfer(coefficients[None])[0]
        self._size = np.abs(transfer).ravel().astype(float)
        self._noise_weight = images.weights(transfer).ravel()
        self._weight = weight = self._noise_weight * self._size**2
        # The flux and the centre are each star's own, so the terms lose what those could do.
        self._basis, odd = profile.basis.copy(), profile.is_odd
        for terms, own in ((~odd, k.real**0), (odd, k.real), (odd, k.imag)):
            along = self._basis[terms] @ (weight * own) / (weight @ own**2)
            self._basis[terms] -= along[:, None] * own
        normal = (self._basis * weight) @ self._basis.T * (odd == odd[:, None])

        # A shear changes ln T as a dilation does, times cos 2 phi or sin 2 phi.
        turn = np.exp(2j * np.angle(k))
        leading = dilation(np.abs(k), self._size, weight) * [turn.real**0, turn.real, turn.imag]
        pulls = (leading * weight) @ self._basis.T * ~odd

        priors = profile.priors
        strengths, axes = np.linalg.eigh(normal * np.outer(priors, priors))
        kept = strengths > 1e-13 * strengths.max()
        whiten = priors[:, None] * axes[:, kept] / np.sqrt(strengths[kept])
        self._unit = float(np.linalg.norm(pulls[0] @ whiten))
        signal = strengths[kept] * information / self._unit**2
        whiten, signal = whiten[:, signal > LEAST_SIGNAL**2], signal[signal > LEAST_SIGNAL**2]
        self._information, self._signal, self._whiten = information, signal, whiten
        self._rotation = np.linalg.qr((pulls @ whiten).T, "complete")[0]
        self._from_pull = whiten @ self._rotation / self._unit
        self.to_free = normal @ self._from_pull
        self.to_profile = self._to_profile(0.0)

    def of_surface(self, surface: Surface) -> NDArray:
        """The profile's coefficients for each of the surface's terms."""
        (mean, errors), variation = surface.mean(), surface.coefficients.copy()
        variation[:, 0] -= mean
        by_term = self.for_variation(surface).T @ variation
        by_term[:, 0] += mean @ self._to_profile(errors.max())
        return by_term

    def for_variation(self, surface: Surface) -> NDArray:
        """As ``to_profile``, for a departure from the mean, which only the nearby stars know.

        Real stars scatter by far more than their noise. Taken at its word, that scatter would
        change ln T by many times 1 at the shortest waves.
        """
        return self._to_profile(np.hypot(surface.floor, surface.local_error()).max())

    def _to_profile(self, error: float) -> NDArray:
        """For free coefficients that have this ``error`` besides the stars' noise. A combination
        that is hardly known is drawn towards the prior's 0."""
        signal = self._signal / (1 + self._information * error**2)
        return self._unit * self._rotation.T @ (self._whiten * signal / (1 + signal)).T

    def steps(self, left: NDArray, transfer: NDArray) -> NDArray:
        """In the free coefficients, from each star's residual and its model: (n, combinations)."""
        left, transfer = left.reshape(len(left), -1), transfer.reshape(len(transfer), -1)
        # That is the change of ln T, except where a wide star's own would be mostly noise.
        size = np.abs(transfer)
        change = left * transfer.conj() / (size * np.maximum(size, self._size)) * self._weight
        odd = self._profile.is_odd
        pull = np.empty((len(left), len(odd)))
        pull[:, ~odd], pull[:, odd] = (
            change.real @ self._basis[~odd].T,
            change.imag @ self._basis[odd].T,
        )
        return pull @ self._from_pull

    def variance(self, left: NDArray) -> NDArray:
        """Of each star's free coefficients, from the power of its own residual."""
        power = np.abs(left.reshape(len(left), -1)) ** 2 * self._noise_weight @ self._size
        modes = self._profile.square.multiplicity.ravel() @ self._size
        return power / modes / self._unit**2

    def change(self, free: NDArray, coefficients: NDArray) -> float:
        """The largest that ``free`` would make to ln T, where T is not negligible."""
        step = (free @ self.to_profile - coefficients) @ self._profile.basis
        return float(np.abs(step[self._size > 1e-4]).max())
