"""Take every task of a survey through its steps, in the order that its neighbours allow."""

import sys
import time
from collections.abc import Iterable, Sequence
from functools import partial

from shearscore.errors import InputError, note
from shearscore.io.tables.survey_files import part_path
from shearscore.notes import kind_of
from shearscore.progress import progress_bar
from shearscore.survey import steps
from shearscore.survey.fingerprints import fingerprint
from shearscore.survey.folder import Folder
from shearscore.survey.jobs import JobOutcome
from shearscore.survey.manifest import Row
from shearscore.survey.plan import Failure, Located, Task, plan
from shearscore.survey.queue import Queue, QueuedJob

MAX_KINDS_OF_NOTE = 20
RECORD_EVERY = 60.0
"""Seconds. Failures are written down during the run, and no more often than this."""


class Run:
    """A task is trimmed as soon as it and all its neighbours are measured, or have failed."""

    def __init__(self, survey: steps.SurveyRun, folder: Folder, queue: Queue, shown: bool) -> None:
        self._survey, self._folder, self._queue, self._shown = survey, folder, queue, shown
        self.tasks: dict[str, Task] = {}
        self.failures: list[Failure] = []
        self.measured: set[str] = set()
        """The tasks whose pixels this run measured."""
        self._failed: set[str] = set()
        self._kinds_of_note: set[str] = set()
        self._recorded = -RECORD_EVERY
        self._advice: str | None = None

    def __call__(self, rows: Sequence[Row]) -> None:
        settings = self._survey.settings
        self._queue.add(QueuedJob(steps.prepare, (self._survey,), self._after_preparing))
        found = self._locate(rows)  # the other workers do this meanwhile
        if self._advice:
            note(self._advice)
        self.tasks, self.failures = plan(rows, found, settings.frame, fingerprint(settings.values))
        final = self._folder.begin(self.tasks, self.failures)
        # A task that fails now leaves its sky to its neighbours, so they are looked at again too.
        to_trim = self._with_neighbours(self.tasks.keys() - final)
        to_measure = self._with_neighbours(to_trim)
        self._awaited = {name: len(self.tasks[name].neighbours) + 1 for name in to_trim}
        self._open = self.tasks.keys() - final
        for name, task in self.tasks.items():
            if name in to_measure:
                then = partial(self._after_measuring, task)
                self._queue.add(QueuedJob(steps.measure, (self._survey, task), then))
        with progress_bar("survey", len(self.tasks), len(final), "tasks", self._shown) as self._bar:
            self._queue.run()
        self._folder.record(self.failures, finished=True)

    def _after_preparing(self, outcome: JobOutcome) -> None:
        if outcome.error is not None:
            raise InputError(f"the workers cannot measure: {outcome.error}")
        self._advice = outcome.value

    def _locate(self, rows: Sequence[Row]) -> dict[int, Located | str]:
        found: dict[int, Located | str] = {}

        def keep(row: Row, outcome: JobOutcome) -> None:
            found[row.number] = outcome.value if outcome.error is None else outcome.error
            bar.update()

        for row in rows:
            self._queue.add(QueuedJob(steps.locate, (row,), partial(keep, row)))
        with progress_bar("locate", len(rows), 0, "images", self._shown) as bar:
            self._queue.run()
        return found

    def _with_neighbours(self, names: Iterable[str]) -> set[str]:
        return {each for name in names for each in (name, *self.tasks[name].neighbours)}

    def _after_measuring(self, task: Task, outcome: JobOutcome) -> None:
        if outcome.error is not None:
            self._failed.add(task.name)
            self._finish(task, outcome)
        elif outcome.value is not None:
            self.measured.add(task.name)
            self._show(task, outcome.value)
        for name in (task.name, *task.neighbours):
            if name in self._awaited:
                self._awaited[name] -= 1
                if not self._awaited[name] and name not in self._failed:
                    self._trim(self.tasks[name])

    def _trim(self, task: Task) -> None:
        failed = [name for name in task.neighbours if name in self._failed]
        job = QueuedJob(steps.trim, (self._survey, task, failed), partial(self._finish, task))
        self._queue.add(job, first=True)

    def _finish(self, task: Task, outcome: JobOutcome) -> None:
        if outcome.error is not None:
            part_path(self._folder.path, task.name).unlink(missing_ok=True)
            self.failures.append(Failure(task.rows, outcome.error))
            self._bar.set_postfix_str(f"{len(self.failures)} failed", refresh=False)
            if time.monotonic() > self._recorded + RECORD_EVERY:
                self._folder.record(self.failures, finished=False)
                self._recorded = time.monotonic()
        self._bar.update(task.name in self._open)

    def _show(self, task: Task, notes: Sequence[str]) -> None:
        """Only the first of each kind: of those that differ in more than names and numbers."""
        for text in notes:
            kind = kind_of(text)
            if kind not in self._kinds_of_note and len(self._kinds_of_note) < MAX_KINDS_OF_NOTE:
                self._kinds_of_note.add(kind)
                label = task.rows[0].label
                self._bar.write(f"note: for {label}, and maybe others: {text}", sys.stderr)
