"""What the studies that run on scenes share: their galaxies, and their sums on disk.

Two processes that are given one folder share the scenes between them.
"""

import argparse
import gzip
import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import recorded
from astropy.table import Table
from filelock import FileLock, Timeout
from matplotlib.figure import Figure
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
FIRST_SCENES, MORE_SCENES = 8, 4
"""A test of the bias starts with the first number, and adds the second until its error is met."""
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
        self._growing: list[str] = []

    def add_options(self, parser: argparse.ArgumentParser) -> None:
        add = parser.add_argument
        add("--errors", type=float, default=1.0, help="a factor on the errors that it aims for")
        add("--only", default="", help="add scenes only to the rows whose names hold this text")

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
        return measure_stamps(self.estimators[name], view.observations[band], view.seed + band)

    def scenes(self, name: str, count: int, work: Callable[[int], Any]) -> list[Any]:
        """What ``work`` gives for each scene's number."""
        count = 2 if self.small else count
        self._fill(name, count, [""], lambda seed, _: {"": work(seed)})
        return self._kept_parts(name, "")[:count]

    def until(
        self,
        name: str,
        work: Callable[[int, list[str]], Sums],
        parts: Sequence[str],
        excess: Callable[[list[Any]], float],
        most: int,
    ) -> dict[str, list[Any]]:
        """Each part's sums, on as many scenes as it needs, and on any more that are kept.

        Args:
            work: Gives the sums of a scene for those parts, such as estimators, that are named.
            excess: The error on some scenes, over that which is aimed for. The figure itself has
                no say in when to stop.
        """
        self._growing.append(name)
        self._take_up_recorded(name)
        counts = [2] if self.small else range(FIRST_SCENES, most + 1, MORE_SCENES)
        wanted = list(parts)
        for count in counts if self.given.only in name else ():
            self._fill(name, count, wanted, work)
            enough = self.given.errors
            wanted = [p for p in wanted if not excess(self._kept_parts(name, p)[:count]) <= enough]
            if not wanted:
                break
        return {part: kept for part in parts if len(kept := self._kept_parts(name, part)) > 1}

    def save(self, figure: Figure | None, **more: Any) -> None:
        """The sums of ``until`` take hours, so they are written beside the figures."""
        super().save(figure, **more)
        paths = [path for name in self._growing for path in self._kept_paths(name)]
        if kept := {path.name: path.read_text() for path in paths}:
            with files.atomic(self.folder / self._archive) as scratch:
                scratch.write_bytes(gzip.compress(json.dumps(kept).encode(), mtime=0))

    @property
    def _archive(self) -> str:
        return f"{self.name}-sums.json.gz"

    def _take_up_recorded(self, name: str) -> None:
        """Those in results/ are named by their keys, so only the same code finds them."""
        if (archive := recorded.FOLDER / self._archive).exists():
            kept = json.loads(gzip.decompress(archive.read_bytes()))
            paths = (self._path(name, seed) for seed in itertools.count())
            for path in itertools.takewhile(lambda each: each.name in kept, paths):
                if not path.exists():
                    files.write_text(path, kept[path.name])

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


def measure_stamps(estimator: Estimator, mosaic: Observation, seed: int) -> Table:
    """Cut a mosaic into its stamps, and measure those. ``x`` and ``y`` are their centres."""
    across = mosaic.shape[0] // STAMP
    pixels = mosaic.read(*2 * [slice(0, across * STAMP)]).pixels
    stamps = pixels.reshape(across, STAMP, across, STAMP).swapaxes(1, 2).reshape(-1, STAMP, STAMP)
    with unremarked():
        catalog = estimator.measure(
            stamps,
            mosaic.psf.at(0, 0),
            pixel_scale=mosaic.pixel_scale,
            noise_sigma=mosaic.noise_sigma,
            seed=seed,
        )
    catalog["y"], catalog["x"] = np.indices((across, across)).reshape(2, -1) * STAMP + STAMP / 2
    return catalog


def with_errors_of(figures: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Jackknife samples, as ``record`` takes them."""
    return {key: with_error(samples) for key, samples in figures.items()}
