"""Sweeps on real Dask workers."""

import importlib
import os
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from helpers import random_model
from numpy.testing import assert_allclose

import largefluid as lf
from largefluid.batch.cluster import connect


@pytest.fixture(scope="module")
def fragile():
    """Small workers that a test may kill."""
    with connect(2, None, memory="500MB") as client:
        yield client


def test_workers_give_the_rows_of_one_process_and_are_not_flooded(client):
    def builder(sources, load):
        return lf.models.on_off(sources, 1, 1, 1, sources / 2 / load)

    def count_tasks(*_):
        keys = client.run_on_scheduler(lambda dask_scheduler: list(map(str, dask_scheduler.tasks)))
        tasks.append(sum(key.startswith("sweep") for key in keys))

    grid, tasks = {"sources": [3, 8], "load": np.linspace(0.7, 1.1, 40)}, []
    table = lf.sweep(builder, grid, client, progress=count_tasks)
    pd.testing.assert_frame_equal(table, lf.sweep(builder, grid), rtol=1e-12)
    assert 0 < max(tasks) <= 8
    assert len(tasks) < 60  # points went in batches


def test_modules_that_workers_cannot_import_reach_them(client, tmp_path, monkeypatch):
    (tmp_path / "my_peak.py").write_text("import functools\n@functools.cache\ndef peak(): return 2")
    (tmp_path / "my_rate.py").write_text("RATE = 3")
    (tmp_path / "my_link.py").write_text(
        "import largefluid as lf, my_peak\n"
        "def link(capacity):\n"
        "    from my_rate import RATE\n"
        "    return lf.models.on_off(1, RATE, RATE, my_peak.peak(), capacity)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    table = lf.sweep(importlib.import_module("my_link").link, {"capacity": [1.5]}, client)
    assert_allclose(table["mean"], 1 / 6, rtol=1e-12)


def test_targets_and_own_measures_reach_the_workers(client):
    def cost(level, capacity):
        return capacity + level.mean()

    fixed, grid = {"sources": 3, "on_rate": 1, "off_rate": 1}, {"peak": [1, 2, 3]}
    aim = {"parameter": "capacity", "measure": "sf(5)", "at_most": 1e-6}
    asked = {"fixed": fixed, "target": aim, "measures": {"cost": cost}}
    table = lf.sweep(lf.models.on_off, grid, client, **asked)
    pd.testing.assert_frame_equal(table, lf.sweep(lf.models.on_off, grid, **asked), rtol=1e-9)
    assert_allclose(table.cost, table.capacity + table["mean"])


def test_a_builder_that_cannot_travel_is_refused(client):
    lock = threading.Lock()
    with pytest.raises(lf.InputError, match="cannot be sent to the workers"):
        lf.sweep(lambda x: lock, {"x": [1]}, client)


def test_only_the_guilty_points_fail(fragile):
    def builder(k):
        if k == 30:
            os._exit(1)
        if k == 31:
            sys.exit(3)
        return lf.models.on_off(1, 1, 1, 2, 1.5 + 0.1 / (k - 32))

    table = lf.sweep(builder, {"k": range(60)}, fragile)
    assert list(table.k[table.status != "ok"]) == [30, 31, 32]
    for k, words in {30: "worker died", 31: "SystemExit", 32: "ZeroDivisionError"}.items():
        assert words in table.reason[k]


def test_a_point_too_large_for_a_worker_runs_in_tiles(fragile):
    def builder(phases):
        return random_model(1, phases, load=0.1)

    def set_limit(size, dask_worker):
        dask_worker.memory_manager.memory_limit = size

    # A model that overflows a real worker takes too long, so the workers understate their memory.
    grid = {"phases": [10, 300, 12]}
    fragile.wait_for_workers(2)
    fragile.run(lambda dask_worker: dask_worker.periodic_callbacks["memory_monitor"].stop())
    fragile.run(set_limit, 10**6)
    table = lf.sweep(builder, grid, fragile, method="adda")
    fragile.run(set_limit, 5 * 10**8)
    assert ["in tiles" in reason for reason in table.reason] == [False, True, False]
    assert_allclose(table["mean"], lf.sweep(builder, grid)["mean"], rtol=1e-8)
