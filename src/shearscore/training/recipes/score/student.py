"""The estimator that is trained on sums: its scales and range, from the run's config."""

import numpy as np
import torch

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, unusable_psf
from shearscore.errors import InputError
from shearscore.estimators.model import Model
from shearscore.measure.scales import follow_seeing
from shearscore.training.config import Config
from shearscore.training.recipes.score.conditions import Conditions, ladder
from shearscore.training.recipes.score.samplers import SAMPLERS

ANY_FWHM, ANY_PIXELS = (0.0, 10.0), (0.0, 10.0)


def student_of(config: Config, untrained: Model) -> Model:
    """A network that follows the seeing gets the scales that the range calls for, or else the
    survey's one."""
    sample, survey, preparation = config.sample, config.survey, config.model.preparation
    assert sample is not None
    model = Model.of(untrained, trained_range=sample.range)
    if not model.network.follows_seeing:
        return model
    if sample.range:
        pixel_scales = sample.pixel_scales or (survey.pixel_scale, survey.pixel_scale)
        model.scales = ladder(preparation.smoothing, sample.range.fwhm, pixel_scales)
        return model
    model.scales = ladder(preparation.smoothing, ANY_FWHM, ANY_PIXELS)
    place = follow_seeing(model, torch.from_numpy(survey.psf_image)[None], survey.pixel_scale)
    return model.at(model.scales[int(place)])


def check_conditions(config: Config, untrained: Model) -> None:
    """Fail before any work if the survey, or the range, cannot be deconvolved or laid out."""
    sample, model = config.sample, student_of(config, untrained)
    assert sample is not None
    conditions = Conditions(model, config.survey, sample.range, sample.pixel_scales)
    own, rng = conditions.own(), np.random.default_rng(0)
    if own.amplification > MAX_AMPLIFICATION:
        raise InputError(f"survey.psf: {unusable_psf(own.amplification, own.model.preparation)}")
    for condition in (own, *(conditions.draw(rng) for _ in range(5))):
        margin = SAMPLERS[config.recipe](condition, sample.side, 1, rng).margin
        if sample.side < (least := 2 * margin + 2 * condition.spacing):
            raise InputError(f"sample.side is {sample.side} pixels; this survey needs {least}")
