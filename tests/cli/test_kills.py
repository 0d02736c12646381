import json
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from helpers import ROOT, random_model
from numpy.testing import assert_allclose

import largefluid as lf


@pytest.mark.parametrize(
    ("victim", "seed"),
    [
        pytest.param("driver", 0, marks=pytest.mark.slow),
        pytest.param("worker", 1, marks=pytest.mark.slow),
        pytest.param("driver", 2, marks=pytest.mark.slow),
        pytest.param("worker", 3, marks=pytest.mark.slow),
    ],
)
def test_a_kill_at_a_random_moment_changes_nothing(tmp_path, victim, seed):
    model, rng = random_model(3, phases=60, load=0.5), np.random.default_rng(seed)
    sp.save_npz(tmp_path / "T.npz", model.generator)
    np.save(tmp_path / "rates.npy", model.rates)
    command = [sys.executable, "-m", "largefluid", "solve", "T.npz", "--rates", "rates.npy"]
    command += ["--out", "out", "--workers", "2", "--levels", "0"]

    with psutil.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as driver:
        moment = f"step {rng.integers(2, 6)} "
        assert any(moment in line for line in driver.stderr)
        time.sleep(rng.uniform(0, 0.2))
        workers = [child for child in driver.children() if "spawn_main" in str(child.cmdline())]
        (driver if victim == "driver" else workers[rng.integers(2)]).kill()
        driver.communicate(timeout=120)
    assert (driver.returncode == 0) == (victim == "worker")

    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert_allclose(lf.load_result(tmp_path / "out").psi[:], lf.solve(model).psi, rtol=1e-13)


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
