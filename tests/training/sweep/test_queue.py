import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from optuna.trial import TrialState

from shearscore.training.sweep import queue as queue_module
from shearscore.training.sweep.queue import TrialQueue
from shearscore.training.sweep.space import Dimension
from shearscore.training.sweep.store import Store

SPACE = {"x": Dimension(low=0.0, high=1.0)}


@pytest.fixture(params=["sqlite", "journal"])
def worker(request, tmp_path, monkeypatch):
    monkeypatch.setattr(queue_module, "POLL_SECONDS", 0.05)
    store = Store.of(None if request.param == "sqlite" else str(tmp_path / "a.journal"), tmp_path)
    return lambda seed=0: TrialQueue(store, "study", {"seed": seed}, tmp_path)


def work(queue, total, limit=lambda x: -1):
    done = []
    while trial := queue.claim(total, SPACE):
        x = trial.params["x"]
        trial.set_constraint("limit", limit(x))
        queue.study.tell(trial, [x, x])
        done.append((trial.number, x))
    return done


def test_the_total_counts_earlier_trials_and_no_point_repeats(worker):
    first, second = work(worker(), 3), work(worker(), 5)
    assert [number for number, _ in first + second] == list(range(5))
    assert len({x for _, x in first + second}) == 5
    assert work(worker(), 5) == []


def test_workers_share_the_total(worker):
    with ThreadPoolExecutor() as pool:
        shares = list(pool.map(lambda queue: work(queue, 12), [worker() for _ in range(3)]))
    assert sorted(number for share in shares for number, _ in share) == list(range(12))
    assert len(worker().study.trials) == 12


@pytest.mark.slow
def test_the_sampler_sees_the_constraints(worker):
    """Both objectives pull x to 0, and only the constraint holds it up."""
    late = sorted(x for _, x in work(worker(), 40, limit=lambda x: 0.6 - x)[20:])
    assert late[10] > 0.5


def dead_worker():
    process = subprocess.Popen([sys.executable, "-c", ""])
    process.wait()
    return queue_module._heartbeat() | {"pid": process.pid}


@pytest.mark.parametrize("owner", [dead_worker, lambda: {"host": "other", "pid": 1, "time": 0}])
def test_an_abandoned_trial_is_taken_up_with_its_parameters(worker, owner):
    trial = worker().claim(2, SPACE)
    trial.set_user_attr("worker", owner())
    assert work(worker(), 2)[0] == (0, trial.params["x"])
    assert [each.state for each in worker().study.trials] == [TrialState.COMPLETE] * 2


@pytest.mark.slow
def test_a_heartbeat_keeps_a_slow_trial_with_its_worker(worker, monkeypatch):
    monkeypatch.setattr(queue_module, "HEARTBEAT_SECONDS", 0.1)
    monkeypatch.setattr(queue_module, "SILENCE_SECONDS", 2)
    queue, other = worker(), worker()
    trial = queue.claim(2, SPACE)
    with ThreadPoolExecutor() as pool, queue.holding(trial):
        share = pool.submit(work, other, 2)
        time.sleep(3)
        queue.study.tell(trial, [0, 0])
    assert [number for number, _ in share.result()] == [1]


def test_a_trial_that_kills_every_worker_fails_in_the_end(worker):
    claims = 0
    while trial := worker().claim(1, SPACE):
        trial.set_user_attr("worker", dead_worker())
        claims += 1
    assert claims == queue_module.MAX_DEATHS
    assert worker().study.trials[0].state == TrialState.FAIL


def test_an_interrupted_trial_goes_back_at_once(worker):
    queue = worker()
    trial = queue.claim(1, SPACE)
    with pytest.raises(KeyboardInterrupt), queue.holding(trial):
        raise KeyboardInterrupt
    assert work(worker(), 1) == [(0, trial.params["x"])]


def test_other_settings_are_refused(worker):
    worker()
    with pytest.raises(ValueError, match="seed: 0 -> 1"):
        worker(seed=1)
