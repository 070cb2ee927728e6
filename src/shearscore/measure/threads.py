"""Work on several batches or cells at once."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (it loads a BLAS of its own, which ``_blas`` must find)
import torch
from threadpoolctl import ThreadpoolController

from shearscore.calibrate.precision import full_precision

MAX_THREADS = 4
"""More would mostly wait for Python's lock."""
AHEAD = 4
"""Jobs for each thread that may be started or waiting, which bounds the results in memory."""

Job = TypeVar("Job")
Result = TypeVar("Result")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our products in NumPy are too small to gain from BLAS's threads, which go on spinning after
    each and so take a core from the work. This also works as a decorator."""
    with _blas().limit(limits=1):
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def in_threads(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Generator[Result, None, None]:
    """The results in order. A job fits one core's cache, so threads do better with one each than
    by sharing one."""
    threads = torch.get_num_threads()
    if threads == 1:
        with full_precision(), one_blas_thread():
            yield from map(work, jobs)
        return
    count = max(1, min(threads, MAX_THREADS, len(jobs)))
    pool = ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(1,))
    started: deque[Future[Result]] = deque()
    with full_precision(), one_blas_thread():  # both are global, so they go around all threads
        try:
            for job in jobs:
                started.append(pool.submit(work, job))
                if len(started) >= AHEAD * count:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(threads)
