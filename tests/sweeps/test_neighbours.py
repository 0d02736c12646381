"""What a point takes over from the one before must save work, and change no result."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import largefluid as lf
from largefluid.solvers import stationary
from largefluid.solvers.galerkin import warm_start
from largefluid.solvers.galerkin.basis import Basis


def test_pi_is_found_again_only_when_a_transition_changes(monkeypatch):
    def source(off_rate, capacity):
        return lf.FluidModel([[-1, 1], [off_rate, -off_rate]], [-capacity, 2 - capacity])

    found, find = [], stationary._find
    monkeypatch.setattr(stationary, "_find", lambda *given: found.append(1) or find(*given))
    table = lf.sweep(source, {"off_rate": [1, 1 + 1e-9, 3], "capacity": [1.2, 1.5, 1.9]})
    assert_allclose(table.p_empty, 1 - 2 / (1 + table.off_rate) / table.capacity, rtol=1e-13)
    assert len(found) == 3


@pytest.mark.parametrize("buffer", [None, 3.0])
def test_a_warm_start_saves_passes_and_a_far_neighbour_does_no_harm(monkeypatch, buffer):
    def sources(capacity, count=8):
        model = lf.models.on_off_classes(1, 0.5, 1, np.linspace(0.5, 2, count), capacity, buffer)
        return lf.FluidModel(model.generator, model.rates, buffer=buffer)

    def sweep(capacities):
        passes = {"passes": lambda level: level.iterations}
        options = {"method": "galerkin", "rtol": 1e-6}
        return lf.sweep(sources, {"capacity": capacities}, measures=passes, **options)

    monkeypatch.setattr(warm_start, "_FEWEST_PHASES", 0)
    capacities = [4.2, 4.2001, 8.5, 3.4, 3.5]
    table = sweep(capacities)
    exact = [lf.stationary(sources(capacity), method="adda") for capacity in capacities]
    assert_allclose(table["mean"], [level.mean() for level in exact], rtol=1e-6)
    assert_allclose(table.p_empty, [level.p_empty for level in exact], rtol=1e-6)
    assert table.passes[1] < sweep([4.2001]).passes[0]


@pytest.mark.parametrize(("height", "other_height"), [(math.inf, math.inf), (2.0, 3.0)])
def test_a_change_of_basis_keeps_a_function_that_both_can_hold(height, other_height):
    exponents = -np.geomspace(0.1, 300, 16)
    stretch = 1 if math.isinf(height) else height / other_height
    old, new = Basis(exponents[::2] * stretch, other_height), Basis(exponents, height)
    coefficients = np.cos(np.arange(8.0))
    assert_allclose(new.ends @ (coefficients @ new.from_other(old)), old.ends @ coefficients)
