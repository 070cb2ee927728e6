"""``shearscore measure``."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from astropy.table import Table

from shearscore.catalog.chunks import CHUNK_ROWS
from shearscore.catalog.columns import Names
from shearscore.catalog.frames import decompose, to_sky
from shearscore.catalog.shards import SHARD_KEY, TOTAL_KEY, shard_rows
from shearscore.commands.observation import Observation
from shearscore.conventions import Flag
from shearscore.errors import InputError, note
from shearscore.estimators.shapelets import Photometry
from shearscore.estimators.storage import SHIPPED
from shearscore.files import check_output, printable
from shearscore.io.images.files import split_name
from shearscore.io.tables.files import check_name, write_catalog
from shearscore.measure.loading import load
from shearscore.measure.stamps import Measurement
from shearscore.progress import progress_bar

FILES = ("stamps", "psf", "mask", "noise_image", "noise_power", "estimator")


def run(given: Namespace) -> None:
    named = [split_name(name)[0] for key in FILES if (name := getattr(given, key))]
    check_output(given.output, given.positions, *named, *SHIPPED.values())
    if check_name(given.output) == "csv":
        if given.shard:
            raise InputError("CSV cannot record which shard it holds; end the output in .fits")
        note("CSV holds no metadata, so the catalogue will not record its estimator and frame")
    estimator = load(given.estimator)
    with ExitStack() as scratch:
        observation = Observation(given, scratch)
        if sources := observation.settings.sources:
            note(f"from the header: {', '.join(sources)}")
        if (jacobian := observation.jacobian(slice(1))) is not None:
            decompose(jacobian)  # which refuses a sheared WCS before any work
        measurement = Measurement(estimator, observation.arrays, given.seed, given.extrapolate)
        rows, counts = shard_rows(len(observation.arrays), given.shard), Counter[int]()
        with progress_bar("measure", len(rows), 0, "stamps", not given.quiet) as bar:
            write_catalog(given.output, _chunks(observation, measurement, rows, bar.update, counts))
    print(f"{len(rows)} stamps: {counts[0]} measured, {len(rows) - counts[0]} flagged")
    for flag in Flag:
        if count := sum(n for value, n in counts.items() if value & flag):
            print(f"  {count} with flag {flag.value}, {flag.name}")
    print(f"wrote {given.output}")


def _chunks(
    observation: Observation,
    measurement: Measurement,
    rows: range,
    progress: Callable[[int], Any],
    counts: Counter[int],
) -> Iterator[Table]:
    meta = {"stamps": printable(observation.image.path.name), TOTAL_KEY: len(observation.arrays)}
    if shard := observation.given.shard:
        meta[SHARD_KEY] = "{}/{}".format(*shard)
    for part, carried in _parts(observation, rows):
        table, where = measurement.table(part, progress), slice(part.start, part.stop)
        if (jacobian := observation.jacobian(where)) is not None:
            to_sky(table, jacobian, Photometry.NAMES)
        counts.update(table["flags"].tolist())
        table.meta |= meta
        table.add_column(np.arange(part.start, part.stop), name="row", index=0)
        for name, column in carried.columns.items():
            while Names(table.colnames).first(name):
                name += "_input"
            table[name] = column
        for name, values in observation.positions(where).items():
            if not Names(table.colnames).first(name):
                table[name] = values
        yield table


def _parts(observation: Observation, rows: range) -> Iterator[tuple[range, Table]]:
    """Runs of ``rows``, at least one, each with its part of the user's table."""
    if observation.table is None:
        for start in range(0, max(len(rows), 1), CHUNK_ROWS):
            yield rows[start : start + CHUNK_ROWS], Table()
    elif not rows:
        yield rows, observation.table.head()[:0]
    else:
        start = 0
        for chunk in observation.table.chunks():
            if part := range(max(rows.start, start), min(rows.stop, start + len(chunk))):
                yield part, chunk[part.start - start : part.stop - start]
            start += len(chunk)
