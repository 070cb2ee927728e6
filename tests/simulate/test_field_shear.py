"""A rendering changes with the shear as the sky does: stamp edges and PSF wings add no bias.

D[a, b] is a derivative of the deconvolved image, smoothed by a Gaussian. Its change under a shear
follows from one image alone, and is compared with the difference of two renderings.
"""

import numpy as np
import pytest

from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene
from shearscore.simulate.synthetic import synthetic

SIDE, BORDER, SIGMA, C, G = 640, 40, 2.6, 1.0, 0.003


def shape_and_response(rendering):
    """Sums over the galaxies of e1 = (D[2, 0] - D[0, 2]) / (D[0, 0] + C), and of de1 / dg1."""
    central = (np.abs(rendering.scene.offset) < SIDE / 2 - 2 * BORDER).all(1)
    k = 2 * np.pi * np.fft.fftfreq(SIDE)
    from_edge = np.minimum(np.arange(SIDE), np.arange(SIDE)[::-1])
    fade = np.sin(np.pi / 2 * (from_edge / BORDER).clip(max=1)) ** 2
    psf = np.roll(np.pad(rendering.psf.given.astype(float), (0, SIDE - 65)), -32, (0, 1))
    smoothed = np.fft.fft2(rendering.image * np.outer(fade, fade)) / np.fft.fft2(psf) / SIDE**2
    along_x, along_y = (
        np.exp(1j * np.outer(rendering.truth[axis][central], k) - (SIGMA * k) ** 2 / 2)
        for axis in "xy"
    )
    rows = {b: along_y * (1j * SIGMA * k) ** b @ smoothed for b in (0, 2, 4)}
    D = {(a, b): (rows[b] * along_x @ (1j * SIGMA * k) ** a).real for a in rows for b in rows}

    def change(a, b):
        return -D[a + 2, b] + D[a, b + 2] - (a - b) * D[a, b]

    e1 = (D[2, 0] - D[0, 2]) / (D[0, 0] + C)
    response = (change(2, 0) - change(0, 2) - e1 * change(0, 0)) / (D[0, 0] + C)
    return np.array([e1.sum(), response.sum()])


def bias(scene, fast):
    plus, minus = (shape_and_response(Rendering(scene, g, fast=fast)) for g in (G, -G))
    return (plus[0] - minus[0]) / (G * (plus[1] + minus[1])) - 1


@pytest.mark.slow
@pytest.mark.parametrize("fast, most", [(False, 1e-4), (True, 1e-3)])
def test_the_renderer_adds_no_bias(fast, most):
    population = synthetic(20_000, 25.2, np.random.default_rng(0))
    scenes = [field_scene(population, (SIDE, SIDE), seed) for seed in range(3)]
    assert abs(np.mean([bias(scene, fast) for scene in scenes])) < most
