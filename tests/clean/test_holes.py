import numpy as np
import pytest
from scipy import ndimage

from shearscore.clean.holes import distance_to


@pytest.mark.parametrize("count", [0, 1, 6, 300])
def test_the_distance_to_holes_is_the_whole_images_within_its_reach(count):
    holes = np.zeros((120, 90), bool)
    for y, x in np.random.default_rng(count).integers(0, 90, (count, 2)):
        holes[y : y + 4, x : x + 2] = True
    expected = ndimage.distance_transform_edt(~holes, 0.2).clip(max=1.7) if count else 1.7
    np.testing.assert_allclose(distance_to(holes, 0.2, 1.7), expected, rtol=1e-6)
