"""What the studies of selections and of two-point statistics share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from fields import FieldStudy
from numpy.typing import NDArray

from shearscore import files
from shearscore.evaluate.fields import PLAIN, Exposure
from shearscore.simulate.fields.observe import observe
from shearscore.simulate.fields.rendering import Rendering


class SceneStudy(FieldStudy):
    """One that keeps its renderings."""

    def kept(self, draw: Callable[[], NDArray], *name: object) -> NDArray:
        """Images without noise are kept on disk, for other draws of it and other estimators."""
        path = self.folder / "sums" / f"{self.key(*name)}.npy"
        if not path.exists():
            with files.atomic(path) as scratch, scratch.open("wb") as stream:
                np.save(stream, draw())
        return np.load(path)

    def drawn(self, name: str, rendering: Rendering) -> Rendering:
        """With its image from the disk: 7 MB for each."""
        about = (rendering.scene.seed, rendering.g1, rendering.g2, rendering.band)
        # That is where its cached_property would put it.
        vars(rendering)["image"] = self.kept(lambda: rendering.image, name, *about)
        return rendering


def exposure_of(*bands: Rendering, **changes: Any) -> Exposure:
    """``changes`` are made to each band's ``Field``."""
    exposure = Exposure(bands[0].scene, (0, 0), [], PLAIN)
    exposure.fields = [
        replace(replace(observe(each), image=each.image), **changes) for each in bands
    ]
    return exposure
