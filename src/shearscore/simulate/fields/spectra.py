"""The Fourier transforms of sources: by GalSim, which is the reference, or fast from tables."""

from functools import cache

import galsim
import numpy as np
import torch
from numpy.typing import NDArray

from shearscore.simulate.fields.shapes import Shapes
from shearscore.simulate.fields.stamps import Modes
from shearscore.simulate.fourier import KNEE, TABLE_SIZE, sersic_table


def galsim_spectra(shapes: Shapes, modes: Modes) -> NDArray:
    """For a flux of 1: (n, ky, kx)."""
    bounds = galsim.BoundsI(0, modes.reach, -modes.reach, modes.reach)
    drawn = galsim.ImageCF(bounds, scale=modes.step)
    spectra = np.zeros((len(shapes.flux), *drawn.array.shape), np.complex64)

    def transform(profile: galsim.GSObject, matrix: NDArray, flux: float) -> NDArray:
        # These two are GalSim's documented forms of transform and drawKImage without the checks.
        area = abs(matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0])
        galsim._Transform(profile, matrix, flux_ratio=flux / area)._drawKImage(drawn)
        return drawn.array

    for source, spectrum in enumerate(spectra):
        if picture := shapes.picture[source]:
            profile = picture()
            spectrum += transform(profile, shapes.placing[source], 1 / profile.flux)
            continue
        spectrum += 1 - shapes.share[source].sum()
        parts = (shapes.share[source], shapes.index[source], shapes.matrix[source])
        for share, index, matrix in zip(*parts, strict=True):
            if share > 0:
                spectrum += transform(_round_profile(index), matrix, share)
    return spectra


@cache
def _round_profile(index: float) -> galsim.GSObject:
    if index == 1:
        return galsim.Exponential(half_light_radius=1)
    return galsim.Sersic(index, half_light_radius=1)


def tabulated_spectra(shapes: Shapes, modes: Modes) -> NDArray:
    """As ``galsim_spectra``, but real. A component's transform is its table's at |matrix^T k|."""
    kx, ky = (torch.from_numpy(k).float() for k in (modes.kx, modes.ky[:, None]))
    source, part = np.nonzero(shapes.share > 0)
    point = torch.from_numpy(1 - shapes.share.sum(1)).float()
    spectra = point[:, None, None].repeat(1, len(ky), len(kx))
    if len(source):
        matrix = torch.from_numpy(shapes.matrix[source, part]).float()[..., None, None]
        u = matrix[:, 0, 0] * kx + matrix[:, 1, 0] * ky
        v = matrix[:, 0, 1] * kx + matrix[:, 1, 1] * ky
        size = u.mul_(u).addcmul_(v, v).sqrt_()
        place = size.div_(size + KNEE).mul_(TABLE_SIZE - 1)
        indices, which = np.unique(shapes.index[source, part], return_inverse=True)
        table = torch.cat([sersic_table(float(index)) for index in indices])
        cell = place.int().add_(torch.from_numpy(which * TABLE_SIZE).int()[:, None, None])
        found = table.index_select(0, cell.flatten()).view(cell.shape)
        values = torch.addcmul(found.real, found.imag, place.frac_())
        values *= torch.from_numpy(shapes.share[source, part]).float()[:, None, None]
        spectra.index_add_(0, torch.from_numpy(source), values)
    return spectra.numpy()
