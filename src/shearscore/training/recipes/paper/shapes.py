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
from shearscore.estimators.score_net import ScoreInputs
from shearscore.measure.kernel import differentiate
from shearscore.measure.stamps.preparer import StampPreparer
from shearscore.simulate.batches import Unsheared
from shearscore.simulate.survey import Survey

FORMAT = 1
QUANTITIES = ("e1", "e2", "flux", "size", "true magnitude", "true radius")
"""As the score net takes them: ``FluxAndSize`` and ``Unsheared.intrinsic`` give the scales."""
ROW_SHAPE = (len(QUANTITIES), 3)
"""A galaxy's row holds the value, d/dg1 and d/dg2 of each quantity."""
FEATURES: dict[Spin0, tuple[str, ...]] = {
    "none": ("e1", "e2"),
    "measured": ("e1", "e2", "flux", "size"),
    "intrinsic": ("e1", "e2", "true magnitude", "true radius"),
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
        preparer = StampPreparer(estimator.preparation, psf, self.survey.pixel_scale, psf.shape[1:])
        modes = preparer.modes(batch.images)
        view, _ = preparer.view(modes, modes)
        shape = differentiate(estimator.network, view, noise_free(view.pixels))
        flux_and_size = respond(self.flux_and_size, view)
        intrinsic = batch.intrinsic, batch.intrinsic.new_zeros(*batch.intrinsic.shape, 2)
        parts = (shape, flux_and_size, intrinsic)  # the truth does not respond to shear
        return torch.cat([torch.cat([value[..., None], slopes], 2) for value, slopes in parts], 1)


@dataclass(frozen=True)
class ShapeCatalog:
    train: Tensor  # (n, *ROW_SHAPE)
    validation: Tensor

    def shapes(self, subset: str, spin0: Spin0) -> ScoreInputs:
        chosen = [QUANTITIES.index(name) for name in FEATURES[spin0]]
        value, response = getattr(self, subset)[:, chosen].split([1, 2], dim=2)
        return ScoreInputs(value.squeeze(2).contiguous(), response.contiguous())

    def save(self, path: Path) -> None:
        files.write_tensors(path, "shape catalogue", FORMAT, vars(self))

    @classmethod
    def load(cls, path: Path) -> "ShapeCatalog":
        content = files.read_tensors(path, "shape catalogue", FORMAT)
        return cls(content["train"], content["validation"])
