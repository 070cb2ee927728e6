"""A survey's folder while it is written: whose it is, who may write, and what is out of date."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from shearscore.errors import InputError, listed, note
from shearscore.io.tables.survey_files import INDEX, Index, part_path, record_if_current
from shearscore.survey.manifest import Row
from shearscore.survey.plan import Failure, Task

LOCK, UNTRIMMED = "_lock", "_untrimmed"


def untrimmed_path(folder: Path, name: str) -> Path:
    """It is Parquet, under a suffix that a search for the results does not match."""
    return folder / UNTRIMMED / f"{name}.rows"


@contextmanager
def claim(path: Path, settings: dict[str, Any]) -> Iterator["Folder"]:
    """Make the folder, or take up one of the same settings. No other run gets in meanwhile."""
    if path.exists() and not path.is_dir():
        raise InputError(f"the output {path} is a file; give a folder")
    path.mkdir(parents=True, exist_ok=True)
    if not (path / INDEX).exists():
        names = sorted(each.name for each in path.iterdir())
        if foreign := [name for name in names if name != LOCK and not name.startswith(".")]:
            raise InputError(
                f"{path} holds {listed(foreign, 3)} and no {INDEX}, so it is not a survey's "
                "folder; give a new or an empty one"
            )
    try:
        held = FileLock(path / LOCK).acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"another survey is running in {path}; wait for it, or give another folder"
        ) from None
    with held:
        yield Folder(path, settings)


class Folder:
    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path = path
        if (path / INDEX).exists():
            self.index = Index.read(path)
            self._check(settings)
            self.index.settings = settings
        else:
            self.index = Index(settings)
        self.index.write(path)
        (path / UNTRIMMED).mkdir(exist_ok=True)
        for pattern in (".*.parquet.*", f".{INDEX}.*", f"{UNTRIMMED}/.*"):
            for left_by_a_kill in path.glob(f"{pattern}.partial"):
                left_by_a_kill.unlink(missing_ok=True)

    def begin(self, tasks: Mapping[str, Task], failures: Sequence[Failure]) -> set[str]:
        """Remove the parts that are out of date. Gives the tasks whose parts are final."""
        if not tasks and self._has_parts():
            raise InputError(
                f"no image can be read, so {self.path} is left as it was: {failures[0].cause}"
            )
        self.index.finished = False
        self.index.write(self.path)
        paths = {name: part_path(self.path, name) for name in (*self.index.tasks, *tasks)}
        if dropped := [name for name in paths if name not in tasks and paths[name].exists()]:
            note(
                f"the results of {len(dropped)} tasks are set aside, such as {dropped[0]}, since "
                "their images are unreadable, or are no longer listed as they were"
            )
        final = set()
        for name, path in paths.items():
            record = record_if_current(path, tasks[name].fingerprint) if name in tasks else None
            if record is None:
                path.unlink(missing_ok=True)
            elif not record["failed_neighbours"]:
                final.add(name)
        self.index.tasks = {
            name: _entry(task.rows, fingerprint=task.fingerprint) for name, task in tasks.items()
        }
        self.record(failures, finished=False)
        return final

    def record(self, failures: Sequence[Failure], finished: bool) -> None:
        in_order = sorted(failures, key=lambda each: each.rows[0].number)
        self.index.failures = [_entry(each.rows, cause=each.cause) for each in in_order]
        self.index.finished = finished
        self.index.write(self.path)

    def _has_parts(self) -> bool:
        return any(part_path(self.path, name).exists() for name in self.index.tasks)

    def _check(self, settings: dict[str, Any]) -> None:
        """Settings may change for as long as they have given no result."""
        old, settings = self.index.settings, json.loads(json.dumps(settings))
        changed = [key for key in settings if old.get(key) != settings[key]]
        if changed and (self._has_parts() or any(self.path.glob(f"{UNTRIMMED}/*.rows"))):
            key = changed[0]
            raise InputError(
                f"{self.path} holds results for which {key} was {old.get(key)!r}, and now it is "
                f"{settings[key]!r}; change it back, or give a new folder"
            )


def _entry(rows: Sequence[Row], **more: str) -> dict[str, Any]:
    return {"rows": [row.number for row in rows], "images": [row.label for row in rows], **more}
