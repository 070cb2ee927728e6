import pytest
import torch

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.noise import NoiseCorrection
from shearscore.calibrate.response import respond


def responses(correction):
    """Of f = J^3, on one pixel of signal 2 and unit noise, where shear just scales the pixel."""

    def prepared(pixels):
        return Prepared(pixels, pixels[:, None])

    noise, draw = torch.randn(2, 400_000, 1, 1, dtype=torch.float64)
    sides = correction.sides(prepared(2 + noise), prepared(draw))
    measured = [respond(lambda pixels: pixels[:, 0] ** 3, side) for side in sides]
    return torch.stack([side.response for side in measured]).mean(0).numpy()


@pytest.mark.parametrize(("eps", "both_sides"), [(1, False), (0.2, True), (0.5, False)])
def test_the_mean_response_is_the_closed_form(eps, both_sides):
    found = responses(NoiseCorrection(eps, both_sides))
    expected = 3 * (2**2 + 1 + eps**2) * 2
    assert found.mean() == pytest.approx(expected, abs=4 * found.std() / len(found) ** 0.5)


def test_without_it_the_noise_responds_too():
    assert responses(NoiseCorrection(0, True)).mean() == pytest.approx(30 + 12, rel=0.01)


def test_both_sides_steady_the_response():
    assert (
        responses(NoiseCorrection(0.2, True)).std()
        < 0.6 * responses(NoiseCorrection(0.2, False)).std()
    )
