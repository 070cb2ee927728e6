import contextlib

import pytest
import torch

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.response import respond


@pytest.mark.parametrize("context", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_the_response_is_the_finite_difference(context):
    weights = torch.randn(25, 2, dtype=torch.float64)

    def function(pixels):
        return torch.tanh(pixels.flatten(1) @ weights / 5)

    with context():
        pixels, tangents = torch.randn(4, 5, 5).double(), torch.randn(4, 3, 5, 5).double()
        value, response = respond(function, Prepared.of(pixels, tangents))
    torch.testing.assert_close(value, function(pixels.clone()))
    for direction, tangent in enumerate(tangents.unbind(1)):
        change = function(pixels + 1e-6 * tangent) - function(pixels - 1e-6 * tangent)
        torch.testing.assert_close(response[..., direction], change / 2e-6)
