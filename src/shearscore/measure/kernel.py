"""The one path from what a network reads to shapes, photometry and their responses.

It serves stamps and fields, users and bias tests alike. Each driver prepares the ``KernelInputs``
of its sources, with the tangents that it is asked for.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.response import Measured, respond
from shearscore.compiled.networks import compiled_network
from shearscore.detect.response import weighted
from shearscore.estimators.model import Model
from shearscore.estimators.shapelets import Photometry
from shearscore.measure.ceiling import under_ceiling
from shearscore.measure.devices import graph_pixels


class KernelInputs(NamedTuple):
    """Of n sources. A second axis holds a value, and then its slope in each direction."""

    network: Tensor  # the modes or the view, whichever the network reads
    photometry: Tensor  # ``Photometry.MODES``
    noise_level: Tensor  # ``PreparedNoise.level``
    gate: Tensor | None = None  # of peaks, with the thinning. Stamps have none


class Kernel:
    """A compiled network is a copy of the weights, so one that is trained on needs a new kernel.

    Without ``compiled``, or for a network that has no compiled form, autograd gives the response.
    That is the reference.
    """

    def __init__(self, model: Model, compiled: bool) -> None:
        self.model, self.photometry = model, _photometry(model.preparation)
        plain = partial(model.network.of_inputs, smoothing=model.network_smoothing)
        self._network = (compiled and compiled_network(model)) or partial(differentiate, plain)

    def __call__(self, inputs: KernelInputs) -> tuple[Measured, Measured]:
        """The shape, and ``Photometry.NAMES``, in the precision of the photometry's modes."""
        model, modes = self.model, inputs.photometry
        count, directions = len(modes), modes.shape[1] - 1
        shape = Measured(modes.new_zeros(0, 2), modes.new_zeros(0, 2, directions))
        if count:
            stack, level = (
                each.float().to(model.device) for each in (inputs.network, inputs.noise_level)
            )
            if (factor := model.units.brightness) != 1:
                stack, level = factor * stack, factor * level
            shape = self._network(Prepared(stack), level)
        if inputs.gate is not None:
            shape = weighted(Measured.of_stack(inputs.gate), shape.to(modes))
        elif model.ceiling is not None:
            shape = under_ceiling(shape, model.ceiling)
        photometry = self.photometry.of_modes(
            Measured.of_stack(modes), inputs.noise_level.to(modes)
        )
        return shape.to(modes), photometry


def differentiate(network: Callable[..., Tensor], view: Prepared, noise_level: Tensor) -> Measured:
    """A network's shape and its slope along each of the view's tangents."""
    size = max(1, graph_pixels(view.stack.device) // view.pixels[0].numel())
    parts = [
        respond(partial(network, noise_level=level), Prepared(stack))
        for stack, level in zip(view.stack.split(size), noise_level.split(size), strict=True)
    ]
    return Measured.join(torch.cat, parts)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _photometry(preparation: Preparation) -> Photometry:
    return Photometry(preparation)
