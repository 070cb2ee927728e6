"""Learning from noisy images alone, on galaxies unlike those that lsst-field was trained on.

They are rounder, smaller, pure discs, and GalSim draws them. One run learns from 600 square arcmin
of fields. Its n_eff and its m are then measured on other galaxies.

The shape noise of those 600 square arcmin would hide any m on them under 1e-2. So a second run
learns from the very images of a ring test, and is measured on them. Each run is also measured with
its networks on the wrong folds, to show what would happen without cross-fitting.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from recorded import figure_of
from ring_study import RingStudy
from scene_study import FAINTEST, LEARNED, Sums, with_errors_of

import shearscore
from shearscore import files
from shearscore.estimators.folds import Folds
from shearscore.evaluate.exposure import REFERENCE, ExposedScene, detect, white_fields
from shearscore.evaluate.jackknife import ratio, with_error
from shearscore.evaluate.ring import View, noise_sums
from shearscore.evaluate.sums import noise_figures
from shearscore.measure.estimator import Estimator
from shearscore.observations.observation import Observation
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.population import Population
from shearscore.training import launch
from shearscore.training.run.inputs import read_population
from shearscore.training.run.stages import read_results

FIELD_SIDE, FIELDS = 1344, 30
"""In pixels, and their number: 602 square arcmin in all."""
RING_GRID, RING_SCENES = 12, 16
"""Lone galaxies along the side of a scene that is learned from, and the number of those scenes."""
AIMED_ERROR, MOST_SCENES = 1.4e-3, 60
OF_FIELDS, OF_A_RING = "the fields that it learned from", "the ring that it learned from"
CROSS_FITTED, NOT_CROSS_FITTED = "cross-fitted", "not cross-fitted"
FIRST_TRAINING_SEED, FIRST_N_EFF_SEED = 10_000, 1_000
"""Scenes for the bias count from 0. The run's default settings were chosen on the first 30."""


def rounder_and_smaller(galaxies: Population) -> Population:
    """Exponential discs, with each axis ratio to the power 0.6 and each radius times 0.8."""
    brighter = galaxies.share.argmax(1)[:, None]

    def of_brighter(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, brighter, 1).repeat(2, 1)

    return replace(
        galaxies,
        share=np.tile([1.0, 0.0], (len(galaxies), 1)),
        radius=0.8 * galaxies.half_light_radius[:, None].repeat(2, 1),
        sersic_index=np.ones_like(galaxies.sersic_index),
        axis_ratio=of_brighter(galaxies.axis_ratio) ** 0.6,
        angle=of_brighter(galaxies.angle),
    )


def write_manifest(folder: Path, observations: Iterable[Observation], stars: str = "") -> Path:
    """FITS files of the pixels alone, with no WCS, and the PSF that they share."""
    if (manifest := folder / "images.csv").exists():
        return manifest
    folder.mkdir(parents=True, exist_ok=True)
    rows = ["image,psf,pixel_scale,zero_point,noise_sigma,stars"]
    for number, each in enumerate(observations):
        pixels = each.stored(slice(None), slice(None))
        fits.writeto(folder / f"{number}.fits", pixels, overwrite=True)
        fits.writeto(folder / "psf.fits", each.psf.at(0, 0), overwrite=True)
        units = f"{each.pixel_scale},{each.zero_point},{each.noise_sigma}"
        rows.append(f"{number}.fits,psf.fits,{units},{stars}")
    files.write_text(manifest, "\n".join(rows) + "\n")
    return manifest


def on_wrong_folds(estimator: Estimator) -> Estimator:
    """Each fold gets the network of the next, which has learned from most of it."""
    assert estimator.folds is not None, "the run found no gain, and kept the starting network"
    first, *others = estimator.folds.networks
    return Estimator.of(estimator, folds=Folds(estimator.folds.pattern, [*others, first]))


class SkyStudy(RingStudy):
    def __init__(self, arguments: Sequence[str] | None) -> None:
        super().__init__("sky", __doc__, arguments, kids="a folder with KiDS's r.fits")
        deep = self.config.population.model_copy(update={"magnitude_limit": FAINTEST})
        self.training_galaxies = rounder_and_smaller(read_population(deep).train)
        self.population = rounder_and_smaller(self.population)
        self.work = self.folder / f"sky-{self.key()}"
        self.field_side, self.n_fields = (
            (FIELD_SIDE // 2, 8) if self.small else (FIELD_SIDE, FIELDS)
        )

    def learn(self, name: str, manifest: Path, *overrides: str) -> Estimator:
        """In this process and on one core, so that its CPU time is all that the run takes."""
        run, began = self.work / name, time.process_time()
        places = (f"sky.images='{manifest}'", f"hydra.run.dir='{run}'")
        launch.train(
            ["experiment=sky", "logger=disabled", "trainer.workers=0", *places, *overrides]
        )
        if not (timed := run / "seconds.txt").exists():
            files.write_text(timed, str(time.process_time() - began))
        found = read_results(run / "results.json")["learned"]
        self.record(name, "as it reports", n_eff_gain=figure_of(found, "n_eff_gain"))
        self.results[name]["run"] = {
            "seconds": round(float(timed.read_text())),
            "is_used": found["is_used"],
        }
        return shearscore.load(run / "estimator.pt")

    def noisy_field(self, galaxies: Population, seed: int) -> Observation:
        scene = field_scene(galaxies, (self.field_side,) * 2, seed, max_shear=0)
        noise, _ = white_fields(seed, 1, scene.shape)
        return ExposedScene.of(scene, REFERENCE).observations(noise)[0]

    def from_fields(self) -> None:
        seeds = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + self.n_fields)
        images = (self.noisy_field(self.training_galaxies, seed) for seed in seeds)
        learned = self.learn(OF_FIELDS, write_manifest(self.work / "fields", images))
        both = {LEARNED: self.estimators[LEARNED], CROSS_FITTED: learned}

        def noise(number: int) -> Sums:
            shape, seed = (self.field_side,) * 2, FIRST_N_EFF_SEED + number
            scene = field_scene(self.population, shape, seed, max_shear=0)
            return {name: noise_sums(each, scene) for name, each in both.items()}

        scenes = self.scenes("n_eff", FIELDS, noise)
        n_eff = {name: noise_figures([each[name] for each in scenes])["n_eff"] for name in both}
        for name, each in n_eff.items():
            figures = {"n_eff": each, "n_eff_gain": each / n_eff[LEARNED]}
            self.record("new fields", name, **with_errors_of(figures))

        def responses(number: int) -> list[float]:
            image = self.noisy_field(self.training_galaxies, seeds[number])
            catalogs = (
                detect(each, [image], number) for each in (learned, on_wrong_folds(learned))
            )
            return [float(np.sum(each["de1_dg1"] + each["de2_dg2"])) for each in catalogs]

        right, wrong = np.transpose(self.scenes("responses", self.n_fields, responses))
        self.record(OF_FIELDS, NOT_CROSS_FITTED, response_ratio=ratio(wrong, right))

        def excess(scenes: list[Sums]) -> float:
            return with_error(self.ring().figures(scenes)["m_exact"])[1] / AIMED_ERROR

        def bias(seed: int, parts: list[str]) -> Sums:
            return {CROSS_FITTED: self.ring().sums(learned, self.field(seed))}

        found = self.until("bias", bias, [CROSS_FITTED], excess, MOST_SCENES)[CROSS_FITTED]
        self.record(
            "a ring of new fields", CROSS_FITTED, **with_errors_of(self.ring().figures(found))
        )

    def from_a_ring(self) -> None:
        """A galaxy keeps its place as it turns, so all its views lie in one fold."""
        count = 8 if self.small else RING_SCENES

        def views(number: int) -> Iterator[View]:
            seed, grid = FIRST_TRAINING_SEED + number, (RING_GRID, RING_GRID)
            return self.ring().views(mosaic_scene(self.training_galaxies, grid, seed, spacing=40))

        images = (view.observations[0] for number in range(count) for view in views(number))
        manifest = write_manifest(self.work / "ring", images, stars="none")
        # An epoch shows each galaxy in all its views, so the usual training would overfit.
        learned = self.learn(OF_A_RING, manifest, "sky.epochs=1", "sky.learning_rate=2e-4")
        both = {CROSS_FITTED: learned, NOT_CROSS_FITTED: on_wrong_folds(learned)}

        def bias(number: int) -> Sums:
            sums = [
                [view.sums(view.detect(each)) for each in both.values()] for view in views(number)
            ]
            return dict(zip(both, np.sum(sums, 0), strict=True))

        scenes = self.scenes("own ring", count, bias)
        for name in both:
            figures = self.ring().figures([each[name] for each in scenes])
            self.record(OF_A_RING, name, **with_errors_of(figures))

    def from_kids(self, folder: Path) -> None:
        text = f"image,pixel_scale,zero_point\n{folder.resolve() / 'r.fits'},0.2,0\n"
        files.write_text(manifest := self.work / "kids.csv", text)
        self.learn("KiDS in r", manifest)


def main(arguments: Sequence[str] | None = None) -> None:
    study = SkyStudy(arguments)
    study.from_fields()
    study.from_a_ring()
    if study.given.kids:
        study.from_kids(study.given.kids)
    study.save(None)


if __name__ == "__main__":
    main()
