"""The level in an unlimited buffer, from all of Ψ. It is phase-type, and nothing is subtracted."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._types import Array, Matrix
from ..solvers.problem import Problem
from .ascent import Ascent
from .decay import perron_root
from .level import Level
from .semigroup import Semigroup


def joint(problem: Problem, rising: Array, falling: Array) -> Array:
    """From columns that are conditional on each moving phase, to a table over all the phases."""
    T = problem.censored
    return T.to_phases(np.vstack([rising, falling]).T * problem.balance.pi[T.moving])


class PhaseType(Level):
    """Given a rising phase, the level is the time to absorption under the `Ascent`'s S."""

    def __init__(self, problem: Problem, ascent: Ascent) -> None:
        self.problem, self.ascent = problem, ascent
        self.phase_probabilities = problem.balance.pi
        self.ones = np.ones(ascent.exits.size)

    @cached_property
    def semigroup(self) -> Semigroup:
        return Semigroup(self.ascent.rates, self.ascent.exits, self.problem.backend)

    @cached_property
    def sojourns(self) -> Matrix:
        """(−S)⁻¹."""
        return self.problem.backend.inverse(self.ascent.rates, self.ascent.exits)

    def _table(self, V: Array, empty: float = 0.0) -> Array:
        falling = self.ascent.regain @ V + empty * self.ascent.escape[:, None]
        return joint(self.problem, V, falling)

    def _tail(self, x: Array, per_phase: bool) -> Array:
        return self._table(self.semigroup.apply(self.ones, x))

    def _head(self, x: Array, per_phase: bool) -> Array:
        return self._table(self.semigroup.apply(0 * self.ones, x, absorbing=1.0), empty=1.0)

    def _density(self, x: Array, per_phase: bool) -> Array:
        return self._table(self.semigroup.apply(self.ascent.exits, x))

    def _moment(self, order: int, per_phase: bool) -> Array:
        v = self.ones
        for k in range(1, order + 1):
            v = k * (self.sojourns @ v)
        return self._table(v[:, None])[0]

    @cached_property
    def decay_rate(self) -> float:
        return 1 / perron_root(self.sojourns, self.ascent.flow / self.ascent.flow.max())


class Constant(Level):
    """A level that stays at zero, or at the top of the buffer."""

    route = "no iteration"
    decay_rate = math.inf

    def __init__(self, pi: Array, buffer: float | None, full: bool) -> None:
        self.phase_probabilities, self.buffer = pi, buffer
        self.value = buffer if full and buffer else 0.0

    def _tail(self, x: Array, per_phase: bool) -> Array:
        return np.outer(x < self.value, self.phase_probabilities)

    def _head(self, x: Array, per_phase: bool) -> Array:
        return np.outer(x >= self.value, self.phase_probabilities)

    def _density(self, x: Array, per_phase: bool) -> Array:
        return np.zeros((x.size, self.phase_probabilities.size))

    def _moment(self, order: int, per_phase: bool) -> Array:
        return self.value**order * self.phase_probabilities

    def _variance_from_top(self) -> float:
        return 0.0

    def _full(self) -> Array:
        return self.phase_probabilities * (self.value > 0)
