"""Measure an estimator on simulated shear pairs, for ``infer/bias.py`` to sum."""

import torch
from torch import Tensor

from shearscore.calibrate.noise import Draw, PreparedNoise
from shearscore.calibrate.recentre import off_centre
from shearscore.estimators.estimator import Estimator
from shearscore.infer.bias import Terms
from shearscore.infer.selection import cut_weight
from shearscore.simulate.batches import ShearPairs
from shearscore.simulate.survey import Survey


def measure_pairs(
    estimator: Estimator,
    pairs: ShearPairs,
    survey: Survey,
    shear: float,
    min_snr: float | None = None,
    cut_responds: bool = True,
) -> Tensor:
    """Each galaxy's ``Terms``, packed: (n, Terms.WIDTH), float64.

    Both shears of a pair get the same noise, and then the same noise negated. The response is
    taken along two sets of tangents: those of the noisy image with the noise correction, as a user
    has them, and those of the noise-free image, which need no correction.

    Args:
        survey: The PSF and noise that the estimator is told of.
        cut_responds: False leaves out the response of the cut at ``min_snr``, to show its size.
    """
    psf = torch.from_numpy(survey.psf_image).to(pairs.images)[None]
    deconvolve = estimator.deconvolver(psf, survey.pixel_scale, pairs.images)
    prepared_noise = PreparedNoise(deconvolve)
    sigma = psf.new_full((2 * len(pairs.images),), survey.noise_counts)
    noise = deconvolve.modes(pairs.noise.flatten(0, 1))
    draws = [prepared_noise.draw(sigma[:2], seed, 0) for seed in pairs.seeds.tolist()]
    additions = [each.addition for each in draws if each.addition is not None]
    draw = Draw(
        torch.cat([each.copy for each in draws], 2), torch.cat(additions, 2) if additions else None
    )
    sides = 1 + estimator.correction.two_sided
    level = prepared_noise.level(sigma).repeat(sides, 1)

    def mean_of_sides(each: Tensor) -> Tensor:
        return each.double().unflatten(0, (sides, -1)).mean(0)

    values, responses, kept = [], [], []
    for images in pairs.images.unbind(2):
        clean = deconvolve.modes(images.flatten(0, 1))
        for data, fresh in ((clean + noise, draw), (clean - noise, draw.negated())):
            view, centre = estimator.views(deconvolve, data, fresh, clean)
            value, response = estimator.respond(view, level)
            # A user loses the flagged stamps, and with them comes a selection that must show here.
            weight = (~off_centre(centre, len(sigma))).repeat(sides).to(value)
            weighted = weight[:, None, None] * response
            if min_snr is not None:
                snr, snr_response = (each[:, -1] for each in estimator.photometry(view, level))
                cut, slope = cut_weight(snr, min_snr)
                change = (weight * slope * cut_responds)[:, None] * snr_response
                weighted = cut[:, None, None] * weighted + value[..., None] * change[:, None]
                weight = weight * cut
            values.append(mean_of_sides(weight[:, None] * value))
            responses.append(mean_of_sides(weighted))
            kept.append(mean_of_sides(weight))

    n = len(pairs.images)
    plus, minus = torch.stack(values).view(2, 2, n, 2, 2)  # each (noise sign, n, axis, component)
    response = torch.stack(responses).mean(0).view(n, 2, 2, 4)
    diagonal = torch.stack(responses).diagonal(dim1=2, dim2=3)
    unsheared = (plus + minus) / 2
    return Terms(
        count=plus.new_ones(n),
        shape=unsheared.mean((0, 2)),
        shape_squared=unsheared.square().mean((0, 2)),
        true_response=((plus - minus) / (2 * shear)).mean(0),
        clean_response=response[..., 2:],
        noisy_response=response[..., :2].mean(1),
        response_squared=diagonal.square().mean(0).view(n, 2, 2).mean(1),
        kept=torch.stack(kept).mean(0).view(n, 2).mean(1),
    ).pack()
