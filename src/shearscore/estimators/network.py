"""What every estimator's network offers."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation
from shearscore.catalog.columns import ROTATION, SQUARE
from shearscore.estimators import kinds
from shearscore.estimators.shapelets import Shapelets


def noise_free(view: Tensor) -> Tensor:
    """The noise level of views that hold no noise."""
    return view.new_zeros(len(view), 2)


class Network(nn.Module, ABC):
    """A smooth map from the recentred view (n, view, view) to a shape (n, 2).

    It must treat each row by itself, and its shape must turn and mirror with the view. A subclass
    sets ``kind``, takes ``preparation`` as an argument, and keeps each of its other arguments,
    which are plain values, as an attribute of the same name.
    """

    kind: ClassVar[str]
    """Its name in estimator files. A subclass that sets one registers itself."""
    symmetry: ClassVar[str] = SQUARE
    """``"rotation"`` if its shape turns with the view by any angle, as the exact shear needs."""
    follows_seeing: ClassVar[bool] = False
    """Whether it is told its smoothing, and is to be trained at each that the seeing calls for."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            kinds.register(cls.kind, cls)

    @abstractmethod
    def forward(self, view: Tensor, noise_level: Tensor) -> Tensor:
        """``noise_level`` is ``PreparedNoise.level``, or ``noise_free(view)``."""

    @property
    def reads(self) -> Shapelets | None:
        """The shapelet modes that it takes, or None if it takes the view itself."""
        return None

    def of_inputs(self, inputs: Tensor, noise_level: Tensor, smoothing: Tensor | float) -> Tensor:
        """The shape, from what it ``reads``."""
        return self(inputs, noise_level)

    def settings(self) -> dict[str, Any]:
        """The plain values from which ``from_settings`` builds this network again."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if name != "preparation"}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], preparation: Preparation) -> Self:
        return cls(preparation=preparation, **settings)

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
        kind: type[Network] = kinds.find(description["kind"])
        return kind.from_settings(description["settings"], preparation)


class ModeNetwork(Network):
    """A network that reads only shapelet modes. At a peak it needs no view, which is far faster.

    A subclass sets ``self.shapelets`` and defines ``of_modes``.
    """

    shapelets: Shapelets
    symmetry = ROTATION

    def forward(self, view: Tensor, noise_level: Tensor) -> Tensor:
        return self.of_modes(self.shapelets(view), noise_level, self.shapelets.smoothing)

    @property
    def reads(self) -> Shapelets:
        return self.shapelets

    def of_inputs(self, inputs: Tensor, noise_level: Tensor, smoothing: Tensor | float) -> Tensor:
        return self.of_modes(inputs, noise_level, smoothing)

    @abstractmethod
    def of_modes(self, modes: Tensor, noise_level: Tensor, smoothing: Tensor | float) -> Tensor:
        """(n, len(shapelets.modes)) -> (n, 2). The modes are at ``smoothing``: one, or (n, 1)."""
