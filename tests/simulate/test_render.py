import galsim
import numpy as np
from support import draw

from shearscore.simulate.placement import StampPlacement
from shearscore.simulate.population import Population
from shearscore.simulate.render import render

COMPOSITE = Population(
    magnitude=np.array([22.5]),
    share=np.array([[0.5, 0.3]]),
    radius=np.array([[0.6, 0.2]]),
    sersic_index=np.array([[1.0, 4.0]]),
    axis_ratio=np.array([[0.4, 0.8]]),
    angle=np.array([[0.2, 1.0]]),
)


def test_rotation_comes_first_then_shear_then_the_offset(survey):
    galaxy = (
        galsim.Exponential(half_light_radius=0.6, flux=500).shear(q=0.4, beta=0.2 * galsim.radians)
        + galsim.DeVaucouleurs(half_light_radius=0.2, flux=300).shear(
            q=0.8, beta=1 * galsim.radians
        )
        + galsim.DeltaFunction(flux=200)
    )
    lensed = galaxy.rotate(0.7 * galsim.radians).shear(g1=0.2, g2=-0.1)
    found = render(COMPOSITE, 0, survey, StampPlacement(0.7, (0.4, -0.3)), [(0.2, -0.1)])[0]
    np.testing.assert_allclose(found, draw(lensed, offset=(0.4, -0.3)), atol=1e-4 * found.max())


def test_shear_does_not_move_the_galaxy(survey):
    images = render(
        COMPOSITE, 0, survey, StampPlacement(0, (0.5, -0.5)), [(0.2, 0), (-0.2, 0), (0, 0.2)]
    )
    for image in images:
        centroid = galsim.Image(image, xmin=0, ymin=0, scale=1).FindAdaptiveMom().moments_centroid
        np.testing.assert_allclose([centroid.x, centroid.y], [32, 31], atol=1e-3)
