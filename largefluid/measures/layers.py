"""A band of levels with one generator and one set of rates, for any drift and without subtraction.

With α = β = h/2, doubling's first strip is the trapezoidal rule across a height h. It is exact to
rounding once h is 2⁻²⁴ of the level between two jumps, and doubling it gives the whole layer.

The seams are then read backwards. What flows into a strip determines what crosses its seam, and so
what flows into its two halves. That map is linear, so any number of strips of one height descend
together as one vector, down to the thinnest, across which the density is a straight line.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.sparse as sp

from .._types import Array, Matrix
from ..errors import AccuracyError
from ..linalg.backend import row_sums
from ..model import FluidModel
from ..solvers.balance import SMALLEST_MARGIN
from ..solvers.censoring import Censored
from ..solvers.problem import Problem
from ..solvers.start import start
from ..solvers.strip import Seam, Strip
from .decay import perron_root
from .semigroup import binomial_shift

ROUTE = "layers"
REFINEMENTS = 24  # the trapezoidal rule's error is then 4⁻²⁴

_MOST_DOUBLINGS = 400


def two_sided(model: FluidModel) -> FluidModel:
    """The model with an isolated phase for each direction that it lacks, so no block is empty."""
    lacking = [sign for sign in (1.0, -1.0) if not (sign * model.rates > 0).any()]
    if not lacking:
        return model
    T = sp.block_diag([model.generator, sp.csr_array((len(lacking),) * 2)])
    return FluidModel(T, np.append(model.rates, lacking))


def subdivide(model: FluidModel, width: float) -> tuple[float, int]:
    """The thinnest strip's height, and the doublings that take it to `width` if that is finite."""
    moving = model.rates != 0
    pace = float(np.max(model.outflow[moving] / np.abs(model.rates[moving])))
    if math.isinf(width):
        return math.ldexp(1 / (pace or 1), -REFINEMENTS), _MOST_DOUBLINGS
    if not width * pace < 2.0 ** (_MOST_DOUBLINGS - REFINEMENTS):
        raise AccuracyError(
            f"A band of levels of height {width:g} spans more than 1e113 jumps of the phase. "
            "Leave the buffer unlimited, or remove the most extreme rates."
        )
    doublings = REFINEMENTS + math.ceil(math.log2(max(width * pace, 1)))
    return math.ldexp(width, -doublings), doublings


def climb(problem: Problem, model: FluidModel, height: float) -> Iterator[Seam]:
    """The seams of the strips of 2, 4, 8, ... times that height."""
    backend = problem.backend
    strip = start(model, height / 2, height / 2, backend, problem.options.linear_solver)
    while True:
        seam = Seam(strip, strip, backend)
        height *= 2
        # Any real drift carries more than this across a strip, in one direction or the other.
        if max(map(np.max, seam.across)) < SMALLEST_MARGIN / 2:
            raise AccuracyError(
                f"The load is 1 to within rounding, and over a height of {height:.3g} that "
                "rounding decides where the level goes. Choose lower levels or another load."
            )
        problem.report(ROUTE, len(problem.history) + 1, math.nan, height, None)
        yield seam
        strip = seam.stacked()


class Layer:
    """One regime between two levels. An unlimited one ends where no excursion gets across.

    A flow is a row over the rising phases followed by the falling ones. In an inflow, the first
    enter at the bottom and the second at the top.

    Attributes:
        strip: The whole layer, seen from outside.
        entries: The rows of the identity that pick the rising, and the falling, phases.
    """

    def __init__(self, problem: Problem, width: float) -> None:
        self.backend, self.phases = problem.backend, problem.model.phases
        model = two_sided(problem.model)
        self.censored = Censored(model, problem.options.linear_solver)
        self.split = model.rising.size
        identity = sp.eye_array(model.phases, self.phases, format="csr")
        self.entries = identity[model.rising], identity[model.falling]

        self.height, doublings = subdivide(model, width)
        size = 8.0 * (self.censored.moving.size**2 + self.split**2)
        what = f"A regime of {self.phases:,} phases"
        self.backend.require(size * (doublings if width < math.inf else 2 * REFINEMENTS), what)
        self.seams: list[Seam] = []
        for seam in islice(climb(problem, model, self.height), doublings):
            self.seams.append(seam)
            if math.isinf(width) and not (seam.across[0] @ self.entries[0]).max() > 1e-150:
                break
        if len(self.seams) == _MOST_DOUBLINGS and math.isinf(width):
            raise AccuracyError("The level in the top regime does not come down. Give it a buffer.")
        self.width = math.ldexp(self.height, len(self.seams))
        self.strip: Strip = self.seams[-1].stacked()

    def around(self, inflow: Array, x: Array) -> tuple[Array, Array, Array]:
        """By phase, the mass below each height x, the density there, and the mass above it."""
        # Three inflows for each x: of the strips below it, the one that holds it, and those above.
        flows = np.multiply.outer(np.outer([0, 1, 0], np.ones(x.size)), inflow)
        beyond = (x >= self.width)[:, None]
        x = np.minimum(x, self.width)
        for seam, half in self._descent():
            lower, upper = self._halves(seam, flows)
            high = x >= half
            x, high = x - half * high, high[:, None]
            flows = lower + upper
            flows[0] += lower[1] * high
            flows[1] = np.where(high, upper[1], lower[1])
            flows[2] += upper[1] * ~high
        bottom, top = self._faces(flows)
        x, h = x[:, None], self.height
        here = (bottom[1] * (h - x) + top[1] * x) / h
        below = (h * (bottom[0] + top[0]) + x * (bottom[1] + here)) / 2
        above = (h * (bottom[2] + top[2]) + (h - x) * (here + top[1])) / 2
        return self._by_phase(below), self._by_phase(here * ~beyond), self._by_phase(above)

    def moments(self, inflow: Array, floor: float, order: int) -> Array:
        """Row k: the integral of level^k times the density, if the layer begins at `floor`."""
        # Row k adds up the strips' inflows, each times the kth power of its own floor.
        powers = np.arange(order + 1.0)
        flows = np.outer(floor**powers, inflow)
        for seam, half in self._descent():
            lower, upper = self._halves(seam, flows)
            flows = lower + binomial_shift(half, order).T @ upper
        bottom, top = self._faces(flows)
        lag = np.abs(powers[:, None] - powers)
        weights = binomial_shift(self.height, order).T * self.height / (lag + 2)
        return self._by_phase(weights / (lag + 1) @ bottom + weights @ top)

    @cached_property
    def decay_rate(self) -> float:
        """For an unlimited layer, from the Perron root of e^(Kx) = E(I − ΨH)⁻¹."""
        if not self.entries[0].nnz:
            return math.inf
        index = np.arange(self.split)
        for seam, height in self._descent():  # noqa: B007 (the last height is the one used)
            crossings: Matrix = seam.lower.E @ Seam(seam.lower, self.strip, self.backend).visits
            if self.backend.largest(_diagonal, crossings, index[:, None], index) > 1e-60:
                break
        crossings = crossings * (1 / (largest := row_sums(crossings).max()))
        return -math.log(perron_root(crossings, np.ones(self.split)) * largest) / height

    def _descent(self) -> Iterator[tuple[Seam, float]]:
        """The seams from the top down, each with the height of the strips that it joins."""
        for k in reversed(range(len(self.seams))):
            yield self.seams[k], math.ldexp(self.height, k)

    def _halves(self, seam: Seam, inflow: Array) -> tuple[Array, Array]:
        """The inflows of a strip's lower and upper half."""
        E, G, H, F = seam.lower
        rising, falling = self._sides(inflow)
        down = falling @ F
        up = (rising @ E + down @ H) @ seam.visits
        return _like(inflow, rising, down + up @ G), _like(inflow, up, falling)

    def _faces(self, inflow: Array) -> tuple[Array, Array]:
        """The flows across the bottom and the top of the thinnest strip."""
        E, G, H, F = self.seams[0].lower
        rising, falling = self._sides(inflow)
        return (
            _like(inflow, rising, rising @ G + falling @ F),
            _like(inflow, rising @ E + falling @ H, falling),
        )

    def _sides(self, flows: Array) -> list[Array]:
        return np.hsplit(flows.reshape(-1, flows.shape[-1]), [self.split])

    def _by_phase(self, flows: Array) -> Array:
        return self.censored.to_phases(flows / self.censored.speed)[:, : self.phases]


def _like(flows: Array, rising: Array, falling: Array) -> Array:
    return np.hstack([rising, falling]).reshape(flows.shape)


def _diagonal(A: Array, i: Array, j: Array) -> Array:
    return A * (i == j)
