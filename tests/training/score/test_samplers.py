"""What training takes from its images, against differences between GalSim's renderings."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support import values

from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.estimators.adaptive import AdaptiveEncoder
from shearscore.estimators.cnn import D4CNN, Architecture
from shearscore.estimators.encoder import EncoderArchitecture
from shearscore.estimators.model import Model
from shearscore.measure.estimator import Estimator
from shearscore.noise.correction import NoiseCorrection
from shearscore.simulate.survey import Survey
from shearscore.simulate.synthetic import synthetic
from shearscore.training.recipes.score.conditions import Conditions, ladder
from shearscore.training.recipes.score.images import Painter
from shearscore.training.recipes.score.sample import NetworkRows, Sample
from shearscore.training.recipes.score.samplers import FieldSampler, StampSampler
from shearscore.training.recipes.score.zoo import GROUPS, LONE, NEIGHBOURED, STRANGE_KINDS

TAPERED = Preparation(0.3677, 16, 0.3, 0.6, 3, tapered=True)
SPAN, PIXELS = Range((0.45, 1.5), 0.08, (0.7, 25.0)), (0.16, 0.27)
POPULATION = synthetic(300, 24.5, np.random.default_rng(0))
SIDE, SHEAR = 280, 1e-3


def untrained(kind):
    torch.manual_seed(0)
    if kind == "cnn":
        preparation = replace(TAPERED, tapered=False)
        network = D4CNN(Architecture(2, 1, 1, True, 1.5), preparation)
        return Model(network, preparation, NoiseCorrection(0.2, True))
    network = AdaptiveEncoder(EncoderArchitecture(14, 8, 16, 1), TAPERED, 300.0)
    scales = ladder(TAPERED.smoothing, SPAN.fwhm, PIXELS)
    return Model(network, TAPERED, NoiseCorrection(0.2, True), SPAN, scales)


def painter_and_sampler(sampler, model):
    condition, rng = Conditions(model, Survey()).own(), np.random.default_rng(1)
    return Painter(POPULATION, condition, SIDE, 0, True, rng), sampler(condition, SIDE, 1, rng)


@pytest.mark.parametrize(
    ("sampler", "network", "kind"),
    [
        (FieldSampler, "encoder", GROUPS),
        (FieldSampler, "cnn", GROUPS),
        (FieldSampler, "encoder", STRANGE_KINDS[2]),
        (StampSampler, "encoder", NEIGHBOURED._replace(offset=0)),
    ],
)
def test_the_tangent_of_a_scene_in_noise_is_its_change_with_shear(sampler, network, kind):
    model = untrained(network)
    painter, sampler = painter_and_sampler(sampler, model)
    pairs = sampler.pairs(painter.mosaic(kind, SHEAR, sampler.margin), 0)
    with torch.no_grad():
        shape, slope = pairs.rows.shapes(model.network)
    direction = pairs.rows.direction
    true = pairs.total((shape * direction).sum(1)) / (2 * SHEAR)
    estimated = pairs.total((slope[..., 0] * direction).sum(1)) / 2
    assert len(true) >= 9
    assert (true - estimated).norm() < 0.02 * true.norm()


def test_a_stamp_that_is_trained_on_shears_about_its_galaxy():
    """Without centring, the tangent about the stamp's centre is far from the truth."""
    model = untrained("encoder")
    model.preparation = replace(TAPERED, centroid_steps=0)

    def sample(shear):
        painter, sampler = painter_and_sampler(StampSampler, model)
        sampler = replace(sampler, condition=sampler.condition._replace(sigma=0.0))
        if shear:
            return sampler.pairs(painter.mosaic(LONE, shear, 0), 0).rows
        return sampler.unsheared(painter, training=False).rows

    paired, unsheared = sample(SHEAR), sample(0)
    true = (paired.inputs[::2, 0] - paired.inputs[1::2, 0]) / (2 * SHEAR)
    about_galaxy = unsheared._replace(shear=paired.shear[::2]).along_shear().inputs[:, 1]
    assert (about_galaxy - true).norm() < 0.01 * true.norm()
    assert (paired.inputs[::2, 1] - true).norm() > 0.05 * true.norm()


def test_without_noise_a_pair_of_stamps_has_the_response_that_measure_gives():
    model = untrained("encoder").at(TAPERED.smoothing)
    model.preparation = replace(TAPERED, centroid_steps=1)
    painter, sampler = painter_and_sampler(StampSampler, model)
    sampler = replace(sampler, condition=sampler.condition._replace(sigma=0.0))
    mosaic, half = painter.mosaic(LONE._replace(offset=2), SHEAR, 0), sampler.condition.spacing // 2
    images, psf, (shear, _) = mosaic.drawn
    stamps = [
        images[0, y - half : y + half + 1, x - half : x + half + 1] for x, y in mosaic.centres
    ]
    catalog = Estimator.of(model).measure(torch.stack(stamps), psf, pixel_scale=0.2, noise_sigma=0)
    expected = values(catalog)[:, 2:].reshape(-1, 2, 2) @ (shear / SHEAR).numpy()
    found = sampler.pairs(mosaic, 0).rows.shapes(model.network).response[::2, :, 0].detach()
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())


def test_a_range_is_measured_at_every_scale_of_its_ladder():
    model = untrained("encoder")
    assert model.scales == pytest.approx([0.3092, 0.3677, 0.4373, 0.5200, 0.6184], abs=1e-4)
    conditions, rng = Conditions(model, Survey(), SPAN, PIXELS), np.random.default_rng(0)
    drawn = [conditions.draw(rng) for _ in range(60)]
    assert {each.model.preparation.smoothing for each in drawn} == set(model.scales)


def test_groups_are_taken_and_summed_whole():
    value = torch.tensor([1.0, 20, 2, 300, 4])[:, None]
    sample = Sample.of(NetworkRows(*[value] * 5), torch.tensor([3, 7, 3, 9, 3]))
    assert sample.total(sample.rows.gate).ravel().tolist() == [7, 20, 300]
    taken = Sample.join([sample.take(torch.tensor([2, 0])), sample.take(torch.tensor([1]))])
    assert taken.total(taken.rows.gate).ravel().tolist() == [300, 7, 20]
