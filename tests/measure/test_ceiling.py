import galsim
import numpy as np
import pytest
import torch
from support import draw

import shearscore
from shearscore.calibrate.response import Measured
from shearscore.measure.ceiling import under_ceiling

LARGEST_SHAPE = 2.0


def test_its_response_is_its_finite_difference():
    e = torch.randn(200, 2).double() * torch.logspace(-1, 1.5, 200)[:, None]
    de, step = torch.randn(200, 2, 1).double(), 1e-6
    moved = (Measured(e + h * de[..., 0], de) for h in (step, -step))
    ahead, back = (under_ceiling(each, LARGEST_SHAPE).value for each in moved)
    found = under_ceiling(Measured(e, de), LARGEST_SHAPE)
    torch.testing.assert_close(found.response[..., 0], (ahead - back) / (2 * step))
    assert found.value.norm(dim=1).max() <= LARGEST_SHAPE
    ordinary = e.norm(dim=1) < 0.8
    torch.testing.assert_close(found.value[ordinary], e[ordinary], rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["lsst-i", "lsst-field"])
def test_a_huge_flat_galaxy_does_not_outweigh_a_thousand_others(name):
    galaxy = galsim.Gaussian(half_light_radius=2.7, flux=66_000).shear(
        q=0.6, beta=0 * galsim.degrees
    )
    options = {"pixel_scale": 0.2, "noise_sigma": 0.594}
    (row,) = shearscore.load(name).measure(draw(galaxy), draw(), **options)
    assert row["flags"] == 0 and 0 < np.hypot(row["e1"], row["e2"]) <= LARGEST_SHAPE
