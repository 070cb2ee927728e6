"""A pytest plugin for an install without the extras: what needs an absent package is skipped.

That is a test which imports one, by itself or through a part of shearscore that belongs to the
training stack. If any other part of shearscore lacks a package, the test fails.
"""

import traceback
from importlib.util import find_spec
from pathlib import Path

import pytest

IS_PLAIN = find_spec("lightning") is None
TRAINING_STACK = ("shearscore.training", "shearscore.report", "shearscore.estimators.steerable")


def absent_extra(error):
    """The optional package whose absence caused ``error``, or None."""
    while error is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__ or error.__context__
    if error is None or not error.name or find_spec(error.name.partition(".")[0]):
        return None
    modules = [frame.f_globals["__name__"] for frame, _ in traceback.walk_tb(error.__traceback__)]
    ours = [name for name in modules if name.startswith("shearscore")]
    return error.name if not ours or ours[-1].startswith(TRAINING_STACK) else None


def pytest_ignore_collect(collection_path):
    """Some of these meet the training stack only in another process."""
    return collection_path == Path(__file__).with_name("training") or None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed and (name := absent_extra(report.call.excinfo.value)):
        _skip(report, collector.path, name)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.excinfo and (name := absent_extra(call.excinfo.value)):
        _skip(report, item.path, name)
    return report


def _skip(report, path, name):
    report.outcome, report.longrepr = "skipped", (str(path), 1, f"Skipped: needs {name}")
