"""Start a cluster on this machine, or join a running one."""

import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Worker, WorkerPlugin

from shearscore.errors import InputError

LOOPBACK = "127.0.0.1"
CONFIG = {
    # Dask's value makes the allocator give each large array back, and fetch its pages anew.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


class _IgnoreCtrlC(WorkerPlugin):
    """The command then stops its workers, and they print no traceback each."""

    def setup(self, worker: Worker) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def local_cluster(workers: int | None, most: int) -> Iterator[Client]:
    """One process with one thread for each worker. By default there is one for each core."""
    with (
        dask.config.set(CONFIG),
        LocalCluster(
            n_workers=min(workers or CPU_COUNT, most),
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            # Dask would pause a worker for the pages of a mapped image, and has nothing to spill.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(_IgnoreCtrlC())
        yield client


class _Guest(Client):
    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except Exception:
            self.close()  # or Dask would try that as Python exits, and hang for a minute
            raise


@contextmanager
def joined_cluster(address: str) -> Iterator[Client]:
    """The cluster goes on running afterwards."""
    try:
        client = _Guest(address, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"cannot join the scheduler at {address!r} ({error}); check that it runs, and give "
            "its address as tcp://HOST:PORT, or as tls://HOST:PORT with its key in Dask's config"
        ) from error
    with client:
        yield client
