"""The noise-free catalogue that the score net learns from."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from shearscore import files
from shearscore.calibrate.response import respond
from shearscore.estimators.model import Model
from shearscore.estimators.network import noise_free
from shearscore.estimators.score import FluxAndSize, Spin0
from shearscore.estimators.score_net import Shapes
from shearscore.measure.kernel import StampKernel, differentiate
from shearscore.simulate.batches import Unsheared
from shearscore.simulate.survey import Survey

FORMAT = 1
ROW_SHAPE = (6, 3)
"""e1, e2, two measured and two intrinsic spin-0 inputs, each with its value, d/dg1 and d/dg2."""
FEATURES: dict[Spin0, list[int]] = {
    "none": [0, 1],
    "measured": [0, 1, 2, 3],
    "intrinsic": [0, 1, 4, 5],
}


class ShapeMeasurer(nn.Module):
    """Noise-free stamps -> catalogue rows (n, *ROW_SHAPE). Every kind of spin-0 input is kept."""

    def __init__(self, estimator: Model, survey: Survey) -> None:
        super().__init__()
        self.estimator = estimator
        self.flux_and_size = FluxAndSize(estimator.preparation)
        self.survey = survey

    def forward(self, batch: Unsheared) -> Tensor:
        estimator = self.estimator
        psf = torch.from_numpy(self.survey.psf_image).to(batch.images)[None]
        kernel = StampKernel(estimator.preparation, psf, self.survey.pixel_scale, psf.shape[1:])
        modes = kernel.modes(batch.images)
        view, _ = kernel.view(modes, modes)
        shape = differentiate(estimator.network, view, noise_free(view.pixels))
        parts = [shape, respond(self.flux_and_size, view)]
        rows = [torch.cat([value[..., None], response], 2) for value, response in parts]
        return torch.cat([*rows, nn.functional.pad(batch.intrinsic[..., None], (0, 2))], 1)


@dataclass(frozen=True)
class ShapeCatalog:
    train: Tensor  # (n, *ROW_SHAPE)
    validation: Tensor

    def shapes(self, subset: str, spin0: Spin0) -> Shapes:
        rows = getattr(self, subset)[:, FEATURES[spin0]]
        return Shapes(rows[..., 0].contiguous(), rows[..., 1:].contiguous())

    def save(self, path: Path) -> None:
        files.write_tensors(path, "shape catalogue", FORMAT, vars(self))

    @classmethod
    def load(cls, path: Path) -> "ShapeCatalog":
        content = files.read_tensors(path, "shape catalogue", FORMAT)
        return cls(content["train"], content["validation"])
