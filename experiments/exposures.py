"""n_eff, bias and cost of lsst-field on dithered exposures, and its bias at the ends of its range.

Each row of the bias adds scenes until it reaches its error.
"""

import math
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from ring_study import RingStudy
from scale import cost
from scene_study import LEARNED, Sums, with_errors_of

from shearscore.errors import unremarked
from shearscore.evaluate.exposure import ExposedScene, SimulatedBand, pointings
from shearscore.evaluate.jackknife import with_error
from shearscore.evaluate.ring import Ring, noise_sums
from shearscore.evaluate.sums import noise_figures
from shearscore.measure.estimator import Estimator
from shearscore.observations.observation import Observation
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import observe
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene, field_scene, mosaic_scene
from shearscore.simulate.survey import PSF

GROUND, DITHERS = "three exposures from the ground", "four dithers of Euclid"
TOGETHER, COADD, BEST, ONE_IMAGE = "together", "a mean coadd", "the best alone", "one image"
ERROR, MOST_SCENES, FIELDS = 1.4e-3, 200, 6
"""The error of m that a row aims for, its most scenes, and the fields behind each n_eff."""
SEEING = {
    0.6: Pointing(0.2, (0.53, -0.87), math.radians(10), 0.02, 0.0),
    0.8: Pointing(0.2, (-0.71, 0.26), math.radians(47), -0.012, 0.016, number=1),
    1.2: Pointing(0.2, (0.18, 0.64), math.radians(-65), -0.012, -0.016, number=2),
}
"""The pointing of each exposure from the ground, by its FWHM."""
DITHER_NOISE = 4.0
GROUND_SMOOTHING = 0.43727145618650054
"""In arcsec: the narrowest of the scales for the ground at which one Euclid image has little
aliasing, and so the one at which earlier releases measured it."""
EDGE = 4.0
"""In arcsec: rows that are this near to an exposure's edge do not count."""


@dataclass(frozen=True)
class Row:
    """Lone galaxies on a square grid. Lengths are in arcsec.

    Exposures are combined before any source is sought, so blends would add only their scatter.
    """

    cameras: Sequence[SimulatedBand]
    pixel_scale: float
    spacing: float
    across: int
    magnitudes: tuple[float, float] = (21.5, 24.5)
    brighter: float = 0.0  # by this many magnitudes, at the same sizes

    def scene(self, study: RingStudy, seed: int) -> Scene:
        """Only the galaxies that lie whole on every exposure."""
        scene = mosaic_scene(
            study.population,
            (max(2, self.across // 3) if study.small else self.across,) * 2,
            seed,
            spacing=round(self.spacing / self.pixel_scale),
            pixel_scale=self.pixel_scale,
            magnitudes=self.magnitudes,
        )
        places, whole = Pointing.of_scene(scene).sky(scene.pivot), np.ones(len(scene.pivot), bool)
        for grid in pointings(scene, self.on(scene)):
            margin = 0.4 * self.spacing / grid.pixel_scale
            pixels = grid.pixels(places)
            whole &= ((pixels > margin) & (pixels < np.subtract(grid.size[::-1], margin))).all(1)
        sources = replace(scene.sources, magnitudes=scene.sources.magnitudes - self.brighter)
        return replace(scene, sources=sources).take(whole)

    def on(self, scene: Scene) -> list[SimulatedBand]:
        return sized(self.cameras, scene)


def sized(cameras: Sequence[SimulatedBand], scene: Scene) -> list[SimulatedBand]:
    """With as many pixels as the scene, and so without its corners if they are turned."""
    return [
        replace(each, pointing=replace(each.pointing, shape=scene.shape)) if each.pointing else each
        for each in cameras
    ]


def from_the_ground() -> list[SimulatedBand]:
    return [SimulatedBand(Band(psf=PSF(fwhm=w)), pointing=each) for w, each in SEEING.items()]


def of_preset(study: RingStudy, name: str) -> tuple[SimulatedBand, float]:
    """Its camera and its pixel scale."""
    survey = study.compose(f"survey={name}").survey
    return SimulatedBand(Band(psf=survey.psf, noise_sigma=survey.noise_counts)), survey.pixel_scale


def half_pixel_dithers(study: RingStudy) -> tuple[list[SimulatedBand], float]:
    camera, scale = of_preset(study, "euclid")
    band = replace(camera.band, noise_sigma=DITHER_NOISE)
    offsets = [(u, v) for v in (0, scale / 2) for u in (0, scale / 2)]
    dithers = [Pointing(scale, each, number=number) for number, each in enumerate(offsets)]
    return [SimulatedBand(band, pointing=each) for each in dithers], scale


def rows(study: RingStudy) -> dict[str, Row]:
    jwst, fine = of_preset(study, "jwst")
    roman, coarse = of_preset(study, "roman")
    wide = SimulatedBand(Band(psf=PSF(fwhm=3.0)))
    shallow = SimulatedBand(Band(noise_sigma=100 * Band.noise_sigma))
    return {
        GROUND: Row(from_the_ground(), 0.2, 8.0, 10),
        "JWST": Row([jwst], fine, 6.0, 3, (21.5, 23.5)),
        "Roman": Row([roman], coarse, 6.0, 7),
        'a FWHM of 3"': Row([wide], 0.6, 24.0, 10, (19.0, 22.5)),
        "100 times the noise": Row([shallow], 0.2, 8.0, 10, brighter=5.0),
        DITHERS: Row(*half_pixel_dithers(study), 6.0, 6, (21.0, 23.5)),
    }


def smoothing_of(estimator: Estimator, scene: Scene, cameras: Sequence[SimulatedBand]) -> float:
    """The choice goes by the PSFs, the pixels and the depth, so an empty scene shows it."""
    empty, rng = scene.take(np.arange(0)), np.random.default_rng(0)
    noise = rng.standard_normal((len(cameras), *scene.shape), np.float32)
    with unremarked():
        return estimator.detect(ExposedScene.of(empty, cameras).observations(noise)).meta[
            "smoothing"
        ]


def bias(study: RingStudy, name: str, row: Row) -> None:
    estimator, first = study.estimators[LEARNED], row.scene(study, 0)
    smoothing = smoothing_of(estimator, first, row.on(first))
    ring = Ring(turns=1 if study.small else 2, phases=8, smoothing=smoothing)

    def work(seed: int, _: list[str]) -> Sums:
        scene = row.scene(study, seed)
        return {LEARNED: ring.sums(estimator, scene, row.on(scene))}

    def excess(scenes: list[Sums]) -> float:
        return with_error(ring.figures(scenes)["m_exact"])[1] / ERROR

    if scenes := study.until(f"{name} {row}", work, [LEARNED], excess, MOST_SCENES).get(LEARNED):
        figures = with_errors_of(ring.figures(scenes))
        study.record(name, LEARNED, **{key: figures[key] for key in figures if "exact" in key})
        study.results[name][LEARNED] |= {"smoothing": round(smoothing, 4), "scenes": len(scenes)}


class Coadding(Estimator):
    """It measures the mean of equally deep images on one grid."""

    def detect(self, observation: Any, **options: Any) -> Table:
        images = observation
        first, root = images[0], math.sqrt(len(images))
        psfs = [each.psf.at(0, 0) for each in images]
        side = max(map(len, psfs))
        coadd = Observation(
            np.mean([each.read(slice(None), slice(None)).pixels for each in images], 0),
            np.mean([np.pad(each, (side - len(each)) // 2) for each in psfs], 0),
            pixel_scale=first.pixel_scale,
            noise_sigma=first.noise_sigma / root,
            find_defects=False,
            stars=False,
        )
        coadd.white_noise = lambda *box: np.sum([e.white_noise(*box) for e in images], 0) / root
        return super().detect(coadd, **options)


def information(study: RingStudy, name: str, cameras: list[SimulatedBand], scale: float) -> None:
    """Each way of measuring has the same galaxies and the same noise on the sky, in one circle."""
    estimator, shape = study.estimators[LEARNED], (study.side, study.side)

    def work(seed: int) -> Sums:
        scene = field_scene(study.population, shape, seed, pixel_scale=scale, max_shear=0)
        exposures = sized(cameras, scene)
        reach = min(each.reach for each in pointings(scene, exposures))
        scene = scene.take(scale * np.hypot(*scene.offset.T) < reach + EDGE)
        measure = partial(noise_sums, scene=scene, within=reach - EDGE)
        on_one_grid = [replace(each, pointing=None) for each in cameras]
        sums = {TOGETHER: measure(estimator, bands=exposures)}
        if name == GROUND:
            sums[COADD] = measure(Coadding.of(estimator), bands=on_one_grid)
            sums[BEST] = measure(estimator, bands=on_one_grid[:1])
        else:
            options: dict[str, Any] = {"smoothing": GROUND_SMOOTHING, "extrapolate": True}
            undithered = on_one_grid[:1] * len(cameras)
            sums[ONE_IMAGE] = measure(Coadding.of(estimator), bands=undithered, **options)
        return sums

    scenes = study.scenes(f"n_eff of {name}", FIELDS, work)
    figures = {way: noise_figures([each[way] for each in scenes]) for way in scenes[0]}
    for way, own in figures.items():
        gain = {} if way == TOGETHER else {"ratio": figures[TOGETHER]["n_eff"] / own["n_eff"]}
        study.record(f"n_eff of {name}", way, **with_errors_of(own | gain))


def times(study: RingStudy) -> dict[str, float]:
    """For each pixel of three exposures, over that of one image. Each is the least of two."""
    scene = field_scene(study.population, (study.side,) * 2, 0, stars=4, max_shear=0)
    fields = [
        observe(Rendering(scene, band=each.band, fast=True, pointing=each.pointing))
        for each in (SimulatedBand(), *sized(from_the_ground(), scene))
    ]

    def seconds_each(images: list[Any], checks: bool) -> float:
        options = {} if checks else {"find_defects": False, "stars": False}
        start = time.process_time()
        with unremarked():
            study.estimators[LEARNED].detect([each.observation(**options) for each in images])
        return (time.process_time() - start) / len(images)

    ratios = {}
    for name, checks in (("with the checks", True), ("without the checks", False)):
        rounds = [[seconds_each(each, checks) for each in (fields[:1], fields[1:])] for _ in "12"]
        alone, together = np.min(rounds, 0)
        ratios[name] = round(together / alone, 2)
    return ratios


def memory(study: RingStudy) -> dict[str, float]:
    """The command's peak in MB, by the number of exposures."""
    counts = (2, 3) if study.small else (2, 16)
    flags = f"--size {study.side} --exposures {counts[-1]} --rotate 20 --wcs-shear 0.02 --fast"
    peaks = {}
    with tempfile.TemporaryDirectory(dir=study.folder) as folder:
        cost(folder, f"simulate --field {flags} -o e.fits --psf p.fits --quiet")
        images, psfs = (sorted(p.name for p in Path(folder).glob(f"{stem}-*")) for stem in "ep")
        for count in counts:
            files = f"{' '.join(images[:count])} --psf {' '.join(psfs[:count])}"
            peaks[str(count)] = cost(folder, f"detect {files} -o found.fits --quiet")["peak_MB"]
    return peaks


def main(arguments: Sequence[str] | None = None) -> None:
    study = RingStudy("exposures", __doc__, arguments)
    information(study, GROUND, from_the_ground(), 0.2)
    information(study, DITHERS, *half_pixel_dithers(study))
    for name, row in rows(study).items():
        bias(study, name, row)
    study.save(None, time_ratio=times(study), peak_MB=memory(study), side=study.side)


if __name__ == "__main__":
    main()
