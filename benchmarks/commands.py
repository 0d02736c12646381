"""Run `largefluid` as a user would, and watch its processes."""

import contextlib
import json
import subprocess
import sys
import time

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
