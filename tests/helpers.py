"""Models and reference answers that many tests share."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import largefluid as lf
from largefluid.files.read import rates_in_order
from largefluid.linalg.backend import InProcess
from largefluid.linalg.elimination import stationary_vector

ROOT = Path(__file__).parent.parent
REFERENCES = json.loads((ROOT / "tests" / "references.json").read_text())


def require(available, what):
    """Skip a test that lacks an outside tool. CI installs them all, so there it fails instead."""
    if not available:
        stop = pytest.fail if os.environ.get("LARGEFLUID_REQUIRE_ALL") else pytest.skip
        stop(f"needs {what}")


def read_rates(path, variable=None):
    """The rates and names in a file, without a generator to match them to."""
    return rates_in_order(path, variable, "rates", None, None)


def reference_model(case):
    if "on_off" in case:
        return lf.models.on_off(**case["on_off"])
    return lf.FluidModel(case["generator"], case["rates"], buffer=case.get("buffer"))


def random_model(seed, phases=7, load=0.8, resting=0, buffer=None):
    """A chain that is not reversible, with sides of unequal size in random order."""
    rng = np.random.default_rng(seed)
    T = rng.uniform(0.1, 1, (phases, phases)) * (rng.random((phases, phases)) < 4 / phases)
    T += np.roll(np.diag(rng.uniform(0.1, 1, phases)), 1, axis=1)
    np.fill_diagonal(T, 0)
    np.fill_diagonal(T, -T.sum(axis=1))
    moving = phases - resting
    rising = rng.integers(max(1, moving // 4), max(2, 3 * moving // 4))
    signs = rng.permutation(np.repeat([1, -1, 0], [rising, moving - rising, resting]))
    rates = signs * rng.uniform(0.5, 1.5, phases)
    flow = rates * stationary_vector(lf.FluidModel(T, rates).transitions, InProcess())
    rates[signs > 0] *= load * -flow[signs < 0].sum() / flow[signs > 0].sum()
    return lf.FluidModel(T, rates, buffer=buffer)
