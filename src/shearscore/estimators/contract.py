"""Check that a new network is what the calibration takes it to be, before it is trained.

One whose shape does not turn and mirror with the image has an additive bias, and one that mixes its
rows has a wrong response. Neither would show in its loss.
"""

import io
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from shearscore.calibrate.preparation import Preparation
from shearscore.catalog.columns import ROTATION
from shearscore.errors import InputError
from shearscore.estimators import kinds
from shearscore.estimators.network import Network
from shearscore.noise.correction import NOISE_ORDERS

ROWS, BRIGHTNESS, NOISE = 8, 30.0, 3.0
"""The number of made-up inputs, their size, and their noise level."""
ANGLE = 0.4
"""In radians: a turn that is no symmetry of a square."""
TOLERANCE = 1e-3
"""Of the shapes' size. A symmetry that is built in holds to rounding."""
Change = tuple[str, Tensor, Callable[[Tensor], Tensor]]
"""In words, the changed inputs, and what that must do to a complex shape."""


@torch.no_grad()
def check_network(network: Network, preparation: Preparation) -> None:
    """The network's weights are spoilt, since a symmetry must hold for any."""
    name = type(network).__name__
    if not any(each.requires_grad for each in network.parameters()):
        raise InputError(f"{name} has no parameters to train; give it some")
    if preparation.tapered and network.reads is None:
        raise InputError(
            f"a tapered preparation has no view for {name}; set model.preparation.tapered=false"
        )
    rng = torch.Generator().manual_seed(0)
    for each in network.parameters():
        each.add_(0.05 * torch.randn(each.shape, generator=rng))
    shape = (len(network.reads.modes),) if network.reads else (preparation.view_size,) * 2
    inputs = BRIGHTNESS * torch.randn(ROWS, *shape, generator=rng)
    level = torch.full((ROWS, 2 + preparation.tapered * len(NOISE_ORDERS)), NOISE)

    def shapes(network: Network, inputs: Tensor) -> Tensor:
        found = network.of_inputs(inputs, level[: len(inputs)], preparation.smoothing)
        if found.shape != (len(inputs), 2) or not found.isfinite().all():
            raise InputError(
                f"for {len(inputs)} noisy rows, {name} gives a tensor of shape "
                f"{tuple(found.shape)}; it must give a finite (e1, e2) for each row"
            )
        return torch.complex(*found.unbind(1))

    def differ(one: Tensor, other: Tensor) -> bool:
        return bool((one - other).norm() > TOLERANCE * other.norm())

    first = shapes(network, inputs)
    if differ(shapes(network, inputs[: ROWS // 2]), first[: ROWS // 2]):
        raise InputError(
            f"the shape that {name} gives a row depends on other rows, or on chance; take out any "
            "batch norm or dropout"
        )
    for words, changed, expected in _changes(network, inputs):
        if differ(shapes(network, changed), expected(first)):
            raise InputError(
                f"the shape of {name} does not follow when its image is {words}, which would bias "
                "the shear; build it from terms of spin 2, times real functions of spin 0"
            )
    if differ(shapes(_saved_and_loaded(network, preparation), inputs), first):
        raise InputError(
            f"{name} gives other shapes once it is saved and loaded; keep each argument unchanged "
            "as an attribute, and each tensor as a parameter or a buffer"
        )


def _changes(network: Network, inputs: Tensor) -> Iterator[Change]:
    if (shapelets := network.reads) is None:
        yield "turned by 90 degrees", inputs.rot90(1, (1, 2)), torch.neg
        yield "mirrored", inputs.flip(1), torch.conj
        return
    modes = shapelets.modes
    yield "turned by 90 degrees", _turned(inputs, modes, math.pi / 2), torch.neg
    signs = torch.tensor([-1.0 if mode.endswith("s") else 1.0 for mode in modes])
    yield "mirrored", inputs * signs, torch.conj
    if network.symmetry == ROTATION:
        phase = complex(math.cos(2 * ANGLE), math.sin(2 * ANGLE))
        words = 'turned by any angle (if it is not meant to, set its symmetry = "square")'
        yield words, _turned(inputs, modes, ANGLE), lambda shape: shape * phase


def _turned(inputs: Tensor, modes: tuple[str, ...], angle: float) -> Tensor:
    """A turn multiplies the mode c + i s of spin m by exp(i m angle)."""
    turned = inputs.clone()
    for stem in {mode[:-1] for mode in modes if mode.endswith(("c", "s"))}:
        if not {f"{stem}c", f"{stem}s"} <= set(modes):
            raise InputError(f"a network reads only one of {stem}c and {stem}s; give it both")
        c, s, phase = modes.index(f"{stem}c"), modes.index(f"{stem}s"), int(stem[-1]) * angle
        turned[:, c] = math.cos(phase) * inputs[:, c] - math.sin(phase) * inputs[:, s]
        turned[:, s] = math.sin(phase) * inputs[:, c] + math.cos(phase) * inputs[:, s]
    return turned


def _saved_and_loaded(network: Network, preparation: Preparation) -> Network:
    exported, file = network.export(), io.BytesIO()
    kinds.check_registered(exported)
    try:
        torch.save(exported.describe(), file)
        file.seek(0)
        loaded = Network.build(torch.load(file, weights_only=True), preparation)
        loaded.load_state_dict(exported.state_dict())
    except Exception as error:  # the user's code may raise anything
        raise InputError(
            f"{type(network).__name__} cannot be saved and loaded ({type(error).__name__}: "
            f"{str(error).splitlines()[0]}); keep each of its arguments, which must be plain "
            "values, as an attribute of the same name, or define settings and from_settings"
        ) from error
    return loaded.eval()
