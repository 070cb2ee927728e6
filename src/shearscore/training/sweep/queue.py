"""Share a study's trials among workers, any of which may be killed at any moment.

A running trial carries its worker's identity and a heartbeat. Once that worker is gone the trial
goes back in the queue, and the next worker takes it up under the same number and parameters.
Optuna's own heartbeat would do less: it has none for journals, and it fails the trial.
"""

import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from filelock import FileLock
from optuna.exceptions import UpdateFinishedTrialError
from optuna.samplers import TPESampler
from optuna.trial import FrozenTrial, Trial, TrialState

from shearscore.errors import InputError
from shearscore.files import check_format
from shearscore.training.added_keys import differences
from shearscore.training.run.folder import brief
from shearscore.training.sweep.space import Dimension
from shearscore.training.sweep.store import Store

FORMAT = 1
HEARTBEAT_SECONDS = 20.0
SILENCE_SECONDS = 180.0
"""A worker that cannot be checked directly, as on another host, is gone after this long."""
POLL_SECONDS = 2.0
MAX_DEATHS = 5
"""A trial that outlives this many workers is probably what kills them, by taking all memory."""

log = logging.getLogger(__name__)


class TrialQueue:
    def __init__(self, store: Store, name: str, settings: dict[str, Any], folder: Path) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._lock = FileLock(folder / ".study.lock")
        self._seed = settings["seed"]
        on_fields = settings.get("recipe") == "field"  # whose second objective is n_eff
        with self._lock:
            self._storage = store.open()
            self.study = optuna.create_study(
                storage=self._storage,
                study_name=name,
                directions=["minimize", "maximize" if on_fields else "minimize"],
                load_if_exists=True,
            )
            if "shearscore" not in self.study.user_attrs and not self.study.trials:
                self.study.set_user_attr("shearscore", {"format": FORMAT, "settings": settings})
        self._study_id = self._storage.get_study_id_from_name(name)
        record = self.study.user_attrs.get("shearscore", {"format": FORMAT, "settings": {}})
        check_format(f"the study {name!r}", record["format"], FORMAT)
        if changes := differences(record["settings"], settings):
            raise InputError(
                f"the study {name!r} in {store} has other settings ({brief([changes])}); give "
                "those again, or start a new study with sweep.name=NAME in a new folder"
            )

    def claim(self, total: int, space: dict[str, Dimension]) -> Trial | None:
        """The next of the study's first ``total`` trials, or None once they have all finished."""
        waiting = False
        while True:
            with self._lock:
                for each in self._trials(total):
                    if each.state == TrialState.RUNNING and _is_abandoned(each):
                        self._recover(each)
                states = [each.state for each in self._trials(total)]
                if len(states) < total or TrialState.WAITING in states:
                    trial = self.study.ask()
                    if trial.number < total:
                        trial.set_user_attr("worker", _heartbeat())
                        self._suggest(trial, space)
                        return trial
                    self._requeue(trial.number)  # a worker in another folder took the last one
                elif TrialState.RUNNING not in states:
                    return None
            if not waiting:
                log.info("Waiting for other workers to finish their trials")
                waiting = True
            time.sleep(POLL_SECONDS)

    @contextmanager
    def holding(self, trial: Trial) -> Iterator[None]:
        """Keep the trial's heartbeat going, and put it back if the block is interrupted."""
        stop, trial_id = threading.Event(), self._id(trial.number)

        def beat() -> None:
            while not stop.wait(HEARTBEAT_SECONDS):
                with suppress(Exception):  # a missed beat is harmless, and the next may get through
                    self._storage.set_trial_user_attr(trial_id, "worker", _heartbeat())

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        except KeyboardInterrupt:
            self._requeue(trial.number)
            raise
        except UpdateFinishedTrialError:
            log.info("trial %d: another worker finished it first", trial.number)
        finally:
            stop.set()
            thread.join()

    def finished(self) -> list[FrozenTrial]:
        return [trial for trial in self.study.trials if trial.state.is_finished()]

    def _suggest(self, trial: Trial, space: dict[str, Dimension]) -> None:
        # One seed for the study would give each restart, and each worker, the same points again.
        seed = np.random.SeedSequence([self._seed, trial.number]).generate_state(1)[0]
        self.study.sampler = TPESampler(seed=int(seed))
        for key, dimension in space.items():
            dimension.suggest(trial, key)

    def _recover(self, trial: FrozenTrial) -> None:
        deaths, trial_id = trial.user_attrs.get("deaths", 0) + 1, self._id(trial.number)
        with suppress(UpdateFinishedTrialError):
            self._storage.set_trial_user_attr(trial_id, "deaths", deaths)
            self._storage.set_trial_user_attr(trial_id, "worker", None)
            if deaths < MAX_DEATHS:
                log.info("trial %d: its worker is gone, so it is taken up again", trial.number)
                self._requeue(trial.number)
            else:
                self._storage.set_trial_user_attr(trial_id, "error", f"{deaths} workers died on it")
                self._storage.set_trial_state_values(trial_id, TrialState.FAIL)

    def _requeue(self, number: int) -> None:
        with suppress(UpdateFinishedTrialError):
            self._storage.set_trial_state_values(self._id(number), TrialState.WAITING)

    def _trials(self, total: int) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False)[:total]

    def _id(self, number: int) -> int:
        return self._storage.get_trial_id_from_study_id_trial_number(self._study_id, number)


def _heartbeat() -> dict[str, Any]:
    return {"host": _host(), "pid": os.getpid(), "time": time.time()}


def _host() -> str:
    """Where a process id means the same process. Containers may share a name, and not their ids."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace.readlink() if namespace.exists() else ''}"


def _is_abandoned(trial: FrozenTrial) -> bool:
    worker = trial.user_attrs.get("worker")
    if worker is None:  # it is being claimed just now, or its worker died in doing so
        started = trial.datetime_start or datetime.now()
        return time.time() - started.timestamp() > HEARTBEAT_SECONDS
    if worker["host"] == _host():
        try:
            os.kill(worker["pid"], 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return time.time() - worker["time"] > SILENCE_SECONDS
