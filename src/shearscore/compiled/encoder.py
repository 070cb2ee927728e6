"""``AdaptiveEncoder.of_modes``, with its slopes along the modes' tangents."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.response import Measured
from shearscore.compiled.duals import (
    affine,
    asinh,
    exp,
    join,
    linear,
    log,
    pick,
    plus,
    rsqrt,
    sigmoid,
    silu,
    spread,
    squared,
    times,
)
from shearscore.compiled.jit import any_int, helper, kernel
from shearscore.estimators.adaptive import (
    DEPTH_SPAN,
    LARGEST_MODE,
    REFERENCE_SMOOTHING,
    TYPICAL_MODE,
    AdaptiveEncoder,
)
from shearscore.estimators.encoder import FEATURE_SCALE, REFERENCE_NOISE

ROWS = 32
"""At a time."""


class EncoderWeights(NamedTuple):
    """Each as ``linear`` takes it. Those of the blocks are stacked."""

    ceiling: NDArray  # m00^2 -> the variance that it adds to each even order
    between: NDArray
    context_in: NDArray
    context_out: NDArray
    radial: NDArray
    first: NDArray
    gates: NDArray
    mix: NDArray
    read: NDArray
    hidden: NDArray
    out: NDArray
    weights: NDArray
    total: NDArray  # the sum over the spin-2 vectors, over the root of their number
    plain: NDArray  # the modes -> the gain times m22c and m22s


class CompiledEncoder:
    """Holds a copy of the network's weights."""

    @torch.no_grad()
    def __init__(self, network: AdaptiveEncoder, smoothing: float) -> None:
        def of(layer: nn.Module) -> NDArray:
            assert isinstance(layer, nn.Linear)
            return _layer(layer.weight, layer.bias)

        def of_blocks(name: str) -> NDArray:
            layers = [of(getattr(block, name)) for block in network.blocks]
            return np.stack(layers) if layers else np.empty((0, 0, 0), np.float32)

        vectors, modes = network.weights.out_features, network.shapelets.modes
        m22 = torch.eye(len(modes))[[modes.index("m22c"), modes.index("m22s")]]
        self._layers = EncoderWeights(
            _layer((network.growth[:, None] / network.max_snr) ** 2, 1e-20),
            _layer(network.between.T),
            of(network.context[0]),
            of(network.context[2]),
            _layer(torch.block_diag(*(each.weight for each in network.radial))),
            of(network.first),
            of_blocks("gates"),
            of_blocks("mix"),
            of_blocks("read"),
            of_blocks("hidden"),
            of_blocks("out"),
            of(network.weights),
            _layer(torch.full((1, vectors), vectors**-0.5)),
            _layer(network.gain * m22),
        )
        self._sizes = network.n_spin0, network.architecture.channels
        self._scale = 3 * math.log(smoothing / REFERENCE_SMOOTHING)

    def __call__(self, modes: Prepared, noise_level: Tensor) -> Measured:
        """``modes`` with their tangents are (n, 1 + directions, modes)."""
        stack, level = (each.float().contiguous().numpy() for each in (modes.stack, noise_level))
        shapes = _shapes(stack, level, self._layers, *self._sizes, self._scale)
        return Measured.of_stack(torch.from_numpy(shapes))


def _layer(weight: Tensor, bias: Tensor | float | None = None) -> NDArray:
    layer = np.empty((len(weight), weight.shape[1] + 1), np.float32)
    layer[:, :-1] = weight.detach().numpy()
    layer[:, -1] = bias.detach().numpy() if isinstance(bias, Tensor) else bias or 0
    return layer


@kernel
def _shapes(
    modes: NDArray,
    noise_level: NDArray,
    layers: EncoderWeights,
    n_spin0: int,
    channels: int,
    scale: float,
) -> NDArray:
    count, depth, n_modes = modes.shape
    shapes = np.empty((count, depth, 2), np.float32)
    some = np.empty((depth, n_modes, ROWS), np.float32)
    variance = np.zeros((depth, noise_level.shape[1] - 1, ROWS), np.float32)
    for start in range(0, count, ROWS):
        for i in range(ROWS):
            row = min(start + i, count - 1)
            for part in range(depth):
                for mode in range(n_modes):
                    some[part, mode, i] = modes[row, part, mode]
            for order in range(variance.shape[1]):  # the second level is a pixel's, and no order's
                variance[0, order, i] = noise_level[row, order + (order > 0)] ** 2
        found = _of_modes(some, variance, layers, n_spin0, channels, scale)
        for i in range(min(ROWS, count - start)):
            for part in range(depth):
                for component in range(2):
                    shapes[start + i, part, component] = found[part, component, i]
    return shapes


@helper
def _of_modes(
    modes: NDArray, real: NDArray, layers: EncoderWeights, n_spin0: int, channels: int, scale: float
) -> NDArray:
    """``real`` is the variance of the noise in each even order."""
    zero, one, two = any_int(0), any_int(1), any_int(2)
    n_modes, n_orders = modes.shape[1], real.shape[1]
    n_spinning, few = (n_modes - n_spin0) // 2, channels // 2

    # AdaptiveEncoder.normalised
    m00, real_of_m00 = pick(modes, zero, one), pick(real, zero, one)
    m00_squared = times(m00, m00)
    variance = plus(real, 1.0, linear(layers.ceiling, m00_squared))
    of_m00 = pick(variance, zero, one)
    squared_brightness = plus(m00_squared, 9.0, of_m00)
    faintness = rsqrt(squared_brightness)
    relative = times(variance, spread(times(faintness, faintness), n_orders))
    log_damping = affine(log(affine(relative, TYPICAL_MODE**-2, 1.0)), -0.5, 0.0)
    damping = exp(linear(layers.between, log_damping))
    damped = times(times(modes, damping), spread(faintness, n_modes))
    cosine, sine = pick(damped, n_spin0, n_spinning), pick(damped, n_spin0 + n_spinning, n_spinning)
    limit = rsqrt(affine(squared(cosine, sine), LARGEST_MODE**-2, 1.0))
    log_variance = log(of_m00)
    log_snr = affine(plus(log(squared_brightness), -1.0, log_variance), 0.5, -3.0)
    # tanh(z) = 2 sigmoid(2 z) - 1
    twice_z = affine(log_variance, 1 / DEPTH_SPAN, -math.log(REFERENCE_NOISE**2) / DEPTH_SPAN)
    depth = affine(sigmoid(twice_z), 2 * DEPTH_SPAN, -DEPTH_SPAN)
    share = times(real_of_m00, times(rsqrt(of_m00), rsqrt(of_m00)))
    known = join(log_snr, affine(exp(affine(log_snr, -1.0, 0.0)), 1.0, -1.0))
    known = join(join(known, times(share, depth)), affine(m00, 0.0, scale))
    known = join(known, affine(exp(pick(log_damping, one, n_orders - 1)), 2.0, -1.0))

    # Encoder.of_modes
    context = linear(layers.context_out, silu(linear(layers.context_in, known)))
    gains = affine(sigmoid(context), 2 * FEATURE_SCALE, 0.0)
    scalars = times(pick(damped, zero, n_spin0), pick(gains, zero, n_spin0))
    scalars = asinh(affine(scalars, 1 / 3, 0.0))
    gains = times(limit, pick(gains, n_spin0, n_spinning))
    cosine, sine = (
        linear(layers.radial, times(cosine, gains)),
        linear(layers.radial, times(sine, gains)),
    )
    power = affine(squared(cosine, sine), 1.0, 1.0)
    code = linear(layers.first, join(join(known, scalars), log(power)))

    # The features are by spin: few of spin 1, channels of spin 2, and few of spins 3 and 4.
    norm = rsqrt(power)
    unit_cosine, unit_sine = times(cosine, norm), times(sine, norm)
    cosine, sine = pick(cosine, few, channels), pick(sine, few, channels)
    spin1, spin2, spin3, spin4 = zero, few, few + channels, 2 * few + channels
    for left, right, sign in ((spin1, spin1, 1.0), (spin3, spin1, -1.0), (spin4, spin2, -1.0)):
        a, b = pick(unit_cosine, left, few), pick(unit_sine, left, few)
        c, d = pick(unit_cosine, right, few), pick(unit_sine, right, few)
        cosine = join(cosine, plus(times(a, c), -sign, times(b, d)))
        sine = join(sine, plus(times(b, c), sign, times(a, d)))
    for block in range(len(layers.gates)):
        gates, mix = sigmoid(linear(layers.gates[block], code)), layers.mix[block]
        mixed = squared(linear(mix, times(cosine, gates)), linear(mix, times(sine, gates)))
        code = plus(code, 1.0, linear(layers.read[block], log(affine(mixed, 16.0, 1.0))))
        code = plus(code, 1.0, linear(layers.out[block], silu(linear(layers.hidden[block], code))))
    weights = linear(layers.weights, silu(code))
    learned = join(
        linear(layers.total, times(cosine, weights)), linear(layers.total, times(sine, weights))
    )

    # AdaptiveEncoder.of_modes
    norm = rsqrt(affine(plus(m00_squared, 9.0, real_of_m00), 1.0, 1e-20))
    plain = times(linear(layers.plain, modes), spread(norm, two))
    return plus(plain, 1.0, times(spread(share, two), plus(learned, -1.0, plain)))
