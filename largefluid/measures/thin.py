"""The level in an unlimited buffer when the boundary is thin, with no dense block.

K = A + XC is sparse plus low rank, and the law needs X only where the process really goes: in the
rows weighted by w, which converge fast. This route subtracts, so every value comes with an
estimate of its relative error, and is refused if that is too large.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._types import Array
from ..errors import AccuracyError
from ..linalg.dense import EPS
from ..solvers import adi
from ..solvers.problem import Problem
from .decay import by_bisection
from .krylov import Exponential
from .level import Level

_MOST_STEPS = 1500
_UNDERFLOW = 800  # a value of ηx beyond which the tail is zero in double precision


class Thin(Level):
    """P(level > x) = w e^(Kx) r, where r is the time per unit of level that a crossing brings."""

    route = adi.ROUTE

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.phase_probabilities = problem.balance.pi
        T = problem.censored
        self.w = problem.balance.flows[0]
        self.time = [(T.weights / T.speed)[side] for side in T.sides]
        self.iteration = adi.ADI(problem, watch_entries=True)
        self.r = self.time[0].copy()
        self._exponentials: dict[bool, Exponential] = {}
        self._latest_error = 0.0
        self._refine(self.w)

    def _refine(self, weights: Array) -> None:
        """Iterate until the rows of X have settled where these weights lie."""
        weights = weights / weights.sum()
        most_steps = self.iteration.steps + _MOST_STEPS
        for left, right in self.iteration.converge(lambda rows: weights @ rows, most_steps):
            self.r += left @ (right @ self.time[1])
        self.defect = np.abs(1 - self.iteration.returned) + EPS
        coupling = np.abs(self.iteration.rising.coupling)
        self.doubt = self.iteration.doubt + (self.defect[:, None] + self._imbalance()) * coupling
        self._exponentials.clear()
        self.iterations = self.iteration.steps
        self.residual = float(self.w @ self.defect / self.w.sum())

    def _imbalance(self) -> Array:
        """The relative error in each column of XC, which row sums miss if its phase is rare.

        The flow that leaves an empty buffer through each boundary phase follows from XC. From CX
        follows where it does so next, and in equilibrium the two must agree.
        """
        up, down = self.iteration.rising, self.iteration.falling
        returning = self.w @ up.coupling
        leaving = down.border @ self.problem.balance.flows[1] - returning
        drained = down.solver.factorize(down.rates, down.crossing)
        again = down.border @ drained.solve(down.coupling @ leaving, transpose=True)
        return np.abs(again - leaving) / np.maximum(np.abs(returning) + np.abs(leaving), 1e-300)

    @cached_property
    def decay_rate(self) -> float:
        return by_bisection(self.problem.model)

    @cached_property
    def sojourns(self) -> adi.Resolvent:
        """(−K)⁻¹."""
        return adi.Resolvent(self.iteration.rising, 0.0)

    def _error(self, u: Array, v: Array) -> float:
        """How much u·δK·v may be: from the error in X's rows, and from rounding the diagonal."""
        K = self.iteration.rising
        return float(np.abs(u) @ (EPS * K.outflow * np.abs(v) + self.doubt @ np.abs(K.border @ v)))

    def _accepted(self, evaluate: Callable[[], tuple[Array, float]]) -> Array:
        """A row vector u whose product with r is accurate, if need be after more steps."""
        for attempt in range(2):
            u, error = evaluate()
            error += float(np.abs(u) @ (self.defect * self.r) / (u @ self.r))
            if 0 <= error <= self.tolerance:
                self._latest_error = error
                return u
            if attempt == 0 and np.isfinite(u).all():
                self._refine(np.abs(u))
        raise _inaccurate(error)

    def _table(self, rows: Array, per_phase: bool) -> Array:
        """From row vectors of upward crossings to probabilities."""
        if not per_phase:
            return (rows @ self.r)[:, None]
        if not rows.any():
            return np.zeros((len(rows), self.phase_probabilities.size))
        # X was not kept, so the iteration is run again to carry these rows through it.
        down = np.zeros((len(rows), self.time[1].size))
        weights = np.abs(rows).T @ (1 / np.maximum(np.abs(rows).sum(axis=1), 1e-300))
        weights /= weights.sum()
        again = adi.ADI(self.problem, quiet=True)
        for left, right in again.converge(lambda change: weights @ change, 3 * _MOST_STEPS):
            down += (rows @ left) @ right
        T = self.problem.censored
        return T.to_phases(np.hstack([rows, down]) / T.speed)

    def _moment(self, order: int, per_phase: bool) -> Array:
        def evaluate() -> tuple[Array, float]:
            left, right = [self.w], [self.r]
            for _ in range(order):
                left.append(self.sojourns.solve_left(left[-1]))
                right.append(self.sojourns.solve(right[-1]))
            error = sum(map(self._error, left[1:], right[:0:-1])) / (left[-1] @ self.r)
            error += abs(left[-1] @ self.r / (self.w @ right[-1]) - 1)
            return math.factorial(order) * left[-1], error

        return self._table(self._accepted(evaluate)[None], per_phase)[0]

    def _start(self, density: bool) -> tuple[Array, float]:
        """w, or −wK, the flow out of an empty buffer; and its relative error."""
        if not density:
            return self.w, 0.0
        side = self.iteration.rising
        flow = self.w * side.outflow - self.w @ side.rates - (self.w @ side.coupling) @ side.border
        entered = np.zeros(flow.size)
        entered[side.border.indices] = 1  # elsewhere the flow is zero, and its value is rounding
        return np.maximum(flow, 0) * entered, self._error(self.w, entered) / (flow @ entered)

    def _propagated(self, x: float, density: bool) -> Array:
        if x > 0 and self.decay_rate * x > _UNDERFLOW:
            return np.zeros(self.w.size)

        def evaluate() -> tuple[Array, float]:
            start, error = self._start(density)
            if x == 0:
                return start / start.max(), error
            if density not in self._exponentials:
                self._exponentials[density] = Exponential(
                    self.iteration.rising, self.decay_rate, start / start.max(), self.r, self._error
                )
            u, more = self._exponentials[density].tilted(x)
            return u, error + more

        u = self._accepted(evaluate)
        return u * (self._start(density)[0].max() * math.exp(-self.decay_rate * x if x else 0))

    def _tail(self, x: Array, per_phase: bool) -> Array:
        return self._table(np.array([self._propagated(level, False) for level in x]), per_phase)

    def _density(self, x: Array, per_phase: bool) -> Array:
        return self._table(np.array([self._propagated(level, True) for level in x]), per_phase)

    def _head(self, x: Array, per_phase: bool) -> Array:
        rows = []
        for level in x:
            rows.append(self._propagated(level, False))
            tail = float(rows[-1] @ self.r)
            if not self._latest_error * tail <= self.tolerance * (1 - tail):  # 1 − tail cancels
                raise _inaccurate(self._latest_error * tail / max(1 - tail, EPS))
        everything = self.phase_probabilities if per_phase else 1.0
        return everything - self._table(np.array(rows), per_phase)


def _inaccurate(error: float) -> AccuracyError:
    return AccuracyError(
        f"The low-rank route's estimated relative error is {abs(error):.1e}. Use method='adda', on "
        "a cluster if the model is large."
    )
