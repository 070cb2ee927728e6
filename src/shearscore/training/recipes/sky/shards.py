"""The ``peaks`` stage: the manifest's fields, a file for each draw of each, and their index.

A field's record is written after its draws, so a killed run goes on from the next field.
"""

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from shearscore import files
from shearscore.errors import InputError
from shearscore.estimators.folds import Pattern
from shearscore.estimators.model import Model
from shearscore.evaluate.accumulate import Team
from shearscore.io.images.observation import read_bands
from shearscore.io.images.options import Options
from shearscore.notes import collected_notes, kind_of
from shearscore.progress import progress_bar
from shearscore.simulate.loading import InOrder, Job, stream
from shearscore.survey.fingerprints import by_content, fingerprint
from shearscore.survey.manifest import Row, read_manifest
from shearscore.survey.plan import Located, Task, plan
from shearscore.survey.steps import locate
from shearscore.training.config import SkyConfig
from shearscore.training.recipes.sky.peaks import PeakReader

FORMAT = 1
MOST_SHOWN = 10
"""Of the kinds of note, and of the fields that are left out."""

log = logging.getLogger(__name__)


class Shard(NamedTuple):
    """One field."""

    draws: list[Path]
    for_learning: list[int]  # for each fold's network, the fewest blends that a draw has
    for_stopping: list[int]


@dataclass(frozen=True)
class ShardIndex:
    shards: list[Shard]
    images: dict[str, int]  # as in ``Pattern``
    area: float  # in square arcmin, counted once for each draw

    @classmethod
    def read(cls, path: Path) -> Self:
        document = json.loads(path.read_text(encoding="utf-8"))
        files.check_format(path, document["format"], FORMAT)
        used = [each for each in document["fields"] if not each["left_out"]]
        return cls(
            [Shard(list(map(path.with_name, each["draws"])), *each["counts"]) for each in used],
            {mark: each["first_fold"] for each in used for mark in each["fingerprints"]},
            sum(each["area"] * len(each["draws"]) for each in used),
        )


def manifest_digest(config: SkyConfig) -> str:
    """Of the rows, and of the content of their files."""
    with collected_notes():
        rows = _rows(config)
        return fingerprint([(row.identity, row.problem, by_content(row)) for row in rows])


def pattern_for(start: Model, config: SkyConfig) -> Pattern:
    """An estimator that has learned from the sky before must keep its folds."""
    if start.folds is None:
        return Pattern(config.folds)
    if (count := start.folds.pattern.count) != config.folds:
        raise InputError(
            f"sky.folds is {config.folds}, and {config.start_from} has {count}; give as many"
        )
    return start.folds.pattern


def write(team: Team, start: Model, config: SkyConfig, seed: int, index: Path) -> None:
    """Read each field that is not there yet, and then write ``index``."""
    tasks, unread = team.once(_tasks, config)
    read = partial(_read_field, start, config, seed, index, tasks)
    with progress_bar("peaks", len(tasks), 0, "fields", team.progress and team.writes) as bar:
        for _ in stream(read, InOrder(range(len(tasks)), 1, team.rank), team.workers):
            bar.update(min(team.rank.total, bar.total - bar.n))
    paths = [_record_path(index, task) for task in tasks]
    team.once(_write_index, index, paths, unread)


def _rows(config: SkyConfig) -> list[Row]:
    assert config.images is not None
    return read_manifest(config.images.expanduser(), None, Options())


def _tasks(config: SkyConfig) -> tuple[list[Task], list[dict[str, Any]]]:
    """The fields as ``survey`` makes them, and the records of those that cannot be read."""
    found: dict[int, Located | str] = {}
    with collected_notes(partial(log.info, "note: %s")):
        rows = _rows(config)
        for row in rows:
            try:
                found[row.number] = locate(row)
            except (InputError, OSError) as error:
                found[row.number] = str(error)
        # The loss is the same on any axes, so images with and without a WCS may be mixed.
        tasks, failures = plan(rows, found, "pixels", "")
    return list(tasks.values()), [_record(each.rows, left_out=each.cause) for each in failures]


def _record(rows: Sequence[Row], **entries: Any) -> dict[str, Any]:
    empty: dict[str, Any] = {"notes": [], "doubts": [], "left_out": None}
    return {"images": [row.label for row in rows]} | empty | entries


def _record_path(index: Path, task: Task) -> Path:
    return index.with_name(f"{task.name}.json")


def _read_field(
    start: Model, config: SkyConfig, seed: int, index: Path, tasks: list[Task], job: Job
) -> None:
    task = tasks[job.numbers[0]]
    if (path := _record_path(index, task)).exists():
        return
    doubts, counts = list[str](), []
    names = [f"{task.name}-{draw}.pt" for draw in range(config.draws)]
    with collected_notes(on_doubt=doubts.append) as notes:
        try:
            images = [b for row in task.rows for b in read_bands(row.image, **asdict(row.options))]
            reader = PeakReader(start, images, pattern_for(start, config), config)
            if doubts and not config.despite_doubts:
                raise InputError(f"{doubts[0]}. sky.despite_doubts=true would learn from it")
            for draw, name in enumerate(names):
                blends = reader.blends(int(fingerprint(seed, reader.fingerprints, draw)[:14], 16))
                blends.save(path.with_name(name))
                uses, folds = (blends.for_learning, blends.for_stopping), range(config.folds)
                counts.append([[int(use(k).sum()) for k in folds] for use in uses])
            entries = {
                "draws": names,
                "counts": np.min(counts, 0).tolist(),
                "area": reader.area,
                "fingerprints": reader.fingerprints,
                "first_fold": reader.patches.first_fold,
            }
        except InputError as error:
            entries = {"left_out": str(error)}
    files.write_text(path, json.dumps(_record(task.rows, notes=notes, doubts=doubts, **entries)))


def _write_index(index: Path, paths: list[Path], unread: list[dict[str, Any]]) -> None:
    fields = [json.loads(path.read_text(encoding="utf-8")) for path in paths] + unread
    used = [each for each in fields if not each["left_out"]]
    for kind in ("doubt", "note"):
        texts = {kind_of(text): text for each in used for text in each[f"{kind}s"]}
        for text in list(texts.values())[:MOST_SHOWN]:
            log.log(logging.WARNING if kind == "doubt" else logging.INFO, "%s: %s", kind, text)
    causes = [f"{', '.join(f['images'])}: {f['left_out']}" for f in fields if f["left_out"]]
    if not used:
        raise InputError(f"none of the {len(fields)} fields can be learned from; {causes[0]}")
    for cause in causes[:MOST_SHOWN]:
        log.warning("left out is %s", cause)
    area = sum(each["area"] for each in used)
    log.info("peaks: %d of %d fields, with %.0f square arcmin", len(used), len(fields), area)
    files.write_text(index, json.dumps({"format": FORMAT, "fields": fields}, indent=1) + "\n")
