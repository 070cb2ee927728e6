"""The D4 CNN in escnn layers, for training. Only this module imports escnn."""

import copy
import math
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import joblib
import torch
from torch import Tensor, nn

from shearscore.estimators.cnn import D4CNN, ChannelType, geometry

SVD_MODULE = "sklearn.utils.extmath"
_CACHE = tempfile.TemporaryDirectory(prefix="shearscore-escnn-")


@contextmanager
def _importing_escnn() -> Iterator[None]:
    """escnn makes a disk cache inside site-packages, which may be read-only, so it gets a temporary
    one. It warns about py3nj, which D4 never calls. And where scikit-learn is installed, it takes
    a randomised SVD from there and calls it in a way that fails, so that module is hidden."""
    svd_module = sys.modules.pop(SVD_MODULE, None)
    sys.modules[SVD_MODULE] = None  # type: ignore[assignment]
    memory_class, temporary = joblib.Memory, joblib.Memory(_CACHE.name, verbose=0)
    joblib.Memory = lambda *arguments, **options: temporary
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="`py3nj` package not found")
            yield
    finally:
        joblib.Memory = memory_class
        del sys.modules[SVD_MODULE]
        if svd_module:
            sys.modules[SVD_MODULE] = svd_module


with _importing_escnn():
    from escnn import gspaces
    from escnn.nn import FieldType, R2Conv

SPACE = gspaces.flipRot2dOnR2(4)

RINGS = {
    1: {0.0: 0},
    3: {0.0: 0, 1.0: 2, math.sqrt(2): 2},
    4: {math.sqrt(0.5): 2, math.sqrt(2.5): 4, math.sqrt(4.5): 2},
}
"""By kernel size, each ring of pixels and its highest angular frequency. escnn's defaults smooth
the filters for finer rotations than D4's; these span every filter that D4 allows."""


class SteerableConv(nn.Module):
    """An ``R2Conv`` on plain tensors, whose state is its parameters and nothing else."""

    def __init__(self, source: FieldType, target: FieldType, **layout: int) -> None:
        super().__init__()
        rings = RINGS[layout["kernel_size"]]
        conv = R2Conv(
            source,
            target,
            rings=[radius * (1 - 1e-9) for radius in rings],
            sigma=0.05,
            frequencies_cutoff=lambda r: rings[min(rings, key=lambda ring: abs(ring - r))],
            **layout,
        )
        # escnn shares one basis among all layers of a kind, in every network. Without a copy,
        # moving one network to another device or dtype would change the others.
        self.conv = copy.deepcopy(conv.train())
        # It lists those bases in a set's order, which differs between processes. DDP copies
        # buffers by position, and would give some ranks e1's basis in place of e2's.
        expansion = self.conv.basisexpansion
        expansion._modules = dict(sorted(expansion._modules.items()))

    def train(self, mode: bool = True) -> Self:
        # In eval mode R2Conv caches its filter, which then goes stale and changes the state's keys.
        self.training = mode
        return self

    def forward(self, features: Tensor) -> Tensor:
        return self.conv(self.conv.in_type(features)).tensor


class SteerableCNN(D4CNN):
    """A ``D4CNN`` that stays equivariant however it is trained."""

    def convolution(self, source: ChannelType, target: ChannelType, size: int) -> nn.Module:
        types = {
            ChannelType.INPUT: [SPACE.trivial_repr] * 2,
            ChannelType.HIDDEN: [SPACE.regular_repr] * self.architecture.fields,
            ChannelType.SHAPE: [SPACE.irrep(0, 2), SPACE.irrep(1, 2)],
        }
        return SteerableConv(
            FieldType(SPACE, types[source]),
            FieldType(SPACE, types[target]),
            **geometry(target, size),
        )

    @torch.no_grad()
    def export(self) -> D4CNN:
        """The same function in plain torch."""
        state = {}
        for name, module in self.named_modules():
            if isinstance(module, SteerableConv):
                state[f"{name}.weight"], bias = module.conv.expand_parameters()
                if bias is not None:
                    state[f"{name}.bias"] = bias
        plain = D4CNN(self.architecture, self.preparation)
        plain.load_state_dict(state)
        return plain
