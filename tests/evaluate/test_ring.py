"""The ring test finds no bias in ``detect``, and finds each bias that is put in."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from astropy.table import Table
from catalogs import ellipses, sheared
from field_images import PRESET

import shearscore
from shearscore.detect import cell_filter, response
from shearscore.evaluate.exposure import REFERENCE, SimulatedBand
from shearscore.evaluate.jackknife import with_errors
from shearscore.evaluate.ring import Ring, View, noise_sums
from shearscore.evaluate.sums import noise_figures
from shearscore.evaluate.verdict import verdict
from shearscore.noise.model import NoiseModel
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Effects
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.survey import PSF

RING = Ring()


def of_ellipses(estimator, ring=RING):
    """The figures of a function of exact ellipses, whose responses are finite differences."""
    scenes = []
    for seed in range(4):
        e = np.outer(ellipses(50, np.random.default_rng(0)), np.exp(np.pi * 1j * np.arange(8) / 8))
        total = 0
        for sign in (1, -1):
            g = sign * ring.shear * complex(1, (-1) ** seed) / np.sqrt(2)
            seen = sheared(e.ravel(), g)
            columns = {"e1": estimator(seen).real, "e2": estimator(seen).imag}
            for j, h in enumerate((1e-5, 1e-5j), 1):
                slope = (estimator(sheared(seen, h)) - estimator(sheared(seen, -h))) / 2e-5
                columns |= {f"de1_dg{j}": slope.real, f"de2_dg{j}": slope.imag}
            total += View([], 0, g, lambda rows: np.ones(len(rows))).sums(Table(columns))
        scenes.append(total)
    return with_errors(ring.figures(scenes))


def bent(e):
    return e / (1 + 6 * abs(e) ** 2)


def test_the_plain_ratio_at_a_small_shear_follows_from_a_large_one():
    found, direct = of_ellipses(bent), of_ellipses(bent, Ring(0.02, exact=False))
    assert abs(found["m_exact"]) < 1e-6 and "m_exact" not in direct
    assert direct["m"] > 5e-4 and found["m"] == pytest.approx(direct["m"], rel=0.05)
    assert found["m_nonlinear"] == pytest.approx(found["m"], abs=1e-6)


def test_an_anisotropic_response_shows_in_m1_and_m2_of_the_exact_shear_alone():
    found = of_ellipses(lambda e: bent(e) + 0.01 * bent(e).conj())
    assert [found["m1_exact"], found["m2_exact"]] == pytest.approx([0.02, -0.02], rel=0.12)
    assert abs(found["m_exact"]) < 5e-4 and verdict(found, "m_exact") == "failed"
    assert found["m1"] == pytest.approx(found["m2"], abs=2e-3)


def test_a_d4_network_is_judged_by_the_plain_ratio():
    estimator = shearscore.load("fpfs")
    assert Ring.serving(estimator).exact
    estimator.network.symmetry = "square"
    assert Ring.serving(estimator, 0.03) == Ring(0.03, 1, exact=False)


def faint_scenes(population, count):
    for seed in range(count):
        yield mosaic_scene(population, (14, 14), seed, spacing=32, magnitudes=(24, 25.3))


def faint(population, count, bands=REFERENCE, estimator=PRESET):
    scenes = [RING.sums(estimator, each, bands) for each in faint_scenes(population, count)]
    return with_errors(RING.figures(scenes))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bands"),
    [
        ("fpfs-field", REFERENCE),
        ("lsst-field", REFERENCE),
        ("fpfs-field", [SimulatedBand(effects=Effects(2, correlation=0.2, photon_noise=True))]),
        ("fpfs-field", [*map(SimulatedBand, (Band.lsst("r", PSF(g1=0.05)), Band.lsst("i")))]),
    ],
)
def test_faint_galaxies_are_unbiased(population, name, bands):
    found = faint(population, 6, bands, shearscore.load(name))
    assert abs(found["m_exact"]) < 3.5 * found["m_exact_err"] and found["m_exact_err"] < 7e-3


@pytest.mark.slow
def test_a_whole_field_is_unbiased_at_a_shear_of_three_tenths(population):
    ring, fields = Ring(0.3), (field_scene(population, (640, 640), seed) for seed in range(5))
    found = with_errors(ring.figures([ring.sums(PRESET, each) for each in fields], 0.3))
    assert abs(found["m_exact"]) < 3.5 * found["m_exact_err"] < 0.06 and found["m"] > 0.1


@pytest.mark.slow
def test_it_fails_with_the_thinning_term_off(population, monkeypatch, uncompiled):
    uncompiled()
    whole = response.peak_motion
    monkeypatch.setattr(
        response, "peak_motion", lambda *d: whole(*d)._replace(thinning=0 * whole(*d).thinning)
    )
    found = faint(population, 3)
    assert verdict(found, "m_exact") == "failed" and -0.09 < found["m_exact"] < -0.025


@dataclass(frozen=True)
class Understated(SimulatedBand):
    def _observation(self, field, white):
        return super()._observation(
            replace(field, noise_sigma=0.7 * field.noise_sigma), white / 0.7
        )


@pytest.mark.slow
def test_it_fails_with_the_noise_misstated(population):
    assert verdict(faint(population, 6, [Understated()]), "m_exact") == "failed"


@pytest.mark.slow
def test_it_fails_with_a_draw_of_the_wrong_covariance(population, monkeypatch):
    right = NoiseModel.copy
    monkeypatch.setattr(NoiseModel, "copy", lambda *arguments: 0.7 * right(*arguments))
    assert verdict(faint(population, 6), "m_exact") == "failed"


@pytest.mark.slow
def test_it_fails_with_a_cuts_response_left_out(population):
    def smooth_cut(rows):
        return 1 / (1 + (12 / rows["snr"].clip(1e-3)) ** 8)

    right, wrong = np.zeros((2, 6, 6))
    for scene in faint_scenes(population, 6):
        for view in RING.views(scene):
            rows = view.detect(PRESET)
            right[scene.seed] += view.sums(rows, smooth_cut)
            for name in (each for each in rows.colnames if each.startswith("dsnr_dg")):
                rows[name] = 0.0
            wrong[scene.seed] += view.sums(rows, smooth_cut)
    right, wrong = (with_errors(RING.figures(each)) for each in (right, wrong))
    assert verdict(wrong, "m_exact") == "failed"
    assert abs(right["m_exact"]) < 3.5 * right["m_exact_err"] < 0.02


@pytest.mark.slow
def test_an_elliptical_psf_gives_no_c_unless_the_noise_is_left_anisotropic(population, monkeypatch):
    scenes = [field_scene(population, (640, 640), seed, max_shear=0) for seed in range(12)]
    bands = [SimulatedBand(Band(psf=PSF(g1=0.15)))]

    def c1_in_errors():
        sums = [noise_sums(PRESET, each, bands, fast=True) for each in scenes]
        found = with_errors(noise_figures(sums))
        return abs(found["c1"]) / found["c1_err"]

    assert c1_in_errors() < 3.5
    monkeypatch.setattr(cell_filter, "MIN_ANISOTROPY", 1)
    assert c1_in_errors() > 5
