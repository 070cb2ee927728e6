import math
from dataclasses import replace

import galsim
import numpy as np
import pytest
from support import COLUMNS, GALAXY, MOFFAT, draw, tensor

import shearscore
from shearscore.calibrate.response import respond
from shearscore.estimators.shapelets import MODES, Shapelets
from shearscore.measure.stamps.preparer import StampPreparer
from shearscore.simulate.render import profile


def test_it_matches_anacal_galaxy_by_galaxy(population):
    peer = pytest.importorskip("peer")
    images = np.stack([draw(profile(population, i, i), offset=peer.ON_PIXEL) for i in range(300)])
    psf = draw(offset=peer.ON_PIXEL)
    theirs = peer.anacal_fpfs(images, psf, 0, None)
    ours = shearscore.load("fpfs").measure(images, psf, pixel_scale=0.2, noise_sigma=0)
    for name in COLUMNS:
        np.testing.assert_allclose(
            ours[name], theirs[f"fpfs1_{name}"], atol=2e-3 if "dg" in name else 3e-4
        )
    for name in ("flux", "dflux_dg1", "dflux_dg2"):
        expected = theirs[name.replace("flux", "flux_fpfs1")]
        np.testing.assert_allclose(ours[name] / ours["flux"], expected / ours["flux"], atol=4e-3)
    expected = shearscore.mean_shear(theirs).shape_noise
    assert shearscore.mean_shear(ours).shape_noise == pytest.approx(expected, rel=1e-3)


def modes_and_responses(galaxy):
    """About the stamp's centre, since recentring would remove the odd modes."""
    preparation = replace(shearscore.load("fpfs").preparation, centroid_steps=0)
    preparer = StampPreparer(preparation, tensor(draw()), 0.2, (64, 64))
    modes = preparer.modes(tensor(draw(galaxy)))
    value, response = respond(Shapelets(preparation), preparer.view(modes, modes)[0])
    return (dict(zip(MODES, part[0].numpy(), strict=True)) for part in (value, response))


LOPSIDED = GALAXY.shift(0.15, 0.05) + galsim.Gaussian(sigma=0.3, flux=300).shift(-0.3, 0.4)


def test_mode_responses_follow_the_shapelet_ladder():
    m, found = modes_and_responses(LOPSIDED)
    r2, r3, r6 = math.sqrt(2), math.sqrt(3), math.sqrt(6)
    trace = (m["m00"] - m["m40"]) / r2
    expected = {
        "m00": [-r2 * m["m22c"], -r2 * m["m22s"]],
        "m20": [-r6 * m["m42c"], -r6 * m["m42s"]],
        "m22c": [trace - r3 * m["m44c"], -r3 * m["m44s"]],
        "m22s": [-r3 * m["m44s"], trace + r3 * m["m44c"]],
    }
    for mode, response in expected.items():
        np.testing.assert_allclose(found[mode], response, atol=2e-3 * m["m00"])


def test_every_mode_response_is_the_finite_difference():
    modes, responses = modes_and_responses(LOPSIDED)
    assert min(map(abs, modes.values())) > 1e-3 * modes["m00"]
    for direction, name in enumerate(("g1", "g2")):
        plus, minus = (
            next(modes_and_responses(LOPSIDED.shear(**{name: g}))) for g in (0.01, -0.01)
        )
        for mode in MODES:
            change = (plus[mode] - minus[mode]) / 0.02
            assert responses[mode][direction] == pytest.approx(
                change, abs=1e-3 * float(modes["m00"])
            )


@pytest.mark.parametrize("psf", [MOFFAT, MOFFAT.shear(g1=0.05, g2=-0.04)])
@pytest.mark.parametrize("centre", [(0, 0), (0.5, 0.5)])
def test_a_ring_of_offset_galaxies_gives_back_the_shear(psf, centre):
    shear = (0.01, -0.005)
    images = [
        draw(
            GALAXY.rotate(angle * galsim.degrees).shear(g1=shear[0], g2=shear[1]),
            psf,
            offset=offset,
        )
        for angle in range(0, 180, 30)
        for offset in np.add(centre, [(0.4, 0.1), (-0.1, 0.4), (-0.4, -0.1), (0.1, -0.4)])
    ]
    catalog = shearscore.load("fpfs").measure(images, draw(psf=psf), pixel_scale=0.2, noise_sigma=0)
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, shear, atol=1e-5)
