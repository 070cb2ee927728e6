"""A survey's folder, read as one catalogue."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import (
    APERTURE_KEY,
    AREA_KEY,
    FRAME_KEY,
    MANIFEST_ROW_COLUMN,
    SOURCES_KEY,
    STAR_COLUMNS,
)
from shearscore.catalog.doubts import as_meta, in_meta, without_doubts
from shearscore.catalog.identifiers import ID_COLUMN, identifiers
from shearscore.errors import InputError, listed, note
from shearscore.io.tables.survey_files import INDEX, Index, part_path, read_chunks, read_record
from shearscore.notes import kind_of


class Parts:
    """The parts that the index vouches for, and their totals."""

    def __init__(self, folder: Path, index: Index) -> None:
        self.manifest_rows: dict[Path, int] = {}
        self.flags = Counter[int]()
        """The number of rows with each value."""
        self.area = 0.0
        self.meta: dict[str, Any] = {}
        """That on which all parts agree."""
        self.layouts: dict[tuple[str, ...], None] = {}
        """Each different list of columns."""
        self._doubts: dict[str, list[str]] = {}
        for name, task in sorted(index.tasks.items()):
            if (path := part_path(folder, name)).exists():
                record = read_record(path)
                if record["fingerprint"] == task["fingerprint"]:
                    self._add(record)
                    self.manifest_rows[path] = task["rows"][0]

    @property
    def doubts(self) -> list[str]:
        """One of each kind."""
        total = len(self.manifest_rows)
        return [
            f"in {min(len(alike), total)} of the survey's {total} tasks, as in this: {alike[0]}"
            for alike in self._doubts.values()
        ]

    def _add(self, record: dict[str, Any]) -> None:
        own = without_doubts(record["meta"])
        for text in in_meta(record["meta"]):
            self._doubts.setdefault(kind_of(text), []).append(text)
        earlier = self.meta if self.manifest_rows else own
        self.meta = {key: value for key, value in earlier.items() if own.get(key) == value}
        self.flags.update(dict(record["flags"]))
        self.area += own[AREA_KEY]
        self.layouts[(ID_COLUMN, *record["columns"])] = None


def read(folder: Path) -> Catalog:
    if not (folder / INDEX).is_file():
        raise InputError(
            f"{folder} is a folder without {INDEX}, so shearscore survey did not write it; give "
            "a survey's folder, or a file"
        )
    index = Index.read(folder)
    parts = Parts(folder, index)
    if not parts.manifest_rows:
        cause = f", and an image failed: {index.failures[0]['cause']}" if index.failures else ""
        raise InputError(f"{folder} holds no results yet{cause}; run the survey again")
    names = list(dict.fromkeys(name for layout in parts.layouts for name in layout))
    _note_gaps(folder, index, parts)
    _note_differences(folder, parts, names)
    length = parts.flags.total()
    meta = parts.meta | {AREA_KEY: parts.area, SOURCES_KEY: length} | as_meta(parts.doubts)

    def chunks() -> Iterator[Table]:
        for path, row in parts.manifest_rows.items():
            for found in read_chunks(path):
                count = len(found["flags"])
                if ID_COLUMN not in found:  # in a part from a release that wrote none
                    found[ID_COLUMN] = identifiers(found, path.stem)
                columns = [found[n] if n in found else _blank(n, count) for n in names]
                columns.append(np.full(count, row, np.int64))
                if count or not length:
                    yield Table(
                        columns, names=[*names, MANIFEST_ROW_COLUMN], meta=dict(meta), copy=False
                    )
                if not length:  # one empty chunk stands for all
                    return

    return Catalog(length, chunks)


def _blank(name: str, count: int) -> NDArray:
    return np.zeros(count, bool) if name in STAR_COLUMNS else np.full(count, np.nan)


def _note_gaps(folder: Path, index: Index, parts: Parts) -> None:
    present = set(parts.manifest_rows.values())
    failed = {row for failure in index.failures for row in failure["rows"]}
    waiting = [task for task in index.tasks.values() if task["rows"][0] not in present]
    if not index.finished or any(task["rows"][0] not in failed for task in waiting):
        note(
            f"the survey in {folder} is unfinished, with results for {len(present)} of its "
            f"{len(index.tasks)} tasks; if it is not running, run it again to finish it"
        )
    if failed:
        first = index.failures[0]
        note(
            f"{len(failed)} of the survey's images failed and are left out, such as "
            f"{first['images'][0]}: {first['cause']}. {folder / INDEX} lists all"
        )


def _note_differences(folder: Path, parts: Parts, names: list[str]) -> None:
    if partial := [name for name in names if any(name not in each for each in parts.layouts)]:
        note(f"only some images of {folder} give {listed(partial, 3)}; the others have NaN there")
    if len(parts.manifest_rows) > 1 and "smoothing" not in parts.meta:
        fluxes = "" if APERTURE_KEY in parts.meta else ", nor does a flux without --aperture"
        note(
            f"the images of {folder} were smoothed to different scales; their shapes can be "
            f"summed, but a size does not mean quite the same in each{fluxes}"
        )
    if len(parts.manifest_rows) > 1 and ("ra" not in names or parts.meta[FRAME_KEY] != "sky"):
        note(
            f"in {folder}, x and y count from each image's own corner, so they do not give the "
            "distance between sources of two images"
        )
