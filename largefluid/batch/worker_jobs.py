"""The driver's side of a batch run: request worker jobs, and replace those that are lost."""

from __future__ import annotations

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client
from distributed.utils import get_ip_interface

from ..errors import ResourceError
from ..jobs.cluster_table import ClusterTable
from .schedulers import ENDED, SCHEDULERS
from .submission import Submission, last_lines

_REPLACEMENTS = 3  # for each worker job asked for
_STRAGGLERS = 20.0  # seconds from the first worker to starting without the rest
_LONGEST_PAUSE = 30.0  # seconds between questions to the scheduler, which others share
_TICK = 0.1


def own_address(interface: str | None) -> str:
    """This node's address on the interface, or else the one that its host name has."""
    try:
        return (
            get_ip_interface(interface) if interface else socket.gethostbyname(socket.gethostname())
        )
    except (ValueError, OSError) as error:
        raise ResourceError(
            f"Cannot find an address for the driver: {error}. Set `interface` in [cluster]."
        ) from error


class WorkerJobs:
    """The batch jobs whose workers join the client's scheduler."""

    def __init__(self, client: Client, table: ClusterTable, submission: Submission) -> None:
        self.client, self.table, self.files = client, table, submission
        self.scheduler = SCHEDULERS[table.scheduler]
        self.address = client.scheduler.address
        self.jobs: list[str] = []
        self.lost: list[str] = []
        self.last_heard = ""  # from the batch scheduler, for the error if no worker comes
        self.failure: Exception | None = None
        self.finished = threading.Event()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enter once workers have joined, and keep up their number.

        Cancelling them is left to the cleanup script, which runs even if this process is killed.
        """
        watcher = threading.Thread(target=self._watch, name="worker jobs", daemon=True)
        try:
            self._publish_address()
            if driver := os.environ.get(self.scheduler.id_variable):
                self._submit("cleanup", after=driver)
            for _ in range(self.table.workers):
                self.jobs.append(self._submit("worker"))
            _say(f"Waiting for worker jobs {', '.join(self.jobs)}.")
            watcher.start()
            self._wait_for_workers()
            yield
        except Exception:
            # Once the watcher has closed the client, any other error is only a symptom.
            if self.failure is None:
                raise
        finally:
            self.finished.set()
            if watcher.is_alive():
                watcher.join()
        if self.failure is not None:
            raise self.failure

    def _publish_address(self) -> None:
        self.files.private.mkdir(mode=0o700, exist_ok=True)
        contents = {self.files.address_file: json.dumps({"address": self.address})}
        if self.table.tls:
            contents[self.files.key] = self.client.security.tls_worker_key
            contents[self.files.certificate] = self.client.security.tls_worker_cert
        for path, text in contents.items():
            path.touch(mode=0o600)
            path.write_text(text)

    def _submit(self, role: str, after: str | None = None) -> str:
        with self.files.jobs_file.open("a") as file:
            job = self.scheduler.submit(self.files.script(role), after)
            print(job, file=file)
        return job

    def _joined(self) -> int:
        return len(self.client.cluster.scheduler.workers)

    def _wait_for_workers(self) -> None:
        """The tile size is chosen for the workers present, so wait a little for all of them."""
        waited = 0.0
        while (joined := self._joined()) < self.table.processes and waited < _STRAGGLERS:
            if self.failure is not None:
                raise self.failure
            time.sleep(_TICK)
            waited = waited + _TICK if joined else 0.0
        _say(f"Starting with {joined} of {self.table.processes} worker processes.")

    def _watch(self) -> None:
        last_worker, pause = time.monotonic(), 1.0
        try:
            while not self.finished.wait(min(pause, self.table.patience)):
                if not self.files.address_file.exists():
                    # Cleanup has run, so a job requested now would have nobody to cancel it.
                    raise ResourceError("The driver's batch job has ended. Submit again to resume.")
                joined, lost = self._joined(), len(self.lost)
                if joined < self.table.processes:
                    self._replace_lost()
                settled = joined == self.table.processes or len(self.lost) > lost
                pause = 1.0 if settled else min(1.5 * pause, _LONGEST_PAUSE)
                if joined:
                    last_worker = time.monotonic()
                elif not self.jobs:
                    raise self._no_workers(f"All {len(self.lost)} worker jobs ended early.")
                elif time.monotonic() - last_worker > self.table.patience and not self._joined():
                    raise self._no_workers(
                        f"No worker joined the driver at {self.address} in "
                        f"{self.table.patience:.0f} s. {self.last_heard} If the queue is slow, "
                        "raise `start_timeout` in [cluster] or ask for less. If the jobs do run, "
                        "set `interface` to a network that the nodes share."
                    )
        except Exception as error:
            self.failure = error
            self.client.close()  # wakes the main thread from whatever result it waits for

    def _replace_lost(self) -> None:
        try:
            known = self.scheduler.states()
            states = {job: known.get(job, ENDED) for job in self.jobs}
            self.last_heard = " ".join(f"Job {job} is {s.words}." for job, s in states.items())
            for job, state in states.items():
                if state.alive:
                    continue
                if len(self.lost) < _REPLACEMENTS * self.table.workers:
                    self.jobs.append(self._submit("worker"))
                    _say(f"Worker job {job} is gone ({state.words}). {self.jobs[-1]} replaces it.")
                self.jobs.remove(job)
                self.lost.append(job)
        except ResourceError as error:
            # A busy scheduler may answer next time, and the workers that remain can go on.
            self.last_heard = f"{error}."

    def _no_workers(self, why: str) -> ResourceError:
        logs = (self.files.worker_log(job) for job in reversed(self.lost + self.jobs))
        for log in logs:
            if ending := last_lines(log):
                return ResourceError(f"{why}\n{log} ends:\n{ending}")
        return ResourceError(why)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
