"""The three ways to get Dask workers: start them here, borrow them, or ask a batch scheduler."""

from __future__ import annotations

import logging
import os
import signal
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, ResourceError

if TYPE_CHECKING:
    from distributed import Client

    from ..jobs.cluster_table import ClusterTable

# Dask's configuration for every cluster that largefluid starts, embedded or batch.
DASK_SETTINGS: dict[str, Any] = {
    # Dask always opens an HTTP port. It is kept on loopback, and with no routes it serves nothing.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Nobody can see the profile without a dashboard, and sampling it costs time.
    "distributed.worker.profile.enabled": False,
    # A task is blamed for each worker that dies under it, though the cause is usually the node.
    "distributed.scheduler.allowed-failures": 10,
    # A tile task is much shorter than the usual second between two rounds of stealing.
    "distributed.scheduler.work-stealing-interval": "100ms",
}

# There is a worker for each core, so each keeps to one thread whatever the user's shell says.
WORKER_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

LOOPBACK_HTTP = "127.0.0.1:0"
CONNECT_TIMEOUT = 10.0  # seconds for a running scheduler to answer, and again to have a worker


@contextmanager
def connect(
    workers: int | None,
    scheduler: str | None,
    *,
    batch: ClusterTable | None = None,
    folder: Path | None = None,
    memory: str | None = None,
) -> Iterator[Client | None]:
    """Yield a client with at least one worker, or None if no cluster was asked for.

    Args:
        workers: Start so many single-threaded processes on this machine.
        scheduler: The address of a running Dask scheduler.
        batch: Get workers from a batch scheduler. Only for a driver that `submit` sent.
        folder: The output folder of that driver's run.
        memory: The limit for each of the `workers`. By default they share the machine's memory.
    """
    if sum(source is not None for source in (workers, scheduler, batch)) > 1:
        raise InputError("Choose one source of workers: --workers, --scheduler or `submit`.")
    if memory is not None and workers is None:
        raise InputError("--worker-memory limits the workers of --workers N, which was not given.")
    source: AbstractContextManager[Client]
    if workers is not None:
        source = _embedded(workers, memory)
    elif scheduler is not None:
        source = _existing(scheduler)
    elif batch is not None:
        source = _batch(folder)
    else:
        yield None
        return
    with _explaining_losses(), source as client:
        yield client


@contextmanager
def _embedded(workers: int, memory: str | None) -> Iterator[Client]:
    from distributed.system import MEMORY_LIMIT

    from ..jobs.cluster_table import process_memory

    if workers < 1:
        raise InputError(f"The number of workers must be at least 1, not {workers}.")
    limit = (
        process_memory(memory) if memory else process_memory(f"{MEMORY_LIMIT >> 20}MiB", workers)
    )
    with _own_cluster(n_workers=workers, host="127.0.0.1", memory_limit=limit) as client:
        # They share the terminal, and at Ctrl-C each would print a traceback.
        client.run(_ignore_interrupts)
        yield client


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _existing(address: str) -> Iterator[Client]:
    from distributed import Client
    from distributed.comm.addressing import get_address_host_port

    try:
        get_address_host_port(address)
    except ValueError:
        raise InputError(
            f"{address!r} is not a Dask scheduler's address, such as tcp://node1:8786."
        ) from None
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, TypeError, RuntimeError) as error:  # the last two are about TLS
        raise ResourceError(
            f"Cannot reach a Dask scheduler at {address}: {error}\nCheck that it is running. A "
            "tls:// address also needs the keys in Dask's setting distributed.comm.tls."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_TIMEOUT)
        except TimeoutError:
            raise ResourceError(
                f"The scheduler at {address} has no workers. Start some: dask worker {address}"
            ) from None
        yield client


@contextmanager
def _batch(folder: Path | None) -> Iterator[Client]:
    from distributed import Security

    from .submission import Submission
    from .worker_jobs import WorkerJobs, own_address

    submission = Submission.latest(folder) if folder else None
    if submission is None:
        raise InputError("--batch is only for the job that `largefluid submit` sends.")
    record = submission.read()
    record.check_inputs()
    table = record.cluster  # the scripts were written from it, and a site profile can change
    security = Security.temporary() if table.tls else None
    with (
        _own_cluster(n_workers=0, host=own_address(table.interface), security=security) as client,
        WorkerJobs(client, table, submission).running(),
    ):
        yield client


@contextmanager
def _own_cluster(**options: Any) -> Iterator[Client]:
    """A scheduler in this process, and a client of it."""
    import dask
    from distributed import Client, LocalCluster

    # A nanny sets variables in this process each time that it starts or restarts a worker.
    variables = [*dask.config.get("distributed.nanny.pre-spawn-environ"), *WORKER_ENVIRONMENT]
    variables += ["PYTHONHASHSEED", "__DASK_PARENT_PID"]
    with dask.config.set(DASK_SETTINGS), _restoring(variables):
        with _restoring(variables):
            os.environ.update(WORKER_ENVIRONMENT)
            cluster = LocalCluster(
                threads_per_worker=1,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={"dashboard": False, "dashboard_address": LOOPBACK_HTTP},
                **options,
            )
        with cluster, Client(cluster, set_as_default=False) as client:
            yield client


@contextmanager
def _restoring(variables: list[str]) -> Iterator[None]:
    saved = {name: os.environ[name] for name in variables if name in os.environ}
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(saved)


@contextmanager
def _explaining_losses() -> Iterator[None]:
    """Hide Dask's log of what it recovers from, and put the rest in the user's terms."""
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError
    from distributed.utils import silence_logging_cmgr

    try:
        with silence_logging_cmgr(logging.CRITICAL):
            yield
    except KilledWorker as error:
        raise ResourceError(
            "Workers died again and again under one task, most likely for lack of memory. "
            "Give each worker more memory, or choose a smaller tile."
        ) from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise ResourceError(
            "The connection to the Dask scheduler was lost. Once it is back, run the command again."
        ) from error
