"""Bands whose exposures lie on any grids. A band's exposures are combined at each wavevector.

With I_j, P_j and N_j the transform of exposure j, its PSF and its noise power, at one wavevector on
the sky, each has its own deconvolved image f_j = I_j / P_j. The least noisy mean of those is

    f = sum(W_j f_j)        W_j = (|P_j|^2 / N_j) / sum(|P_i|^2 / N_i)

An exposure may lack a part of the cell. It then has a weight m_j(x) that falls smoothly to 0 there.
With f_0 a mean whose weights go by the place and not by the wavevector,

    f = f_0 + sum(W_j [m_j (f_j - f_0)])

That is the first formula wherever every m_j is 1. The brackets hold only noise, so f has the sky's
signal wherever any exposure does. Each exposure's copy of its noise takes the same path.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from threading import Lock
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, unusable_psf
from shearscore.conventions import Flag
from shearscore.detect.cell_filter import CellFilter, PreparedCell
from shearscore.detect.sky_transform import SkyTransform
from shearscore.errors import note
from shearscore.measure.fields.exposure_view import Defects, Exposure, Spectra, as_tensor
from shearscore.measure.fields.frames import PreparedBand, PreparedBands, Unusable
from shearscore.measure.fields.tiling import Cell
from shearscore.measure.fields.transients import Glimpse, count_places, find_transients, glimpse
from shearscore.noise.correction import Draw, noise_levels, symmetric_power
from shearscore.noise.model import SkyLevel
from shearscore.noise.white_noise import white_noise


class Coadd:
    """The sums over the exposures of one band in one cell. Spectra hold the smoothing G."""

    def __init__(self, transform: SkyTransform) -> None:
        self._transform = transform
        zero = torch.zeros_like(transform.gaussian)
        self.precision, self._whole = zero, Spectra(zero + 0j, zero)
        """Of all the exposures, and the sums over those that lack no part."""
        self._partial: list[tuple[Tensor, Tensor]] = []
        self._of_partial, self._rough, self._rough_weight = zero + 0j, as_tensor(0), as_tensor(0)

    def add(self, spectra: Spectra, weight: NDArray | float) -> None:
        transform, (weighted, precision) = self._transform, spectra
        self.precision = self.precision + precision
        if np.min(weight) == 1:
            self._whole = Spectra(
                self._whole.weighted + weighted, self._whole.precision + precision
            )
            return
        m = as_tensor(weight)
        image = self._add_roughly(spectra, m)
        self._of_partial += precision * transform.of_image(image)
        self._partial.append((precision, m))

    def sky(self) -> Tensor:
        """f, with the copy of the noise as its imaginary part."""
        transform, whole, gaussian = self._transform, self._whole, self._transform.gaussian
        if not self._partial:
            return whole.weighted / whole.precision
        if whole.precision.any():
            self._add_roughly(whole, as_tensor(1))
        rough = self._rough / self._rough_weight.clamp(min=1e-30)
        first = transform.of_image(rough)
        brackets = gaussian * whole.weighted - whole.precision * first + self._of_partial
        for precision, m in self._partial:
            brackets -= precision * transform.of_image(m * rough)
        return torch.where(gaussian > 0, (first + brackets / self.precision) / gaussian, 0)

    def _add_roughly(self, spectra: Spectra, m: Tensor) -> Tensor:
        """To f_0, by the inverse of its whole variance. Gives m_j f_j."""
        gaussian = self._transform.gaussian
        image = m * self._transform.image(gaussian * spectra.weighted / spectra.precision)
        weight = 1 / (gaussian**2 / spectra.precision).mean()
        self._rough = self._rough + weight * image
        self._rough_weight = self._rough_weight + weight * m
        return image


class CellCoverage:
    """What the exposures of one band make of each pixel of a cell's frame."""

    def __init__(self) -> None:
        self.total, self._psf_weight, self._psf = 0.0, 0.0, np.zeros(3)
        """The sum of their inverse variances."""
        self._informations: list[float] = []
        self._maps: list[Any] = [0.0] * 5
        """Weighted sums of 1, the bad and the thick pixels, the inverse variance and the weight."""
        self._on_an_image: NDArray | bool = False
        self._clear: NDArray | bool = False

    def add(self, variance: float, psf_shape: NDArray, information: float, its: Defects) -> None:
        """``information`` is the inverse variance that it gives a source's flux."""
        self.total += 1 / variance
        self._informations.append(information)
        share = information * (float(np.mean(its.weight)) + 1e-9)
        self._psf_weight, self._psf = self._psf_weight + share, self._psf + share * psf_shape
        weight = its.weight * np.float32(information)
        terms = (1, its.bad, its.thick, its.inverse_variance, weight)
        self._maps = [old + weight * new for old, new in zip(self._maps, terms, strict=True)]
        self._on_an_image = self._on_an_image | (its.flags & Flag.EDGE == 0)
        self._clear = self._clear | (its.flags == 0)

    @property
    def psf_shape(self) -> NDArray:
        return self._psf / self._psf_weight

    @property
    def flags(self) -> NDArray:
        """A source needs one exposure in which it lies clear of the edge and of every hole."""
        return np.where(self._clear, 0, np.where(self._on_an_image, Flag.MASKED, Flag.EDGE))

    def filled(self) -> tuple[NDArray, NDArray]:
        """The shares of each pixel that are filled in, and that lie in a thick defect."""
        weight, bad, thick, _, _ = self._maps
        weight = np.maximum(weight, 1e-30)
        return np.asarray(bad / weight, np.float32), np.asarray(thick / weight, np.float32)

    def sigma(self, together: float) -> NDArray:
        """Of the noise in each pixel, as a flux feels it. Nowhere is it far above that of the
        worst exposure.

        Weighting by wavevector gives a flux the information ``together``, which is more than the
        sum of the exposures' own. A place has that gain as far as it has several of them, which is
        measured by 1 - sum(w^2) / sum(w)^2.
        """
        (weight, _, _, here, squares), own = self._maps, np.array(self._informations)
        gain, mixed = 1.0, 1 - np.sum(own**2) / own.sum() ** 2
        if mixed > 1e-6:
            mixed_here = 1 - squares / np.maximum(weight * weight, 1e-30)
            gain += float(together / own.sum() - 1) * np.clip(mixed_here / float(mixed), 0, 1)
        return np.sqrt(together / self.total / np.maximum(gain * here, float(own.min()) / 2))


class CanvasBands:
    """``bands`` has the exposures of each."""

    def __init__(self, bands: list[list[Exposure]], seed: int) -> None:
        self._bands, self._seed, self._transform = bands, seed, bands[0][0].transform
        self._counting = Lock()
        self._left_out, self.transients = Counter[tuple[str, str]](), Counter[str]()

    def prepare(self, cells: Sequence[Cell]) -> Iterator[PreparedBands | Unusable | None]:
        """None stands for a cell that some band does not reach."""
        return map(self._of_cell, cells)

    def finish(self, cells: int) -> None:
        """Tell what was left out."""
        for name, count in self.transients.items():
            note(
                f"{name} shows what the other exposures do not in {count} places, and is left out "
                "there"
            )
        for name in dict.fromkeys(name for name, _ in self._left_out):
            own = {reason: n for (each, reason), n in self._left_out.items() if each == name}
            note(
                f"{name} is left out of {sum(own.values())} of the {cells} cells: {next(iter(own))}"
            )

    def _of_cell(self, cell: Cell) -> PreparedBands | Unusable | None:
        bands, flags = [], np.zeros((cell.size, cell.size), np.int32)
        for exposures in self._bands:
            if (found := self._of_band(exposures, cell)) is None or isinstance(found, Unusable):
                return found
            bands.append(found[0])
            flags |= found[1]
        return PreparedBands(bands, flags, None)

    def _of_band(
        self, exposures: list[Exposure], cell: Cell
    ) -> tuple[PreparedBand, NDArray] | Unusable | None:
        coadd, coverage, glimpses, lost = self._sum(exposures, cell, None)
        if not coverage.total:
            return next((Unusable(f"in {name}, {reason}") for name, reason in lost), None)
        transients = find_transients(glimpses) if len(glimpses) > 1 else {}
        if transients:
            coadd, coverage, _, _ = self._sum(exposures, cell, transients)
        with self._counting:
            self._left_out.update(lost)
            for number, where in transients.items():
                if count := count_places(where[cell.owned()]):
                    self.transients[exposures[number].reader.observation.name] += count
        band = self._prepared(exposures[0], cell, coadd, coverage)
        return band if isinstance(band, Unusable) else (band, coverage.flags)

    def _sum(
        self, exposures: list[Exposure], cell: Cell, transients: dict[int, NDArray] | None
    ) -> tuple[Coadd, CellCoverage, dict[int, Glimpse], list[tuple[str, str]]]:
        """One exposure at a time. Without ``transients``, it keeps what their search needs."""
        transform, coverage = self._transform, CellCoverage()
        coadd, glimpses, lost = Coadd(transform), {}, []
        for number, exposure in enumerate(exposures):
            image = exposure.reader.observation
            if isinstance(view := exposure.view(cell, self._seed), Unusable):
                lost.append((image.name, view.reason))
                continue
            if view is None:
                continue
            defects = view.defects((transients or {}).get(number))
            coadd.add(spectra := view.spectra(), defects.weight)
            information = self._information(spectra.precision)
            coverage.add(view.variance, view.psf_shape, information, defects)
            if transients is None and image.is_searched and len(exposures) > 1:
                weight = defects.weight * defects.inverse_variance
                glimpses[number] = glimpse(transform, *spectra, weight)
        return coadd, coverage, glimpses, lost

    def _prepared(
        self, first: Exposure, cell: Cell, coadd: Coadd, coverage: CellCoverage
    ) -> PreparedBand | Unusable:
        """Its noise is stated as that of pixels whose variance is 1 / ``coverage.total``."""
        transform, geometry, model = self._transform, self._transform.geometry, first.model
        power = transform.by_sign(coverage.total / coadd.precision)
        smoothed = power * geometry.noise_weight
        if (amplification := math.sqrt(smoothed.max())) > MAX_AMPLIFICATION:
            name, problem = (
                first.reader.observation.name,
                unusable_psf(amplification, model.preparation),
            )
            return Unusable(f"in {name} and the other exposures of its band, {problem}")
        smoothing = CellFilter.of_deconvolved(geometry, power)
        data, copy = smoothing.of_modes(transform.parts(coadd.sky()))
        (x, y), noisy = cell.origin.tolist(), any(each.reader.noise.sigma for each in self._all)
        box = slice(y, y + cell.size), slice(x, x + cell.size)
        sigma, addition = noisy * coverage.sigma(self._information(coadd.precision)), None
        if noisy and not smoothing.is_symmetric:
            white = white_noise(self._seed, first.reader.keys[-1], *box)
            addition = smoothing.addition(as_tensor(sigma * white))
        symmetric = symmetric_power(smoothed, geometry.fourier, geometry.smoothing)
        level = noise_levels(symmetric, geometry.fourier, model.preparation)
        return PreparedBand(
            PreparedCell(data, Draw(copy, addition)),
            level[0].double().numpy(),
            SkyLevel(sigma if np.ndim(sigma) else float(sigma), box),
            power[0, 0, 0, 0].item(),
            coverage.psf_shape,
            *coverage.filled(),
            smoothing.noise_spectrum,
        )

    def _information(self, precision: Tensor) -> float:
        """The inverse variance of a source's flux."""
        return 1 / (self._transform.gaussian**4 / precision).mean().item()

    @property
    def _all(self) -> Iterator[Exposure]:
        return (each for band in self._bands for each in band)
