"""All that a measurement takes from the PSF, and whether an estimator can work through it."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, unusable_psf
from shearscore.calibrate.trained_range import PSFShape, psf_shape
from shearscore.estimators.model import Model
from shearscore.measure.aliasing import ALLOWED_BIAS, ALLOWED_WITHOUT_RANGE, aliasing_bias
from shearscore.measure.stamps.compiled import stamp_preparer


class Optics:
    """For stamps of one ``shape``, seen through ``psf``: (1 or n, py, px)."""

    def __init__(
        self,
        model: Model,
        psf: Tensor,
        pixel_scale: float,
        shape: Sequence[int],
        correlation: Tensor | None = None,
    ) -> None:
        self.preparer = stamp_preparer(model.preparation, psf, pixel_scale, shape, correlation)
        self._deconvolver = self.preparer.deconvolver
        self._aliasing = aliasing_bias(psf, model.smoothing / pixel_scale)
        allowed = ALLOWED_BIAS if model.trained_range else ALLOWED_WITHOUT_RANGE
        self.too_coarse = self._aliasing > (model.aliasing_limit or allowed)
        self.bad = self.too_coarse | (self._deconvolver.amplification > MAX_AMPLIFICATION)

    @cached_property
    def shape(self) -> PSFShape:
        return psf_shape(self._deconvolver)

    def problem(self, row: int) -> str:
        """Why a PSF is ``bad``."""
        amplification = self._deconvolver.amplification[row].item()
        if amplification > MAX_AMPLIFICATION:
            return unusable_psf(amplification, self._deconvolver.preparation)
        return (
            "the PSF is too coarsely sampled, or too noisy, for a smoothing of "
            f'{self._deconvolver.preparation.smoothing:.3g}": its aliases may give |m| of '
            f"{self._aliasing[row]:.1g}; check the pixel scale, or use finer pixels"
        )
