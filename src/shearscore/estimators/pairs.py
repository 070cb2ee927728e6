"""Measure an estimator on simulated shear pairs, for ``infer/bias.py`` to sum."""

import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import Prepared
from shearscore.estimators.estimator import Estimator
from shearscore.infer.bias import Terms
from shearscore.simulate.batches import ShearPairs
from shearscore.simulate.survey import Survey


def measure_pairs(estimator: Estimator, pairs: ShearPairs, survey: Survey, shear: float) -> Tensor:
    """Each galaxy's ``Terms``, packed: (n, Terms.WIDTH), float64.

    Both shears of a pair get the same noise, and then the same noise negated. The response is
    taken along two sets of tangents: those of the noisy image with the noise correction, as a user
    has them, and those of the noise-free image, which need no correction.
    """
    psf = torch.from_numpy(survey.psf_image).to(pairs.images)[None]
    deconvolve = estimator.deconvolver(psf, survey.pixel_scale, pairs.images)

    def prepare(images: Tensor, is_noise: bool) -> Prepared:
        prepared = deconvolve(images.flatten(0, 1))
        noise_free = torch.zeros_like(prepared.tangents) if is_noise else prepared.tangents
        return Prepared(prepared.pixels, torch.cat([prepared.tangents, noise_free], 1))

    noise, draw = prepare(pairs.noise, is_noise=True), prepare(pairs.draw, is_noise=True)
    values, responses = [], []
    for images in pairs.images.unbind(2):
        clean = prepare(images, is_noise=False)
        for sign in (1.0, -1.0):
            measured = estimator.calibrate(clean.plus(noise.times(sign)), draw.times(sign))
            values.append(measured.value.double().mean(0))
            responses.append(measured.response.double().mean(0))

    n = len(pairs.images)
    plus, minus = torch.stack(values).view(2, 2, n, 2, 2)  # each (noise sign, n, axis, component)
    response = torch.stack(responses).mean(0).view(n, 2, 2, 4)
    unsheared = (plus + minus) / 2
    return Terms(
        count=plus.new_ones(n),
        shape=unsheared.mean((0, 2)),
        shape_squared=unsheared.square().mean((0, 2)),
        true_response=((plus - minus) / (2 * shear)).mean(0),
        clean_response=response[..., 2:],
        noisy_response=response[..., :2].mean(1),
    ).pack()
