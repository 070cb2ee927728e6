"""What a worker does for a task: locate its images, measure them, and trim the result.

Each step reads and writes the files itself, and does nothing if its result is there already.
"""

import math
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.columns import AREA_KEY, BLEND_COLUMN, SOURCES_KEY
from shearscore.catalog.identifiers import ID_COLUMN, identifiers
from shearscore.errors import InputError
from shearscore.io.images.chips import chips
from shearscore.io.images.layers import Layers
from shearscore.io.images.observation import read_bands, settings_of
from shearscore.io.tables.spool import Spool
from shearscore.io.tables.survey_files import (
    INDEX,
    part_path,
    read_chunks,
    read_record,
    record_if_current,
    write_recorded,
)
from shearscore.measure.estimator import Estimator
from shearscore.measure.fields.colour_choice import ColourRequest
from shearscore.measure.fields.detection import Detection
from shearscore.measure.loading import load
from shearscore.notes import collected_notes
from shearscore.observations.observation import Observation
from shearscore.survey import coverage
from shearscore.survey.fingerprints import by_content, by_dates, fingerprint
from shearscore.survey.folder import untrimmed_path
from shearscore.survey.footprints import Footprint
from shearscore.survey.manifest import Row, without_unset
from shearscore.survey.ownership import MeasuredImage, owned_share, owned_sources
from shearscore.survey.plan import Located, Task

DASK_TRIM_THRESHOLD = "65536"


@dataclass(frozen=True)
class Settings:
    """All that a result depends on, besides its rows of the manifest."""

    version: str
    estimator_sha256: str
    seed: int | None
    frame: str | None
    extrapolate: bool
    noise_from_sky: bool
    psf_colour: str | None = None
    psf_colour_slope: tuple[float, ...] | None = None
    psf_colour_reference: float | None = None
    smoothing: float | None = None
    aperture: float | None = None

    @property
    def colour(self) -> ColourRequest:
        return ColourRequest(self.psf_colour, self.psf_colour_slope, self.psf_colour_reference)

    @property
    def values(self) -> dict[str, Any]:
        return without_unset(asdict(self))


@dataclass(frozen=True)
class SurveyRun:
    folder: Path  # absolute
    estimator: str  # a name, or an absolute path
    device: str
    settings: Settings


def prepare(survey: SurveyRun) -> str | None:
    """Detect one made-up source, before any image is measured. Gives a note on the worker, if any.

    That shows whether the workers can measure at all. It also leaves Numba's compiled loops on the
    disk, where the others find them. Otherwise each would compile them, and all write them at once.
    """
    r2 = (np.mgrid[-48:49, -48:49] ** 2).sum(0)
    source, psf = 100 * np.exp(-r2 / 12), np.exp(-r2 / 5)
    observation = Observation(source, psf, pixel_scale=0.2, noise_sigma=0.6, stars=False)
    estimator = _estimator(survey)
    with suppress(InputError):  # it may be made for far smaller pixels, or a far sharper PSF
        estimator.detect(observation, extrapolate=True)
    if sys.platform == "linux" and os.environ.get("MALLOC_TRIM_THRESHOLD_") == DASK_TRIM_THRESHOLD:
        return (
            "the workers have Dask's setting of the memory allocator, which halves their speed; "
            "start them with MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=32000000"
        )
    return None


def locate(row: Row) -> Located:
    if row.problem:
        raise InputError(row.problem)
    dates, footprints = by_dates(row), []
    for name in chips(row.image):
        layers = Layers(name, row.options)
        if layers.given.band is not None:
            layers = layers.of_chosen_band()
        projection = settings_of(layers).projection
        if projection is not None and projection.wcs is not None:
            footprints.append(Footprint.of(projection, layers.image.shape))
    return Located(dates, layers.band, projection is not None, footprints)


def measure(survey: SurveyRun, task: Task) -> list[str] | None:
    """Write all of the task's sources. Gives the notes, or None if it was measured before."""
    estimator, settings = _estimator(survey), survey.settings
    path = untrimmed_path(survey.folder, task.name)
    inputs = fingerprint(settings.values, [by_content(row) for row in task.rows])
    if record_if_current(path, inputs):
        return None
    # One seed for all would give every image the same draw of noise, which would not average out.
    seed = None if settings.seed is None else _number(56, "seed", settings.seed, task.name)
    with collected_notes() as notes, Spool(path.parent) as spool:
        bands = [band for row in task.rows for band in read_bands(row.image, **asdict(row.options))]
        detection = Detection(
            estimator,
            bands,
            seed,
            settings.frame,
            settings.extrapolate,
            settings.noise_from_sky,
            settings.colour,
            settings.smoothing,
            settings.aperture,
        )
        for chunk in detection.chunks():
            spool.add(chunk)
        record = {
            "fingerprint": inputs,
            "meta": detection.meta(),
            "coverage": coverage.describe(detection.images, detection.unusable),
            "notes": notes,
        }
        write_recorded(path, spool.chunks({}), record)
    return notes


def trim(survey: SurveyRun, task: Task, failed: Sequence[str]) -> None:
    """Write the task's part: the sources that it owns. Neighbours that ``failed`` own nothing."""
    path, source = part_path(survey.folder, task.name), untrimmed_path(survey.folder, task.name)
    if (old := record_if_current(path, task.fingerprint)) and old["failed_neighbours"] == failed:
        return
    whole, (flags,) = read_record(source), _columns(source, "flags")
    kept, share = np.ones(len(flags), bool), 1.0
    if rivals := [name for name in task.neighbours if name not in failed]:
        own, *others = (_measured(survey.folder, name) for name in (task.name, *rivals))
        kept, share = owned_sources(own, others), owned_share(own, others)
    meta = whole["meta"] | {AREA_KEY: share * whole["meta"][AREA_KEY], SOURCES_KEY: int(kept.sum())}
    first_blend = _number(60, "blend", task.name)

    def chunks() -> Iterator[Table]:
        start = 0
        for columns in read_chunks(source):
            stop = start + len(columns[BLEND_COLUMN])
            columns[BLEND_COLUMN] += first_blend
            columns[ID_COLUMN] = identifiers(columns, task.name)
            yield Table({name: each[kept[start:stop]] for name, each in columns.items()}, meta=meta)
            start = stop

    record = {
        "fingerprint": task.fingerprint,
        "failed_neighbours": failed,
        "images": [row.label for row in task.rows],
        "meta": meta,
        "flags": sorted(Counter(flags[kept].tolist()).items()),
        "notes": whole["notes"],
    }
    write_recorded(path, chunks(), record)


@lru_cache(maxsize=1)
def _estimator(survey: SurveyRun) -> Estimator:
    """Once this worker is seen to be fit for the survey."""
    if not (survey.folder / INDEX).is_file():
        raise InputError(f"a worker cannot see {survey.folder}; all must share one file system")
    if (found := version("shearscore")) != survey.settings.version:
        raise InputError(
            f"a worker has shearscore {found}, and the survey {survey.settings.version}; install "
            "the same on all"
        )
    estimator = load(survey.estimator, survey.device)
    if estimator.origin["sha256"] != survey.settings.estimator_sha256:
        raise InputError(
            f"on a worker, {survey.estimator} is not the estimator that the survey began with; "
            "restore it"
        )
    return estimator


def _number(bits: int, *keys: Any) -> int:
    return int(fingerprint(*keys), 16) % 2**bits


def _columns(path: Path, *names: str) -> NDArray:
    return np.hstack([[each[name] for name in names] for each in read_chunks(path, list(names))])


def _measured(folder: Path, name: str) -> MeasuredImage:
    record = read_record(path := untrimmed_path(folder, name))
    sigma = math.sqrt(2) * record["meta"]["smoothing"]
    return MeasuredImage(
        name, coverage.Coverage(record["coverage"]), sigma, _columns(path, "ra", "dec")
    )
