"""Measure an estimator on simulated shear pairs, for ``bias.py`` to sum."""

import torch
from torch import Tensor

from shearscore.calibrate.tangents import NOISE_FREE_SHEAR, SHEAR
from shearscore.catalog.selection import cut_weight
from shearscore.estimators.model import Model
from shearscore.estimators.shapelets import Photometry
from shearscore.evaluate.bias import GalaxyTerms
from shearscore.measure.scales import for_all
from shearscore.measure.stamps.compiled import stamp_preparer
from shearscore.measure.stamps.preparer import StampModes
from shearscore.simulate.batches import ShearPairs
from shearscore.simulate.survey import Survey

SNR = Photometry.NAMES.index("snr")
TANGENTS = (SHEAR, NOISE_FREE_SHEAR)


def measure_pairs(
    estimator: Model,
    pairs: ShearPairs,
    survey: Survey,
    shear: float,
    min_snr: float | None = None,
    cut_responds: bool = True,
) -> Tensor:
    """Each galaxy's ``GalaxyTerms``, packed: (n, Terms.WIDTH), float64.

    Both shears of a pair get the same noise, and then the same noise negated. The response is
    taken along two sets of tangents: those of the noisy image with the noise correction, as a user
    has them, and those of the noise-free image, which need no correction.

    Args:
        survey: The PSF and noise that the estimator is told of.
        cut_responds: False leaves out the response of the cut at ``min_snr``, to show its size.
    """
    psf = torch.from_numpy(survey.psf_image)[None]
    estimator, psf = for_all(estimator, [psf], survey.pixel_scale), psf.to(pairs.images)
    preparer = stamp_preparer(estimator.preparation, psf, survey.pixel_scale, psf.shape[1:])
    sigma = psf.new_full((2 * len(pairs.images),), survey.noise_counts)
    noise = preparer.modes(pairs.noise.flatten(0, 1))
    draw = preparer.draw(sigma, pairs.seeds.tolist(), 0)

    values, responses, kept = [], [], []
    for images in pairs.images.unbind(2):
        clean = preparer.modes(images.flatten(0, 1))
        for data, fresh in ((clean + noise, draw), (clean - noise, draw.negated())):
            results = preparer.measure(estimator, StampModes(data, fresh, [clean]), sigma, TANGENTS)
            value, response = results.shape
            # A user loses the flagged stamps, and with them comes a selection that must show here.
            weight = (~results.off_centre).to(value).expand(len(value), -1)
            weighted = weight[..., None, None] * response
            if min_snr is not None:  # d(w e) = w de + e dw
                snr, snr_response = (each[:, :, SNR] for each in results.photometry)
                cut, slope = cut_weight(snr, min_snr)
                change = (weight * slope * cut_responds)[..., None] * snr_response
                weighted = cut[..., None, None] * weighted + value[..., None] * change[:, :, None]
                weight = weight * cut
            values.append((weight[..., None] * value).double().mean(0))
            responses.append(weighted.double().mean(0))
            kept.append(weight.double().mean(0))

    n = len(pairs.images)
    plus, minus = torch.stack(values).view(2, 2, n, 2, 2)  # each (noise sign, n, axis, component)
    noisy, clean = torch.stack(responses).mean(0).view(n, 2, 2, 4).split(2, 3)
    diagonal = torch.stack(responses).diagonal(dim1=2, dim2=3)
    unsheared = (plus + minus) / 2
    return GalaxyTerms(
        count=plus.new_ones(n),
        shape=unsheared.mean((0, 2)),
        shape_squared=unsheared.square().mean((0, 2)),
        true_response=((plus - minus) / (2 * shear)).mean(0),
        clean_response=clean,
        noisy_response=noisy.mean(1),
        response_squared=diagonal.square().mean(0).view(n, 2, 2).mean(1),
        kept=torch.stack(kept).mean(0).view(n, 2).mean(1),
    ).pack()
