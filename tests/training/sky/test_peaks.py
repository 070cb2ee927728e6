"""What a network is given of an image: what ``detect`` measures, less all that is not lensed."""

from dataclasses import replace

import numpy as np
import pytest
import starry
import torch
from astropy.io import fits
from field_images import SIGMA, good, noisy
from scipy.spatial import KDTree
from support import MOFFAT
from survey_sky import header

import shearscore
from shearscore.estimators.folds import Pattern
from shearscore.evaluate.accumulate import Team
from shearscore.simulate.loading import ALONE, Rank
from shearscore.training.config import SkyConfig
from shearscore.training.recipes.sky import data, peaks, shards
from shearscore.training.recipes.sky.blends import SkyBlends
from shearscore.training.recipes.sky.peaks import PeakReader

START = shearscore.load("lsst-field")
PATTERN = Pattern(4, sky_patch=20.0, pixel_patch=100)
CONFIG = SkyConfig(
    **{"images": None, "start_from": "lsst-field", "folds": 4, "held_out": 0.5, "draws": 2},
    **dict.fromkeys(("extrapolate", "noise_from_sky", "despite_doubts"), False),
    **{"epochs": 2, "batch_size": 8, "learning_rate": 1e-3, "schedule": "constant"},
    **{"weight_decay": 0, "smoothness": 0},
)


def read(image, psf=MOFFAT, **options):
    observation = starry.observed(image, starry.picture(psf), **options)
    return PeakReader(START, observation, PATTERN, CONFIG)


def totals(blends):
    """Of the shapes, and of the responses."""
    return [each.sum(0) for each in blends.sample.rows.shapes(START.network)]


def claimed(image, *arguments, **options):
    """The summed response, which a network would take for information."""
    return abs(totals(read(image, *arguments, **options).blends(0))[1].trace().item()) / 2


@pytest.mark.parametrize("noise", [SIGMA, 10])  # the second is given to the network in other units
def test_the_sample_adds_up_to_the_catalogue(noise):
    image = noisy(starry.galaxies()[25:325, 25:325]) * (noise / SIGMA)
    observation = starry.observed(image, starry.picture(), noise_sigma=noise)
    shape, response = totals(PeakReader(START, observation, PATTERN, CONFIG).blends(7))
    catalog = good(START.detect(observation, seed=7))
    expected = [catalog[name].sum() for name in ("e1", "e2", "de1_dg1", "de2_dg2")]
    np.testing.assert_allclose([*shape, *response.diagonal()], expected, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize(("error", "options"), [(0.97, {"stars": False}), (0.9, {})])
def test_stars_under_a_wrong_psf_are_no_information(error, options, monkeypatch):
    """A slight error is caught by their size, and a gross one since they are found to be stars."""
    image = noisy(starry.stars(fluxes=3 * starry.STAR_FLUXES))
    found = claimed(image, MOFFAT.dilate(error), **options)
    monkeypatch.setattr(peaks, "POINT_SIZE", -np.inf)
    assert found < 0.1 * claimed(image, MOFFAT.dilate(error), stars=False)


def test_hot_pixels_that_no_search_has_masked_are_none(monkeypatch):
    image = noisy(np.zeros((240, 240), np.float32))
    image[30:220:30, 30:220:30] += 150
    found = claimed(image, find_defects=False, stars=False)
    monkeypatch.setattr(peaks, "POINT_SIZE", -np.inf)
    assert found < 0.02 * claimed(image, find_defects=False, stars=False)


def test_galaxies_on_a_masked_column_are_left_out():
    image, (x, _) = noisy(starry.galaxies()), starry.GALAXIES.T
    mask = np.zeros(image.shape, bool)
    mask[:, 300] = True
    rows = read(image, mask=mask).blends(0).sample.rows
    is_bright = rows.inputs[:, 0, 0] > 20 * rows.noise_level[:, 0]
    assert is_bright.sum() == 2 * (abs(x - 300) > 10).sum() < 2 * len(x)


@pytest.mark.parametrize("wcs", [None, header(centre=(45.0, 35.0))], ids=["pixels", "sky"])
def test_a_place_knows_every_fold_that_comes_near_it(wcs):
    patches = read(noisy(starry.galaxies()[:240, :240]), wcs=wcs).patches
    position = np.random.default_rng(0).uniform(0, 240, (3000, 2))
    places = patches.coordinates(position)
    fold, near = patches.fold(places), patches.folds_near(places, 15)
    one, other = KDTree(position).query_pairs(15, output_type="ndarray").T
    assert (fold[one] != fold[other]).any() and (near[one] >> fold[other] & 1).all()
    assert (near == 1 << fold).mean() > 0.2


@pytest.fixture
def manifest(tmp_path):
    def write(**rows):
        lines = ["image,psf,pixel_scale,noise_sigma,zero_point"]
        for name, (image, psf) in rows.items():
            fits.writeto(tmp_path / f"{name}.fits", image)
            fits.writeto(tmp_path / f"{name}-psf.fits", starry.picture(psf))
            lines.append(f"{name}.fits,{name}-psf.fits,0.2,{SIGMA},30")
        (tmp_path / "images.csv").write_text("\n".join([*lines, "absent.fits,,,,"]))
        return CONFIG.model_copy(update={"images": tmp_path / "images.csv"})

    return write


def test_an_image_whose_psf_is_in_doubt_is_left_out(manifest, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(shards.log.parent, "propagate", True)
    config = manifest(wrong=(starry.sky(), MOFFAT.dilate(0.97)))
    with pytest.raises(ValueError, match=r"none of the 2.*off from its \d+ stars.*despite_doubts"):
        shards.write(Team(), START, config, 0, tmp_path / "peaks.json")
    (anyway := tmp_path / "anyway").mkdir()
    config = config.model_copy(update={"despite_doubts": True})
    shards.write(Team(), START, config, 0, anyway / "peaks.json")
    assert len(shards.ShardIndex.read(anyway / "peaks.json").shards) == 1
    assert (
        "doubt: the PSF of wrong.fits" in caplog.text and "left out is absent.fits" in caplog.text
    )


def test_a_network_is_streamed_all_that_is_clear_of_its_fold(manifest, tmp_path, monkeypatch):
    images = {name: (noisy(starry.galaxies(), seed), MOFFAT) for seed, name in enumerate("abc")}
    shards.write(Team(), START, manifest(**images), 0, tmp_path / "peaks.json")
    index = shards.ShardIndex.read(tmp_path / "peaks.json")
    monkeypatch.setattr(data, "WINDOW", 30)

    def marks(*samples):
        return {mark for each in samples for mark in each.rows.inputs[:, 0, 0].tolist()}

    def streamed(rank, epoch=0):
        module = data.SkyData(index, 1, 8, 0, rank)
        module.jobs = replace(module.jobs, epoch=lambda: epoch)
        assert len(module.jobs.ends) > 2
        return marks(*(batch.content for batch in module.train_dataloader())), module.held_out

    blends = SkyBlends.join([SkyBlends.read(shard.draws[0]) for shard in index.shards])
    seen, held_out = streamed(ALONE)
    allowed = marks(blends.take(blends.for_learning(1)).sample)
    assert seen <= allowed and len(seen) > 0.9 * len(allowed)
    assert not (seen | marks(held_out.sample)) & marks(blends.take(blends.fold == 1).sample)
    assert not seen & marks(held_out.sample) and not torch.any(held_out.fold == 1)
    assert streamed(Rank(0, 2))[0] | streamed(Rank(1, 2))[0] == seen
    assert not streamed(ALONE, epoch=1)[0] & seen  # which has another draw of the noise
