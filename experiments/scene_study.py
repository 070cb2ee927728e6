"""What the studies of selections and of two-point statistics share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from fields import SIDE, SMALL_SIDE, FieldStudy
from numpy.typing import NDArray
from study import Study

from shearscore import files
from shearscore.evaluate.fields import PLAIN, Exposure
from shearscore.measure.estimator import Estimator
from shearscore.simulate.fields.observe import observe
from shearscore.simulate.fields.rendering import Rendering


class SceneStudy(FieldStudy):
    """The scenes of ``fields``, under another name."""

    def __init__(self, name: str, doc: str | None, arguments: Sequence[str] | None) -> None:
        Study.__init__(self, name, doc, arguments)
        self.side = SMALL_SIDE if self.small else SIDE
        self.population = self._unseen_galaxies()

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


def in_cancelling_noise(exposure: Exposure, estimator: Estimator, seed: int) -> Iterator[Table]:
    """Four catalogues, as a user would get them, in whose sum the noise cancels to second order.

    The image gets +a and -a while ``detect`` draws b, and then the two change places.
    """
    for of_image, of_detect in ((2 * seed, 2 * seed + 1), (2 * seed + 1, 2 * seed)):
        white = exposure.white(of_image)
        for sign in (1, -1):
            yield exposure.detect(estimator, of_detect, [sign * each for each in white])
