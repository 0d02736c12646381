"""Run `largefluid` as a user would, or a call on workers, and watch the processes."""

import contextlib
import json
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import psutil
import scipy.sparse as sp
from measuring import status

LARGEFLUID = [sys.executable, "-m", "largefluid"]


def model_arguments(model, folder):
    """Save a model, and return the arguments that name it."""
    sp.save_npz(folder / "T.npz", model.generator)
    np.save(folder / "rates.npy", model.rates)
    return [str(folder / "T.npz"), "--rates", str(folder / "rates.npy")]


def start(*arguments, log=subprocess.DEVNULL):
    return psutil.Popen([*LARGEFLUID, *arguments, "--json"], stdout=subprocess.PIPE, stderr=log)


def workers_of(driver):
    with contextlib.suppress(psutil.Error):
        return [child for child in driver.children() if "spawn_main" in " ".join(child.cmdline())]
    return []


def watched(*arguments, log=subprocess.DEVNULL):
    """A command's JSON, its seconds, and the peak memory of the driver and then each worker."""
    began, driver = time.perf_counter(), start(*arguments, log=log)
    peaks = {}
    while driver.poll() is None:
        for process in [driver, *workers_of(driver)]:
            with contextlib.suppress(OSError, TypeError):  # it has just ended
                peaks[process.pid] = status("VmHWM", process.pid)
        time.sleep(0.1)
    if driver.returncode:
        raise SystemExit(f"largefluid {' '.join(arguments)} ended with {driver.returncode}")
    return json.load(driver.stdout), time.perf_counter() - began, list(peaks.values())


class Spent(NamedTuple):
    """What a call took. All but `seconds` hardly depend on what else the machine is doing."""

    seconds: float
    cpu: float  # seconds, of all processes
    caller: float  # of those, in the calling thread
    scheduler: float  # in the driver's other threads
    computing: float  # in the workers' tasks. The rest of their time goes to transfers and Dask.
    tasks: float
    moved: float  # bytes between workers

    @property
    def moving(self):
        return self.cpu - self.caller - self.scheduler - self.computing


def _counters(client):
    def of_worker(dask_worker):
        moved = dask_worker.transfer_outgoing_bytes_total
        return time.process_time(), dask_worker.state.executed_count, moved

    cpu = tasks = moved = computing = 0
    if client:
        found = client.run(of_worker)
        cpu, tasks, moved = np.sum(list(found.values()), axis=0)
        clocks = [client.submit(time.thread_time, workers=name, pure=False) for name in found]
        computing = sum(client.gather(clocks))
    own, caller = time.process_time(), time.thread_time()
    return np.array([time.perf_counter(), own + cpu, caller, own - caller, computing, tasks, moved])


def spent(client, function, *arguments, **keywords):
    """A call's `Spent` and its result. The client has single-threaded workers, or is None."""
    before = _counters(client)
    result = function(*arguments, **keywords)
    return Spent(*(_counters(client) - before)), result
