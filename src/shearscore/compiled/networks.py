"""The networks that have a faster form than autograd gives them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.response import Measured
from shearscore.compiled.encoder import CompiledEncoder
from shearscore.estimators.adaptive import AdaptiveEncoder
from shearscore.estimators.fpfs import FPFS
from shearscore.estimators.model import Model

WithResponse = Callable[[Prepared, Tensor], Measured]
"""The network's inputs with their tangents, and the noise level -> the shape and its slopes."""

FORMS: dict[type, Callable[[Any, float], WithResponse]] = {
    AdaptiveEncoder: CompiledEncoder,
    FPFS: lambda fpfs, _: lambda modes, _: fpfs.with_response(modes.stack),
}
"""Each is made from the network and its smoothing. A subclass may differ, and so gets none."""


def compiled_network(model: Model) -> WithResponse | None:
    form = FORMS.get(type(model.network)) if model.device.type == "cpu" else None
    return None if form is None else form(model.network, model.network_smoothing)
