"""What every estimator's network offers."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation


def noise_free(view: Tensor) -> Tensor:
    """The noise level of views that hold no noise."""
    return view.new_zeros(len(view), 2)


class Network(nn.Module, ABC):
    """A smooth map from the recentred view (n, view, view) to a shape (n, 2)."""

    kind: ClassVar[str]
    """The name of a direct subclass in estimator files."""

    @abstractmethod
    def forward(self, view: Tensor, noise_level: Tensor) -> Tensor:
        """``noise_level`` is ``PreparedNoise.level``, (n, 2), or ``noise_free(view)``."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The plain values from which ``from_settings`` builds this network again."""

    @classmethod
    @abstractmethod
    def from_settings(cls, settings: dict[str, Any], preparation: Preparation) -> Self: ...

    def label(self, view: Tensor, intrinsic: Tensor) -> Tensor:
        """The shape of a noise-free view, as a label. It may use the simulation's truth (n, 2)."""
        return self(view, noise_free(view))

    def export(self) -> "Network":
        """The same function, in the form that is saved."""
        return self

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "settings": self.settings()}

    @staticmethod
    def build(description: dict[str, Any], preparation: Preparation) -> "Network":
        """An untrained network from the output of ``describe``."""
        kinds = {kind.kind: kind for kind in Network.__subclasses__()}
        return kinds[description["kind"]].from_settings(description["settings"], preparation)
