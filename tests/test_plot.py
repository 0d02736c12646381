import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose, assert_array_equal

import largefluid as lf
from largefluid.cli import main

MODEL = lf.models.on_off(1, 1, 1, 2, 1.5)


@pytest.fixture(scope="module")
def table():
    grid = {"label": "$x^", "peak": [2.0, 2.5], "capacity": [1.6, 0.9, 1.1, -1]}
    return lf.sweep(lambda peak, capacity: lf.models.on_off(1, 1, 1, peak, capacity), grid)


def marked(ax, marker):
    lines = [line for line in ax.lines if line.get_marker() == marker]
    return np.vstack([line.get_xydata() for line in lines])


def test_the_tail_is_drawn_on_a_log_axis():
    [ax] = lf.plot.tail(lf.stationary(MODEL)).axes
    x, p = ax.lines[0].get_data()
    assert ax.get_yscale() == "log"
    assert_allclose(p, 2 / 3 * np.exp(-4 / 3 * x), rtol=1e-10)
    assert p[-1] < 1e-9


def test_convergence_has_a_point_for_each_step():
    result = lf.solve(MODEL)
    steps, errors = lf.plot.convergence(result).axes[0].lines[0].get_data()
    assert list(steps) == list(range(1, result.iterations + 1))
    assert errors[0] == result.history[0].unaccounted


def test_curves_are_sorted_and_mark_the_unstable_points(table):
    [ax] = lf.plot.curve(table, "capacity").axes
    assert_array_equal(ax.lines[0].get_ydata(), table["mean"][[3, 1, 2, 0]])
    assert sorted(marked(ax, "x")[:, 0]) == [0.9, 0.9, 1.1]
    assert [text.get_text() for text in ax.get_legend().texts] == ["2", "2.5", "unstable", "failed"]


def test_the_heat_map_puts_each_point_in_its_cell(table):
    ax = lf.plot.heatmap(table, "capacity", "peak").axes[0]
    cells = ax.images[0].get_array().filled(np.nan)
    assert_array_equal(cells, table.pivot(index="peak", columns="capacity", values="mean"))
    assert marked(ax, "x").tolist() == [[1, 0], [1, 1], [2, 1]]


@pytest.mark.parametrize(("suffix", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_formats_follow_the_name(table, tmp_path, suffix, start):
    lf.plot.curve(table, "label", path=tmp_path / f"figure.{suffix}")
    assert (tmp_path / f"figure.{suffix}").read_bytes().startswith(start)


def test_bad_requests_are_refused(table):
    with pytest.raises(lf.InputError, match="no column 'speed'"):
        lf.plot.curve(table, "speed")
    with pytest.raises(lf.InputError, match="does not hold numbers"):
        lf.plot.curve(table, "peak", "reason")
    with pytest.raises(lf.InputError, match="another parameter varies"):
        lf.plot.heatmap(table, "label", "peak")
    with pytest.raises(lf.InputError, match=r"ends in \.png"):
        lf.plot.curve(table, "peak", path="figure.doc")


def test_the_command_draws_a_solve(tmp_path):
    store = tmp_path / "store"
    for arguments, code in [
        (["solve", ROOT / "configs/small.toml", "--out", store], 0),
        (["plot", store, "--out", tmp_path / "tail.svg"], 0),
        (["plot", store, "--out", tmp_path / "steps.svg", "--convergence"], 0),
        (["plot", store, "--x", "capacity"], 2),
        (["plot", tmp_path], 2),
    ]:
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        assert stop.value.code == code
    assert "P(level" in (tmp_path / "tail.svg").read_text()
    assert "accounted" in (tmp_path / "steps.svg").read_text()


def test_matplotlib_loads_late_and_pyplot_never():
    script = (
        "import sys, largefluid as lf\n"
        "assert not {'matplotlib', 'pandas', 'distributed', 'pydantic'} & sys.modules.keys()\n"
        "lf.plot.tail([(0, 0.5), (1, 0.1)])\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
