"""The score net as a catalogue's weight. It is small, so a plain loop trains it in seconds."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from shearscore.catalog.rows import Rows
from shearscore.estimators.score_net import ScoreArchitecture, ScoreInputs, ScoreNet
from shearscore.infer.weighting.weight import Axis, Weight

ARCHITECTURE = ScoreArchitecture(width=32, depth=2, head_depth=2, shared_weight=True)
STEPS, BATCH, LEARNING_RATE = 1000, 2048, 1e-2


@dataclass(frozen=True)
class NetWeight(Weight):
    kind = "rdsm"
    axes: list[Axis]  # of the spin-0 columns
    network: ScoreNet

    def __call__(self, invariants: NDArray) -> tuple[NDArray, NDArray]:
        centre, scale = self.network.centre.numpy(), self.network.scale.numpy()
        inputs, slopes = invariants / scale[0] ** 2, np.full(invariants.shape, 1 / scale[0] ** 2)
        for i, axis in enumerate(self.axes, 1):
            t, slope = axis(invariants[:, i])
            inputs[:, i], slopes[:, i] = (t - centre[i + 1]) / scale[i + 1], slope / scale[i + 1]
        with torch.inference_mode(False), torch.enable_grad():
            tensor = torch.from_numpy(inputs).requires_grad_()
            weight = self.network.weight(tensor.roll(-1, 1))[:, 0]
            (gradient,) = torch.autograd.grad(weight.sum(), tensor)
        return weight.detach().numpy(), gradient.numpy() * slopes

    def state(self) -> dict[str, Any]:
        return {
            "axes": list(map(asdict, self.axes)),
            "architecture": asdict(self.network.architecture),
            "weights": {name: each.tolist() for name, each in self.network.state_dict().items()},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        with torch.random.fork_rng(devices=[]):
            network = ScoreNet(ScoreArchitecture(**state["architecture"]), len(state["axes"]))
        weights = {k: torch.tensor(v, dtype=torch.float64) for k, v in state["weights"].items()}
        network.double().requires_grad_(False).load_state_dict(weights)
        return cls([Axis(**axis) for axis in state["axes"]], network)


def fit(rows: Rows, sigma: float, seed: int) -> NetWeight:
    shape, shape_response = rows.shape.mean(0), rows.shape_response.mean(0)
    spin0, spin0_response = rows.spin0.mean(0), rows.spin0_response.mean(0)
    axes = [Axis.fit(column) for column in spin0.T]
    for i, axis in enumerate(axes):
        spin0[:, i], slope = axis(spin0[:, i])
        spin0_response[:, i] *= slope[:, None]
    # The target is as large as R / rms(e), and the net starts near 1.
    scale = np.sqrt((shape**2).mean()) / abs(shape_response[:, 0, 0].mean())

    def tensor(values: NDArray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, np.float32))

    features = tensor(np.concatenate([shape, spin0], 1))
    responses = tensor(scale * np.concatenate([shape_response, spin0_response], 1))
    thinning = tensor(scale * rows.thinning.mean(0))
    weights = tensor(rows.weight.mean(0) / rows.weight.mean())
    is_thinned = bool(thinning.any())
    perturbed = responses.any(2).any(0).float()

    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.manual_seed(seed)
        network = ScoreNet(ARCHITECTURE, len(axes))
        network.fit_normalisation(features)
        optimizer = torch.optim.AdamW(network.parameters(), LEARNING_RATE, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, LEARNING_RATE, STEPS, pct_start=0.1
        )
        for _ in range(STEPS):
            batch = torch.randint(len(features), (min(BATCH, len(features)),))
            shapes = ScoreInputs(features[batch], responses[batch])
            perturbation = torch.randn(shapes.features.shape)
            losses = network.losses(shapes, perturbation, sigma, perturbed)
            if is_thinned:
                # Thinning adds -t to the target, and |s - target + t|^2 depends on s through 2 s.t.
                inputs = network.normalise(shapes.features) + sigma * perturbation * perturbed
                losses = losses + 2 * (network.from_normalised(inputs) * thinning[batch]).sum(1)
            optimizer.zero_grad()
            (losses * weights[batch]).mean().backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step()
            schedule.step()
    return NetWeight(axes, network.double().requires_grad_(False))
