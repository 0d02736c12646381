import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from batch_jobs import write_job
from helpers import ROOT
from numpy.testing import assert_allclose
from soak import JOBS, TOLERANCES, soak, workers_of


@pytest.mark.slow
@pytest.mark.parametrize("kind", JOBS)
def test_kills_at_random_moments_change_nothing(tmp_path, kind):
    counts, worst = soak(kind, tmp_path, kills=3, seed=1)
    assert counts.total() == 3 and worst <= TOLERANCES[kind]


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 0.4])
def test_ctrl_c_while_workers_start_prints_one_line(delay):
    command = [sys.executable, "-m", "largefluid", "solve", ROOT / "configs" / "large.toml"]
    with psutil.Popen(
        [*command, "--workers", "2"], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as driver:
        while not workers_of(driver):
            time.sleep(0.01)
        time.sleep(delay)
        os.killpg(driver.pid, signal.SIGINT)
        said = driver.communicate(timeout=120)[1]
    assert driver.returncode == 130 and "Traceback" not in said and "Interrupted" in said


@pytest.mark.slow
def test_a_worker_that_is_killed_while_it_starts_is_replaced(tmp_path):
    command = [sys.executable, "-m", "largefluid", "solve", write_job(tmp_path), "--workers", "2"]
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as driver:
        while not (workers := workers_of(driver)):
            time.sleep(0.01)
        workers[0].kill()
        said = driver.communicate(timeout=120)[1]
    assert driver.returncode == 0 and "Traceback" not in said and "on 2 Dask workers" in said


@pytest.mark.slow
def test_a_killed_galerkin_solve_goes_on_from_its_checkpoint(tmp_path):
    command = [sys.executable, "-m", "largefluid", "solve", ROOT / "configs" / "sources.toml"]
    command += ["--json", "--out"]

    def summary(out):
        return json.loads(subprocess.run([*command, out], check=True, capture_output=True).stdout)

    whole, saved = summary(tmp_path / "whole"), tmp_path / "out" / ".run" / "checkpoints"
    with psutil.Popen([*command, tmp_path / "out"], stderr=subprocess.DEVNULL) as driver:
        while driver.poll() is None and not any(saved.glob("*-[0-9][0-9][0-9]")):
            time.sleep(0.01)
        driver.kill()
    resumed = summary(tmp_path / "out")
    assert driver.returncode != 0 and resumed["law_route"] == "galerkin"
    assert resumed["iterations"] < whole["iterations"]
    assert_allclose(resumed["sf"], whole["sf"], rtol=1e-6)
