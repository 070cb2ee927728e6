"""``StampPreparer`` with its loops compiled, for measuring on the CPU."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.deconvolve import Operators, Prepared, tangent_terms
from shearscore.calibrate.modes import STAMP_AXIS, Filter, FourierGrid
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.recentre import Recentre
from shearscore.calibrate.tangents import Cause, Tangents, as_array
from shearscore.compiled import jit
from shearscore.compiled.centring import centred_modes
from shearscore.compiled.derivatives import mode_coefficients
from shearscore.compiled.modes import filtered_modes, filtered_noise
from shearscore.compiled.views import Folded, ViewPlan, centred_views
from shearscore.estimators.model import Model
from shearscore.estimators.shapelets import Photometry
from shearscore.measure.stamps.preparer import CentredModes, StampModes, StampPreparer
from shearscore.noise.correction import Draw

IMAGES = 4
"""The data, the copy, the addition and at most one noise-free image."""


def stamp_preparer(
    preparation: Preparation,
    psf: Tensor,
    pixel_scale: float,
    shape: Sequence[int],
    correlation: Tensor | None = None,
) -> StampPreparer:
    """The fastest for the PSF's device."""
    compiled = jit.enabled() and psf.is_cpu and psf.dtype == torch.float32
    kind = CompiledStampPreparer if compiled else StampPreparer
    return kind(preparation, psf, pixel_scale, shape, correlation)


class CompiledStampPreparer(StampPreparer):
    COMPILED = True

    def modes(self, stamps: Tensor) -> Tensor:
        fourier, (_, ny, nx) = self.deconvolver.fourier, stamps.shape
        waves = _half_waves(fourier, ny, nx)
        parts = _parts(self.deconvolver.filter)
        return _as_modes(filtered_modes(stamps.contiguous().numpy(), *waves, *parts))

    def draw(
        self, sigma: Tensor, seed: int | Sequence[int], first_row: int, rows: NDArray | None = None
    ) -> Draw:
        return self.noise.draw(sigma, seed, first_row, rows, _coloured)

    def _views(
        self, model: Model, images: StampModes, tangents: Tangents
    ) -> tuple[Prepared, Tensor]:
        plan = _plan(self.deconvolver.in_y, self.deconvolver.in_x, self._recentre)
        found = centred_views(*_mixture(model, images), plan, as_array(tangents))
        views, centres = (torch.from_numpy(each).flatten(0, 1) for each in found)
        return Prepared(views), centres

    def _in_modes(
        self, model: Model, images: StampModes, noise_level: Tensor, tangents: Tangents
    ) -> CentredModes:
        shapelets, centring = model.network.reads, self._centring
        assert shapelets is not None
        noise = model.correction.inflation * noise_level[: images.data.shape[STAMP_AXIS], 0]
        modes, centres = centred_modes(
            *_mixture(model, images),
            np.tile(centring.edge_factor.numpy().repeat(2), 2),
            centring.wave.numpy(),
            centring.sigma * self.deconvolver.fourier.k[1].item(),
            centring.sigma,
            noise.double().numpy(),
            self.deconvolver.preparation.centroid_steps,
            shapelets.order,
            mode_coefficients((*shapelets.modes, *Photometry.MODES), shapelets.order),
            as_array(tangents),
        )
        of_network, of_photometry = (
            torch.from_numpy(modes).flatten(0, 1).tensor_split([len(shapelets.modes)], 2)
        )
        lost = self._lost(centring.sigma * torch.from_numpy(centres).flatten(0, 1))
        return CentredModes(of_network, of_photometry, lost)


@lru_cache(maxsize=8)
def _plan(y: Operators, x: Operators, recentre: Recentre) -> ViewPlan:
    """With the products of ``Deconvolver.prepare``."""
    preparation = recentre.preparation
    return ViewPlan(
        Folded.of(1.0, (y.plain, x.plain)),
        # The first component of each tangent is even along both axes, and the second is odd.
        tuple(
            Folded.of(parity, *terms)
            for cause in Cause
            for parity, terms in zip((1.0, -1.0), tangent_terms(cause, y, x), strict=True)
        ),
        recentre.grid.numpy(),
        recentre.wavenumbers.numpy(),
        recentre.shift_basis.numpy(),
        float(preparation.centroid_window),
        recentre.area,
        preparation.centroid_steps,
        preparation.view_size,
    )


@lru_cache(maxsize=8)
def _half_waves(fourier: FourierGrid, ny: int, nx: int) -> tuple[NDArray, NDArray]:
    """Folding counts the middle pixel of an odd side twice."""
    in_y = fourier.waves(ny)[0].view(2, -1, ny)[..., : (ny + 1) // 2].numpy().copy()
    in_x = fourier.waves(nx)[1].view(nx, -1, 2).permute(2, 0, 1)[:, : (nx + 1) // 2].numpy().copy()
    in_y[:, :, -1] /= 1 + ny % 2
    in_x[:, -1] /= 1 + nx % 2
    return in_y, in_x


def _coloured(fourier: FourierGrid, sigma: Tensor, bits: NDArray, spectrum: Filter) -> Tensor:
    side = 2 * fourier.count
    scale, level = (each.contiguous().numpy() for each in (fourier.white_scale, sigma))
    by_stamp = bits.view(np.int32).reshape(-1, side, side)
    return _as_modes(filtered_noise(by_stamp, scale.reshape(side, side), level, *_parts(spectrum)))


def _mixture(model: Model, images: StampModes) -> tuple[tuple[NDArray, ...], NDArray]:
    """The images as flat matrices, and their weights in the value image and in each tangent image,
    on each side."""
    data, draw, also = images
    of_correction = model.correction.weights(draw)
    weights = np.zeros((len(of_correction), 2 + len(also), IMAGES), np.float32)
    weights[:, :2, :-1], weights[:, 2:, -1] = of_correction, 1
    (last,) = also or [data]
    modes = (data, draw.copy, data if draw.addition is None else draw.addition, last)
    return tuple(
        _by_stamp(each.movedim(STAMP_AXIS, 0)).reshape(data.shape[STAMP_AXIS], 1, -1)
        for each in modes
    ), weights


def _parts(spectrum: Filter) -> tuple[NDArray, NDArray]:
    return _by_stamp(spectrum.even.transpose(0, 1)), _by_stamp(spectrum.odd.transpose(0, 1))


def _by_stamp(values: Tensor) -> NDArray:
    """Complex numbers, with their two parts side by side."""
    return values.contiguous().numpy().view(np.float32)


def _as_modes(matrices: NDArray) -> Tensor:
    """(n, 2K, 2K) -> a tensor of modes, in the same memory."""
    count = matrices.shape[1] // 2
    by_stamp = torch.from_numpy(matrices.view(np.complex64)).view(-1, 2, count, count)
    return by_stamp.movedim(0, STAMP_AXIS)
