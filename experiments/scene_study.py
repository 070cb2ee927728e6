"""What the studies that run on scenes share: their galaxies, and their sums on disk.

Two processes that are given one folder share the scenes between them.
"""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from filelock import FileLock, Timeout
from numpy.typing import NDArray
from study import Study

import shearscore
from shearscore import files
from shearscore.errors import unremarked
from shearscore.evaluate.jackknife import with_error
from shearscore.evaluate.ring import View
from shearscore.measure.estimator import Estimator
from shearscore.observations.observation import Observation
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene, field_scene, mosaic_scene
from shearscore.simulate.population import Population
from shearscore.training.run.inputs import read_population

PRESET, LEARNED = ON_FIELDS = ("fpfs-field", "lsst-field")
SIDE, SMALL_SIDE = 1344, 192
"""Pixels along a scene: three cells, and 20 square arcmin."""
STAMP = 64
FAINTEST, LARGEST_SHEAR = 25.2, 0.06
"""Of a field's population, and of its shear unless a ring test trims it."""
Sums = dict[str, Any]


class SceneStudy(Study):
    def __init__(
        self, name: str, doc: str | None, arguments: Sequence[str] | None, **paths: str
    ) -> None:
        super().__init__(name, doc, arguments, **paths)
        self.side = SMALL_SIDE if self.small else SIDE
        self.population = self._unseen_galaxies()
        self.estimators = {name: shearscore.load(name) for name in (*ON_FIELDS, "fpfs")}
        self.estimators["lsst-i"] = self.shipped()

    def _unseen_galaxies(self) -> Population:
        """Those in the test set of the deep sample and, if they are bright enough to be in it, in
        that of the sample which lsst-i was trained on."""
        config = self.config.population
        deep = read_population(config.model_copy(update={"magnitude_limit": FAINTEST})).test
        if config.path is None:
            return deep

        def identity(galaxies: Population) -> Any:
            return galaxies.magnitude + 1j * galaxies.half_light_radius

        unseen = np.isin(identity(deep), identity(self.split.test))
        return deep.take(np.flatnonzero(unseen | (deep.magnitude >= config.magnitude_limit)))

    def isolated(self, seed: int) -> Scene:
        return mosaic_scene(self.population, (self.side // 40,) * 2, seed, spacing=40)

    def groups(self, seed: int, spacing: int = 48, **options: Any) -> Scene:
        grid = (self.side // spacing,) * 2
        return mosaic_scene(self.population, grid, seed, spacing=spacing, members=(2, 5), **options)

    def field(self, seed: int, **options: Any) -> Scene:
        shape = (self.side, self.side)
        return field_scene(self.population, shape, seed, max_shear=LARGEST_SHEAR, **options)

    def stamps(self, seed: int, population: Population | None = None) -> Scene:
        """A population's own objects in turn, at their own magnitudes, with one on each stamp."""
        population = self.split.test if population is None else population
        grid, bright = (self.side // STAMP,) * 2, (20.0, 24.5)
        scene = mosaic_scene(self.population, grid, seed, spacing=STAMP, magnitudes=bright)
        count, drawn = len(scene.sources), scene.sources.magnitudes
        rows = (seed * count + np.arange(count)) % len(population)
        magnitudes = population.magnitude[rows, None] + drawn - drawn[:, [Band().number]]
        sources = replace(scene.sources, row=rows, magnitudes=magnitudes, scale=np.ones(count))
        return replace(scene, population=population, sources=sources)

    def catalog(self, name: str, view: View, band: int = 0) -> Table:
        """By ``detect``, or by ``measure`` on one band for an estimator of stamps."""
        if name in ON_FIELDS:
            return view.detect(self.estimators[name])
        return measure_stamps(self.estimators[name], view.observations[band])

    def scenes(self, name: str, count: int, work: Callable[[int], Any]) -> list[Any]:
        """What ``work`` gives for each scene's number."""
        count = 2 if self.small else count
        self._fill(name, count, [""], lambda seed, _: {"": work(seed)})
        return self._kept_parts(name, "")[:count]

    def _fill(
        self, name: str, count: int, parts: list[str], work: Callable[[int, list[str]], Sums]
    ) -> None:
        """The scenes that another process holds come last."""
        for wait, seed in itertools.product((False, True), range(count)):
            path = self._path(name, seed)
            try:
                with FileLock(path.with_suffix(".lock"), blocking=wait):
                    kept = json.loads(path.read_text()) if path.exists() else {}
                    if missing := [each for each in parts if each not in kept]:
                        text = json.dumps(kept | work(seed, missing), default=np.ndarray.tolist)
                        files.write_text(path, text)
            except Timeout:
                continue

    def _kept_parts(self, name: str, part: str) -> list[Any]:
        scenes = (json.loads(path.read_text()) for path in self._kept_paths(name))
        return [each[part] for each in itertools.takewhile(lambda each: part in each, scenes)]

    def _kept_paths(self, name: str) -> Iterator[Path]:
        return itertools.takewhile(Path.exists, (self._path(name, n) for n in itertools.count()))

    def _path(self, name: str, seed: int) -> Path:
        return self.folder / "sums" / f"{self.key(name)}-{seed}.json"

    def kept(self, draw: Callable[[], NDArray], *name: object) -> NDArray:
        """Images without noise are kept on disk, for other draws of it and other estimators."""
        path = self.folder / "sums" / f"{self.key(*name)}.npy"
        if not path.exists():
            with files.atomic(path) as scratch, scratch.open("wb") as stream:
                np.save(stream, draw())
        return np.load(path)

    def drawn(self, name: str, rendering: Rendering) -> Rendering:
        """With its image from the disk: 7 MB for each."""
        about = (rendering.scene.seed, rendering.g1, rendering.g2, rendering.band)
        # That is where its cached_property would put it.
        vars(rendering)["image"] = self.kept(lambda: rendering.image, name, *about)
        return rendering

    def record(self, condition: str, estimator: str, **figures: tuple[float, float]) -> None:
        result: dict[str, float] = {}
        for key, (value, error) in figures.items():
            result |= {key: float(f"{value:.5g}"), f"{key}_err": float(f"{error:.5g}")}
        self.results.setdefault(condition, {})[estimator] = result
        unit = {key: 1e3 if key[0] in "mc" else 1 for key in figures}
        cells = (f"{k} {unit[k] * v:.3f} ± {unit[k] * e:.3f}" for k, (v, e) in figures.items())
        print(f"| {condition} | {estimator} | {' | '.join(cells)} |", flush=True)


def measure_stamps(estimator: Estimator, mosaic: Observation) -> Table:
    """Measure the stamps of a mosaic. ``x`` and ``y`` are their centres."""
    across = mosaic.shape[0] // STAMP
    centres = np.indices((across, across)).reshape(2, -1)[::-1].T * STAMP + (STAMP - 1) / 2
    with unremarked():
        return estimator.measure(mosaic, positions=centres, stamp_size=STAMP, frame="pixels")


def with_errors_of(figures: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Jackknife samples, as ``record`` takes them."""
    return {key: with_error(samples) for key, samples in figures.items()}
