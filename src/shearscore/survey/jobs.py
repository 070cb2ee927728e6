"""A call as it travels to a worker.

It goes as bytes, so that the scheduler need not import torch to pass it on.
"""

import pickle
from collections.abc import Callable
from threading import Lock
from typing import Any, NamedTuple

from shearscore.errors import InputError
from shearscore.notes import collected_notes

_ONE_AT_A_TIME = Lock()
"""The filters of warnings, and torch's precision, belong to the whole process."""


class JobOutcome(NamedTuple):
    value: Any = None
    error: str | None = None


def pack(function: Callable[..., Any], *arguments: Any) -> bytes:
    return pickle.dumps((function, arguments))


def call(job: bytes) -> JobOutcome:
    """Whatever an image raises is its own failure, and stops no other."""
    with _ONE_AT_A_TIME, collected_notes():
        try:
            function, arguments = pickle.loads(job)
            return JobOutcome(function(*arguments))
        except InputError as error:
            return JobOutcome(error=str(error))
        except Exception as error:
            return JobOutcome(error=f"{type(error).__name__}: {error}")
