"""Hand jobs to a Dask cluster a few at a time, so that its memory does not grow with the survey."""

import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import groupby
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from distributed import Client, Future, KilledWorker

from shearscore.errors import InputError, note
from shearscore.survey import jobs
from shearscore.survey.jobs import JobOutcome

AHEAD = 4
"""Jobs at the scheduler, for each thread of its workers."""
RECOUNT = 5.0
"""Seconds between counts of the workers, which may come and go."""


class QueuedJob(NamedTuple):
    function: Callable[..., Any]
    arguments: Sequence[Any]
    then: Callable[[JobOutcome], None]  # called in this process. It may add jobs


class Queue:
    """Dask runs a job again when its worker dies, and gives up after a few deaths. It then blames
    every job that waited on that worker. So each of those is tried once more, alone."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._waiting, self._suspects = deque[QueuedJob](), deque[QueuedJob]()
        self._running: dict[Future, QueuedJob] = {}
        self._done = SimpleQueue[Future]()
        self._threads, self._counted = -1, -RECOUNT

    def add(self, job: QueuedJob, first: bool = False) -> None:
        (self._waiting.appendleft if first else self._waiting.append)(job)

    def run(self) -> None:
        """Until no job is left."""
        while self._waiting or self._running or self._suspects:
            if self._waiting or self._running:
                room = min(AHEAD * self._count_threads() - len(self._running), len(self._waiting))
                self._submit([self._waiting.popleft() for _ in range(room)])
                self._collect(alone=False)
            else:
                self._submit([self._suspects.popleft()])
                while self._running:
                    self._collect(alone=True)

    def _count_threads(self) -> int:
        """At least 1, since a cluster that scales itself starts workers only for jobs."""
        if time.monotonic() > self._counted + RECOUNT:
            try:
                threads = sum(self._client.nthreads().values())
            except (OSError, AttributeError) as error:  # a closed client has no scheduler
                raise _lost_scheduler() from error
            if not threads and self._threads:
                note("the scheduler has no workers; waiting for one to join")
            self._threads, self._counted = threads, time.monotonic()
        return max(self._threads, 1)

    def _submit(self, batch: Sequence[QueuedJob]) -> None:
        for step, group in groupby(batch, lambda job: job.function.__name__):
            alike = list(group)
            packed = [jobs.pack(job.function, *job.arguments) for job in alike]
            keys = [f"{step}-{uuid.uuid4().hex}" for _ in alike]
            for future, job in zip(
                self._client.map(jobs.call, packed, key=keys), alike, strict=True
            ):
                self._running[future] = job
                future.add_done_callback(self._done.put)

    def _collect(self, alone: bool) -> None:
        done = []
        with suppress(Empty):
            done.append(self._done.get(timeout=RECOUNT))
            while True:
                done.append(self._done.get_nowait())
        for future, outcome in zip(done, self._outcomes(done), strict=True):
            job = self._running.pop(future)
            future.release()
            if outcome is not None:
                job.then(outcome)
            elif alone:
                job.then(JobOutcome(error="each worker that took it died; it may need more memory"))
            else:
                self._suspects.append(job)

    def _outcomes(self, done: list[Future]) -> list[JobOutcome | None]:
        """None for a job whose workers died."""
        try:
            return self._client.gather(done) if done else []
        except KilledWorker:
            return [None] if len(done) == 1 else [self._outcomes([each])[0] for each in done]
        except (CancelledError, OSError) as error:
            raise _lost_scheduler() from error
        except ImportError as error:
            raise InputError(f"the cluster lacks shearscore ({error}); install it there") from error


def _lost_scheduler() -> InputError:
    return InputError("the scheduler is gone, or dropped the jobs; run the survey again to go on")
