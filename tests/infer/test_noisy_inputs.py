"""Whose noise correction survives a non-linear weight, on faint simulated galaxies."""

import galsim
import numpy as np
import pytest
from astropy.table import Table, vstack
from support import GALAXY, draw

import shearscore
from shearscore.noise.correction import NoiseCorrection

SHEAR, SIGMA, COUNT, ON_PIXEL = 0.02, 0.594, 3200, (0.5, 0.5)
PSF = draw(offset=ON_PIXEL)


@pytest.fixture(scope="module")
def stamps():
    """Four sets with the same noise: +g and -g, each with that noise and with its negative."""
    ring = [GALAXY.withFlux(110).rotate(angle * galsim.degrees) for angle in range(0, 180, 45)]
    noise = np.random.default_rng(0).normal(0, SIGMA, (COUNT, 64, 64)).astype(np.float32)
    sheared = [[draw(each.shear(g1=g), offset=ON_PIXEL) for each in ring] for g in (SHEAR, -SHEAR)]
    return [
        np.tile(images, (COUNT // 4, 1, 1)) + sign * noise for sign in (1, -1) for images in sheared
    ]


@pytest.fixture(scope="module")
def weighting(tmp_path_factory):
    """The inverse-variance weight of a mock, in which it rises as the cube of the flux."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("weighting") / "w.json"
    flux, one = rng.uniform(0.1, 2.5, 20_000), np.ones(20_000)
    columns = [*(rng.normal(size=(2, 20_000)) * flux**-1.5), one, one, flux]
    mock = Table(columns, names=("e1", "e2", "R11", "R22", "flux"))
    shearscore.reweight(mock, "iv", variance="power", save=path)
    return path


def sigmas_of_bias(catalogs, flux, weighting):
    table = vstack(catalogs)
    scale = np.median(table[flux])
    for name in (name for name in table.colnames if flux.split("_")[-1] in name):
        table[name] = table[name] / scale
    table = shearscore.reweight(table, on=flux, weighting=weighting)
    shape, response = (np.reshape(table[name], (4, -1, 4)).mean(2) for name in ("e1", "de1_dg1"))
    residual = np.array([1, -1, 1, -1]) @ shape / (4 * SHEAR) - response.mean(0)
    error = np.nanstd(residual) / len(residual) ** 0.5
    assert error < 0.02 * np.nanmean(response)
    return abs(np.nanmean(residual)) / error


@pytest.mark.parametrize("correction", [NoiseCorrection(1, False), NoiseCorrection(0.2, True)])
def test_ours_holds_if_both_sides_are_kept(stamps, weighting, correction):
    estimator = shearscore.load("fpfs")
    estimator.correction = correction
    catalogs = [estimator.measure(each, PSF, pixel_scale=0.2, noise_sigma=SIGMA) for each in stamps]
    assert sigmas_of_bias(catalogs, "flux", weighting) < 3.5
    if correction.both_sides:
        means = [name for name in catalogs[0].colnames if not name.endswith(("_plus", "_minus"))]
        assert sigmas_of_bias([each[means] for each in catalogs], "flux", weighting) > 5


@pytest.mark.slow
def test_anacal_holds(stamps, weighting):
    peer = pytest.importorskip("peer")
    catalogs = [
        Table(peer.anacal_fpfs(each, PSF, SIGMA, np.random.default_rng(1))) for each in stamps
    ]
    assert sigmas_of_bias(catalogs, "fpfs1_m00", weighting) < 3.5


def metacalibrate(images, fixnoise):
    """Weighted moments of each image, deconvolved, sheared and convolved with a round Gaussian."""
    ky, kx = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(64, 0.2)] * 2, indexing="ij")
    transfer = np.fft.fft2(PSF)

    def kernels(g1, g2):
        qx, qy = np.tensordot(np.linalg.inv(galsim.Shear(g1=g1, g2=g2).getMatrix()), [kx, ky], 1)
        weight = np.exp(-(0.52**2) * (qx**2 + qy**2) / 2) * (kx**2 + ky**2 < 12**2)
        moments = weight * np.stack([np.ones_like(qx), qy**2 - qx**2, -2 * qx * qy])
        return np.fft.fft2(moments / transfer).real.reshape(3, -1).T

    noise = np.random.default_rng(1).normal(0, SIGMA * fixnoise, (len(images), 64 * 64))

    def measure(g1, g2):
        # Turning the noise by 90 degrees and back shears it the other way.
        flux, *moments = (
            images.reshape(len(images), -1) @ kernels(g1, g2) + noise @ kernels(-g1, -g2)
        ).T
        return np.array([*(moments / (flux + 2000)), flux])

    by_g1, by_g2 = ((measure(*step) - measure(*-step)) / 0.02 for step in 0.01 * np.eye(2))
    names = ("e1", "e2", "flux", "R11", "R21", "dflux_dg1", "R12", "R22", "dflux_dg2")
    return Table([*measure(0, 0), *by_g1, *by_g2], names=names)


@pytest.mark.slow
def test_metacalibration_holds_with_its_added_noise_alone(stamps, weighting):
    with_noise, without = (
        sigmas_of_bias([metacalibrate(each, fixnoise) for each in stamps], "flux", weighting)
        for fixnoise in (True, False)
    )
    assert with_noise < 3.5 and without > 5
