"""Real processes on loopback, some of which are killed."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from support import ENTRY_POINT
from survey_sky import (
    CORNERS,
    arguments,
    contents,
    index,
    parts,
    survey,
    write_image,
    write_manifest,
)

import shearscore
from shearscore.cli import main


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def test_without_dask_the_extra_is_named(monkeypatch):
    for name in ("commands.survey", "survey.cluster"):
        monkeypatch.delitem(sys.modules, f"shearscore.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "dask", None)
    with pytest.raises(SystemExit, match=r"survey needs dask.*\[survey\]"):
        main(arguments())


@pytest.mark.parametrize(
    ("flags", "workers"),
    [([], 3), (["--device=cuda"], 1), (["--device=cuda", "--workers=2"], 2), (["--workers=9"], 4)],
)
def test_how_many_workers_start_on_three_cores_for_four_images(monkeypatch, flags, workers):
    pytest.importorskip("distributed")

    def cluster(n_workers, **_):
        sys.exit(n_workers)

    monkeypatch.setattr("shearscore.survey.cluster.LocalCluster", cluster)
    monkeypatch.setattr("shearscore.survey.cluster.CPU_COUNT", 3)
    write_manifest(*CORNERS)
    with pytest.raises(SystemExit, match=f"^{workers}$"):
        main(arguments(*flags))


def test_a_mistyped_address_leaves_no_client_to_wait_for(monkeypatch):
    from distributed import Client

    clients, start = [], Client.start
    monkeypatch.setattr(
        Client, "start", lambda self, **kw: (clients.append(self), start(self, **kw))
    )
    write_manifest("a")
    with pytest.raises(SystemExit, match="cannot join the scheduler at 'tcp://127.0.0.1:port'"):
        survey("tcp://127.0.0.1:port")
    assert [each.status for each in clients] == ["closed"]


@contextmanager
def scheduler_without_workers():
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster.scheduler


@pytest.fixture
def scheduler():
    with scheduler_without_workers() as started:
        yield started


@pytest.mark.slow
def test_two_workers_of_which_one_is_killed_write_what_one_does(scheduler, address):
    for name in CORNERS:
        write_image(name)
    write_manifest(*CORNERS)
    survey(address, output="by_one")

    def kill_one_that_measures():
        def measuring():
            tasks = list(scheduler.tasks.values())
            return [t.processing_on for t in tasks if t.key[:7] == "measure" and t.processing_on]

        workers[wait_for(measuring)[0].name].kill()

    start = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.address, "--no-nanny"]
    start += ["--host=127.0.0.1", "--no-dashboard", "--nthreads=1", "--memory-limit=0"]
    with ExitStack() as stack, ThreadPoolExecutor() as threads:
        workers = {name: subprocess.Popen([*start, f"--name={name}"], cwd="/") for name in "xy"}
        for worker in workers.values():
            stack.enter_context(worker)
            stack.callback(worker.kill)
        wait_for(lambda: len(scheduler.workers) == 2)
        killing = threads.submit(kill_one_that_measures)
        survey(scheduler.address)
        killing.result()
        assert len(scheduler.workers) == 1
    assert max(each.suspicious for each in scheduler.task_prefixes.values()) > 0  # it was retried
    assert len(parts()) == 4 and contents("out") == contents("by_one")


@pytest.mark.slow
def test_a_local_cluster_is_on_loopback_and_a_killed_run_resumes(address, capsys):
    import psutil

    names = [f"a{i}" for i in range(10)]
    for i, name in enumerate(names):
        write_image(name, (70 * (i % 2), 0), centre=(i // 2, 0.0))
    write_manifest(*names)
    with psutil.Popen([ENTRY_POINT, *arguments("--workers=1")]) as run:
        try:
            wait_for(lambda: parts() or run.poll() is not None)
            family = [run, *run.children(recursive=True)]
            sockets = [each for process in family for each in process.net_connections()]
        finally:
            run.kill()
    listening = [each.laddr.ip for each in sockets if each.status == "LISTEN"]
    assert len(listening) >= 4 and set(listening) == {"127.0.0.1"}

    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(has_ended, family)))
    before, measured = parts(), len(list(Path("out").glob("_untrimmed/*.rows")))
    assert 0 < len(before) <= measured < len(names) and not index()["finished"]
    with pytest.warns(match="is unfinished"):
        shearscore.read_catalog("out")

    survey(address)
    assert f"{len(names) - measured} measured now" in capsys.readouterr().out
    assert parts().items() > before.items()
    survey(address, output="unbroken")
    assert contents("out") == contents("unbroken")


@pytest.mark.slow
def test_a_job_that_kills_every_worker_fails_alone():
    import dask

    from shearscore.survey.cluster import local_cluster
    from shearscore.survey.queue import Queue, QueuedJob

    outcomes = []
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1, 1) as client,
    ):
        queue = Queue(client)
        for function, argument in ((os._exit, 1), (abs, -1), (abs, -2), (abs, "text")):
            queue.add(QueuedJob(function, [argument], outcomes.append))
        queue.run()
        assert client.submit(os.getenv, "MALLOC_TRIM_THRESHOLD_").result() is None
        assert client.submit(signal.getsignal, signal.SIGINT).result() == signal.SIG_IGN
    assert {each.value for each in outcomes} == {1, 2, None}
    wrong, died = sorted(each.error for each in outcomes if each.error)
    assert wrong.startswith("TypeError") and "worker that took it died" in died


@pytest.mark.slow
def test_a_scheduler_that_goes_away_or_is_absent_is_an_error():
    import dask

    write_manifest("a")

    def close_once_it_has_a_job():
        wait_for(lambda: scheduler.tasks)
        scheduler.loop.add_callback(scheduler.close)

    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        scheduler_without_workers() as scheduler,
        ThreadPoolExecutor() as pool,
    ):
        address = scheduler.address
        pool.submit(close_once_it_has_a_job)
        with pytest.raises(SystemExit, match="the scheduler is gone"):
            survey(address)
        with pytest.raises(SystemExit, match="cannot join the scheduler"):
            survey(address)
