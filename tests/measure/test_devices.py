"""With no GPU at hand, an emulated device must give the CPU's numbers, after few copies."""

import numpy as np
import pytest
import torch
from emulated_device import DEVICE, emulated
from field_images import SIGMA, field_image, noisy, observed
from support import GALAXY, MOFFAT, draw, values

import shearscore
from shearscore.cli import main
from shearscore.errors import InputError
from shearscore.evaluate.pairs import measure_pairs
from shearscore.measure.devices import batch_pixels, graph_pixels
from shearscore.measure.estimator import Estimator
from shearscore.simulate.batches import Simulator, Stream

PSF = draw(psf=MOFFAT.shear(g1=0.03))


def measure(estimator, count):
    images = noisy(np.tile(draw(GALAXY), (count, 1, 1)))
    return estimator.measure(images, PSF, pixel_scale=0.2, noise_sigma=SIGMA)


def test_the_emulation_is_as_strict_as_cuda_and_counts():
    with emulated() as copies:
        held = torch.arange(3.0).to(DEVICE)
        assert (held * torch.tensor([1.0, 1, 2], device=DEVICE)).sum().item() == 5
        with pytest.raises(AssertionError, match="mixes"):
            held + torch.ones(3)
        with pytest.raises(RuntimeError, match="numpy"):
            held.numpy()
    assert (copies["to"], copies["from"]) == (2, 1)


@pytest.mark.parametrize("name", ["fpfs", pytest.param("lsst-i", marks=pytest.mark.slow)])
def test_stamps_give_the_same_on_a_device_and_more_of_them_take_no_more_copies(name):
    counts = []
    with emulated() as copies:
        estimator = shearscore.load(name, DEVICE)
        for count in (2, 2, 200):  # the first fills the caches, and a CPU would split the last
            copies.clear()
            found = measure(estimator, count)
            counts.append(dict(copies))
    assert counts[2] == counts[1] and 0 < counts[2]["to"] < 50
    expected = measure(shearscore.load(name), 200)
    np.testing.assert_allclose(values(found), values(expected), rtol=2e-3, atol=2e-3)


def test_an_estimator_that_is_made_of_another_keeps_its_device_and_its_name():
    with emulated():
        estimator = shearscore.load("lsst-field", DEVICE)
        made = Estimator.of(estimator)
        assert made.device == estimator.device != torch.device("cpu")
    assert made.origin["estimator"] == "lsst-field"


def test_a_field_gives_the_same_on_a_device():
    field = observed(noisy(field_image((120, 120), [(40, 45), (80, 70)])))
    with emulated() as copies:
        estimator = shearscore.load("lsst-field", DEVICE)
        copies.clear()
        found = estimator.detect(field, seed=0)
    assert len(found) >= 2 and 0 < copies["to"] < 10
    expected = shearscore.load("lsst-field").detect(field, seed=0)
    np.testing.assert_allclose(values(found), values(expected), rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_an_evaluation_of_64_galaxies_makes_few_copies(population, survey):
    pairs = Simulator(population, survey, 0, Stream.TEST, "fourier").shear_pairs(range(64), 0.02)
    with emulated() as copies:
        estimator = shearscore.load("fpfs", DEVICE)
        for _ in range(2):  # the first fills the caches
            copies.clear()
            moved = pairs._replace(images=pairs.images.to(DEVICE), noise=pairs.noise.to(DEVICE))
            found = measure_pairs(estimator, moved, survey, 0.02).cpu()
    assert 0 < copies["to"] < 15
    expected = measure_pairs(shearscore.load("fpfs"), pairs, survey, 0.02)
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3)


def test_a_device_takes_larger_batches():
    cpu = torch.device("cpu")
    assert batch_pixels(DEVICE) // 64**2 == 4096 and graph_pixels(DEVICE) > 4 * graph_pixels(cpu)


@pytest.mark.parametrize(
    ("name", "message"), [("gpu", "the device is 'gpu'; give cpu"), ("cuda:99", "cannot be used")]
)
def test_a_device_that_is_not_there_is_refused(name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        shearscore.load("fpfs", name)
    np.save(path := tmp_path / "stamps.npy", PSF)
    for command in ("measure", "detect"):
        flags = ["--psf", path, "-o", tmp_path / "out.fits", "--pixel-scale", 0.2, "--device", name]
        with pytest.raises(SystemExit, match=message):
            main([command, *map(str, (path, *flags))])
