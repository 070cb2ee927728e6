"""The catalogue of a set of stamps: shapes in the chosen frame, beside the user's own columns."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from shearscore.catalog.chunks import CHUNK_ROWS
from shearscore.catalog.columns import BLEND_COLUMN, SIDES, THINNING_COLUMNS, Names
from shearscore.catalog.doubts import as_meta
from shearscore.catalog.frames import decompose, to_sky
from shearscore.catalog.shards import TOTAL_KEY
from shearscore.conventions import Flag
from shearscore.errors import doubt, note, recorded_doubts
from shearscore.estimators.model import Model
from shearscore.estimators.shapelets import Photometry
from shearscore.images.stamp_set import StampSet
from shearscore.measure.stamps.measurement import Measurement

ADVICE = {
    Flag.BAD_PIXEL: "have bad pixels",
    Flag.BLANK: "are blank (check that this is the image, and where the positions lie in it)",
    Flag.OFF_CENTRE: "have no source at their centre (check the positions, and the sky's level)",
    Flag.BAD_PSF: "have no usable PSF (check its pixel scale, and that it covers the positions)",
    Flag.OUT_OF_RANGE: (
        "are outside the estimator's trained range (check the zero point, or give --estimator "
        "fpfs, or --extrapolate)"
    ),
}


class StampCatalog:
    """Checks all that it can when it is made. ``flags`` counts the rows with each value so far."""

    def __init__(self, estimator: Model, stamps: StampSet, seed: int, extrapolate: bool) -> None:
        if stamps.jacobian:
            decompose(stamps.jacobian(slice(1)))  # which refuses a sheared WCS before any work
        self._stamps = stamps
        self._measurement = Measurement(estimator, stamps.arrays, seed, extrapolate)
        self.meta: dict[str, Any] = {"stamps": stamps.name, TOTAL_KEY: len(stamps.arrays)}
        self.meta |= stamps.meta
        self.flags = Counter[int]()

    def count(self, flag: Flag) -> int:
        return sum(n for value, n in self.flags.items() if value & flag)

    def whole(self) -> Table:
        chunks = list(self.chunks(range(len(self._stamps.arrays))))
        table = vstack(chunks, metadata_conflicts="silent")
        table.meta = chunks[-1].meta
        return table

    def chunks(self, rows: range, progress: Callable[[int], Any] = int) -> Iterator[Table]:
        """A later chunk may have more doubts in its metadata than the first."""
        stamps = self._stamps
        for part, carried in self._parts(rows):
            table, where = self._measurement.table(part, progress), slice(part.start, part.stop)
            if stamps.jacobian:
                to_sky(table, stamps.jacobian(where), Photometry.NAMES)
            self.flags.update(table["flags"].tolist())
            if part.stop == rows.stop:
                self._finish(len(rows))
            table.meta |= self.meta | as_meta(self._measurement.doubts)
            table.add_column(np.arange(part.start, part.stop), name="row", index=0)
            # These would be read as the sides of our own columns, or as those of a detection.
            stems = (*table.colnames, *THINNING_COLUMNS)
            reserved = [BLEND_COLUMN, *(stem + side for stem in stems for side in ("", *SIDES))]
            for name, column in carried.columns.items():
                while Names({*table.colnames, *reserved}).first(name):
                    name += "_input"
                table[name] = column
            for name, values in stamps.positions(where).items():
                if not Names(table.colnames).first(name):
                    table[name] = values
            yield table

    def _finish(self, total: int) -> None:
        if not len(self._stamps.arrays):
            note("nothing was measured, since there are no stamps or positions")
        elif 2 * self.flags[0] < total:
            with recorded_doubts(self._measurement.doubts):
                self._explain(total)
        self._measurement.check_response()

    def _explain(self, total: int) -> None:
        causes = [f"{n} {ADVICE[flag]}" for flag in ADVICE if (n := self.count(flag))]
        if details := self._stamps.losses.describe():
            causes[0] += f", of which {', and '.join(details)}"
        share = "most stamps were not" if self.flags[0] else "nothing was"
        doubt(f"{share} measured: of {total} stamps, {'; '.join(causes)}")

    def _parts(self, rows: range) -> Iterator[tuple[range, Table]]:
        """Runs of ``rows``, at least one, each with its part of the user's table."""
        table = self._stamps.table
        if table is None:
            for start in range(0, max(len(rows), 1), CHUNK_ROWS):
                yield rows[start : start + CHUNK_ROWS], Table()
        elif not rows:
            yield rows, table.head()[:0]
        else:
            start = 0
            for chunk in table.chunks():
                if part := range(max(rows.start, start), min(rows.stop, start + len(chunk))):
                    yield part, chunk[part.start - start : part.stop - start]
                start += len(chunk)
