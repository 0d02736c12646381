"""The law at time t of a large sparse model: the Galerkin expansion, carried through time.

The joint tail obeys ∂G/∂t + C ∂G/∂x = TᵀG, and at level zero it equals the phase's own law m in the
rising phases. A step solves the Galerkin system of the queue that is killed at one real rate.

Exponentials cannot follow a jump. So this route serves once the paths that have made few jumps no
longer count, and its error is the difference between runs with unrelated bases and steps. All runs
blur a small jump or kink alike, so the error includes the height of those that are near.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gcrotmk, gmres

from .._types import Array, Mask, Sparse
from ..errors import AccuracyError
from ..inexact import Inexact
from ..linalg.backend import row_sums
from ..linalg.scaled import Scaled
from ..linalg.threads import own_threads
from ..solvers.evolution import VECTORS, evolve
from ..solvers.galerkin.basis import Basis, leja_order
from ..solvers.galerkin.costs import MOST_EXPONENTS, ROUTE, Forecast
from ..solvers.galerkin.inner import inner_solvers
from ..solvers.galerkin.system import InnerSolver, System
from ..solvers.options import Options
from ..solvers.problem import Problem
from ..tolerances import SMALLEST_ENTRY
from .laplace.inversion import Tolerance
from .start import Course, Start

_SIZES = (24, 32, 40, 56, 72, 96, 120, 152, MOST_EXPONENTS)
_APART = 1 + 2**-0.5 / 1000  # as two exponents must not add up to zero
_BAND = 32.0  # times within this factor share their runs
_NEARBY = np.array([1, 0.94, 0.97, 1.02, 1.05])  # two runs may agree at one level by chance
_BLUR = 0.2  # the share of a level or of a time over which a jump is spread


class Run(NamedTuple):
    """For each time: the total tail's coefficients, its values at the two walls, and the mean.

    That mean is from the flows at the walls, which are right long before the tail is.
    """

    basis: Basis
    coefficients: Array
    walls: Array
    mean: Array

    def tail(self, x: float) -> Array:
        if x == 0 or x >= self.basis.height:
            return self.walls[:, int(x > 0)] * (x <= self.basis.height)
        return self.coefficients @ self.basis.values(Decimal(x), 0.0)

    def moment(self, order: int) -> Array:
        return self.coefficients @ self.basis.integrals(order, 0.0)


class Marched(Course):
    route = ROUTE

    def __init__(self, start: Start, times: Array, options: Options) -> None:
        self.start, self.times, self.options = start, times, options
        self._bands = self._split(start, absorbs=False)

    def beyond(self, levels: Array, wanted: Mask, tolerance: Tolerance) -> Inexact:
        is_head, top = self.start.is_above(levels), self.start.top

        def probabilities(run: Run, _: Mask) -> Array:
            around = np.minimum(np.outer(_NEARBY, levels), np.nextafter(top, 0))
            around[0], around[:, levels == top] = levels, top
            tails = np.array([[run.tail(x) for x in row] for row in around]).mT
            return np.where(is_head, 1 - tails, tails)

        return self._refined(self._bands, [probabilities], wanted, tolerance, levels)

    def moment(self, order: int, centres: Array, tolerance: Tolerance) -> Inexact:
        def about(run: Run, rows: Mask, mean: Array) -> Array:
            raw: list[Any] = [1.0, mean, *map(run.moment, range(2, order + 1))]
            terms = (
                math.comb(order, k) * raw[k] * (-centres[rows]) ** (order - k)
                for k in range(order + 1)
            )
            return np.array([sum(terms)])

        ways = [
            lambda run, rows: about(run, rows, run.moment(1)),
            lambda run, rows: about(run, rows, run.mean),
        ]
        return self._refined(self._bands, ways, self.times > 0, tolerance)

    def passage(self, start: Start, wanted: Mask, tolerance: Tolerance) -> Inexact:
        bands, total = self._split(start, absorbs=True), start.law.sum()
        ways = [lambda run, _: total - run.tail(0)[None, :, None]]
        return self._refined(bands, ways, wanted[:, None], tolerance, np.zeros(1))[:, 0]

    def _split(self, start: Start, absorbs: bool) -> list[tuple[Mask, _Band]]:
        problem = Problem(start.model, self.options)
        index = np.floor(np.log(self.times.max() / self.times) / math.log(_BAND))
        masks = (index == k for k in np.unique(index))
        return [(mask, _Band(problem, start, self.times[mask], absorbs)) for mask in masks]

    def _refined(
        self,
        bands: list[tuple[Mask, _Band]],
        ways: Sequence[Callable[[Run, Mask], Array]],
        wanted: Mask,
        tolerance: Tolerance,
        levels: Array | None = None,
    ) -> Inexact:
        """By the best of some ways. Each gives the values, and below them their neighbours.

        Probabilities have `levels`, near which the law may jump.
        """
        value, error = np.zeros(wanted.shape), np.zeros(wanted.shape)
        for rows, band in bands:
            while wanted[rows].any():
                jumps = 0.0 if levels is None else band.jumps_near(levels) * wanted[rows]
                runs = band.at_least(3, tolerance)
                found = np.array([_compared(*(way(r, rows) for r in runs[-3:])) for way in ways])
                best = found[:, 1].argmin(axis=0)[None, None]
                chosen = np.take_along_axis(found, best, axis=0)[0] * wanted[rows]
                value[rows], error[rows], before, now = chosen
                error[rows] += jumps
                if np.any(jumps > (allowed := tolerance.of(value[rows]))):
                    break
                excess = np.max(error[rows] / allowed)
                gain = before.max() / (now.max() or 1)
                # It stops when the remaining sizes would not do, at twice the present pace.
                if not 1 < excess < max(2 * gain, 4) ** (2 * (len(_SIZES) - len(runs))):
                    break
                band.at_least(len(runs) + 1, tolerance)
        return Inexact.within(value, 0, error)


def _compared(old: Array, previous: Array, latest: Array) -> tuple[Array, ...]:
    """The value, its error, and the last two changes. Either may be small by chance."""
    before, now = (np.abs(a - b).max(axis=0) for a, b in ((old, previous), (previous, latest)))
    return latest[0], np.maximum(5 * now, before), before, now


class _Band:
    """Ever finer runs through some times. Each takes its scale of level from the one before."""

    def __init__(self, problem: Problem, start: Start, times: Array, absorbs: bool) -> None:
        self.problem, self.start, self.absorbs = problem, start, absorbs
        self.times, self.index = np.unique(times, return_inverse=True)
        self.runs: list[Run] = []

    def at_least(self, count: int, tolerance: Tolerance) -> list[Run]:
        while len(self.runs) < count:
            stage, start = len(self.runs), self.start
            s = (22 + 2 * stage) / math.sqrt(self.times[0] * self.times[-1])
            accuracy = max(tolerance.relative * 3 * 0.1**stage, tolerance.relative / 100)
            basis = self._basis(_SIZES[stage])
            size = 8.0 * (VECTORS + 8) * basis.size * start.law.size
            what = f"The law at time t, with {basis.size} exponentials,"
            self.problem.backend.caller.require(
                size, what, "Ask for a larger rtol, or use a larger machine."
            )
            with own_threads():
                step = _Step(self.problem, basis, s, self.absorbs, accuracy / 30, self._extent()[1])
                seen = evolve(step, s, step.first(start), self.times, step.totals, accuracy)[
                    self.index
                ]
            mean = start.level + seen[:, 0] * step.speed * self.times[self.index]
            self.runs.append(Run(basis, seen[:, 3:] * step.unit, seen[:, 1:3], mean))
            self.problem.options.log.step(ROUTE, stage + 1, math.nan, math.nan, None)
        return self.runs

    def jumps_near(self, levels: Array) -> Array:
        """By time and level, the mass of the paths that have kept their rate and are near."""
        start, moved = self.start, np.outer(self.times, self.start.model.rates)

        def near(x: float) -> Array:
            blur = _BLUR * np.maximum(np.abs(moved), x if x < start.top else 0)
            return np.sum(self._unchanged, axis=1, where=np.abs(start.level + moved - x) < blur)

        return np.abs(np.column_stack([near(x) for x in levels]))[self.index]

    @cached_property
    def _unchanged(self) -> Array:
        """As `Start.unchanged` a little before each time, at a cost that ignores stiffness.

        Paths that change their rate only at the very start make a kink, so they count too.
        """
        start, times, N = self.start, self.times * (1 - _BLUR), self.start.at_one_rate
        c, outflow = start.model.rates, start.model.outflow
        s = 22 / math.sqrt(times[0] * times[-1])
        soon = _killed_solver(self.problem, start.model.transitions, np.full(c.size, 3 * s))
        law = np.maximum(start.law, 3 * s * soon(start.law))
        law *= ((c > 0) | (start.level > 0)) & ((c < 0) | (start.level < start.top))
        if not (N.nnz and law.any()):
            return law * np.exp(-np.outer(times, outflow))
        solve = _killed_solver(self.problem, N, s + (outflow - row_sums(N)).clip(0))
        return evolve(lambda y: s * solve(y), s, law, times, lambda y: np.r_[0, y], 1e-11)[:, 1:]

    def _extent(self) -> tuple[float, float, float]:
        """The smallest and the largest typical level, and one that cannot be passed."""
        start, model = self.start, self.start.model
        jump = np.max(np.abs(model.rates) / np.maximum(model.outflow, 1 / self.times[-1]))
        limit = min(start.top, max(start.level + max(model.rates.max(), 0) * self.times[-1], jump))
        if self.runs and (seen := (run := self.runs[-1]).tail(0) > 1e-5).any():
            sizes = (1.5 * np.abs(run.moment(1))[seen] / run.tail(0)[seen]).clip(
                limit * 1e-9, limit
            )
            return sizes.min(), max(sizes.max(), start.level), limit
        return min(jump, limit), limit, limit

    def _basis(self, size: int) -> Basis:
        """Most exponents go where the level is, and some to the thin layers at the walls."""
        model, (small, large, limit), top = self.start.model, self._extent(), self.start.top
        moving = model.rates != 0
        fastest = max(2 * np.max(model.outflow[moving] / np.abs(model.rates[moving])), 200 / small)
        rates = np.geomspace(0.3 / limit, fastest, 4 * MOST_EXPONENTS)
        importance = np.minimum(np.minimum(3 * rates * large, 1) ** 3, (20 / (rates * small)) ** 2)
        rates, importance = -rates, np.maximum(importance, 1e-8)
        if top > limit:
            top = math.inf
        else:
            felt = max(math.exp(min(3 - top / large, 0)), 1e-8)
            rates, importance = (
                np.append(rates, -_APART * rates),
                np.append(importance, importance * felt),
            )
        return Basis(leja_order(rates, importance, [], top, size)[0], top)


class _Step:
    """s(s + A)⁻¹ on the state, which is m and then the coefficients over the root of a `length`.

    If level zero `absorbs`, m counts only the paths that live. It is then fed by the tail at
    zero in the falling phases, and needed only in the others.
    """

    def __init__(
        self,
        problem: Problem,
        basis: Basis,
        s: float,
        absorbs: bool,
        accuracy: float,
        length: float,
    ) -> None:
        model = problem.model
        self.basis, self.s, self.absorbs, self.accuracy = basis, s, absorbs, accuracy
        self.c, self.unit, self.is_kept = (
            model.rates,
            math.sqrt(length),
            (model.rates >= 0) | (not absorbs),
        )
        N, self.speed = sp.csr_array(model.transitions.T), np.abs(self.c).max() or 1.0
        self.feeding, kept = N[self.is_kept][:, ~self.is_kept], model.transitions[self.is_kept]
        self.phase_solve = _killed_solver(
            problem, kept[:, self.is_kept], s + row_sums(kept[:, ~self.is_kept])
        )
        leak, flat = s + model.outflow - row_sums(N), Scaled.of(np.ones(model.phases))
        self.system = System(N, model.rates, 0.0, leak, flat.power * 0, problem.backend.caller)
        self.no_inflow = self.system.panels.rows(np.zeros(model.phases))
        forecast = Forecast(problem, accuracy, len(basis.ends), problem.backend.caller.machine)
        self.inner = inner_solvers(
            self.system, lambda: (flat, flat), forecast.with_size(basis.size), 1
        )

    def first(self, start: Start) -> Array:
        below = self.basis.rotated(self.basis.integrals_to(Decimal(start.level)))
        return np.append(start.law[self.is_kept], np.outer(start.law, below / self.unit))

    def totals(self, state: Array) -> Array:
        """The mean speed of the level, the tail at the two walls, and its coefficients."""
        (m, Z), c, ends = self._parts(state), self.c, self.basis.ends
        at_zero, at_top = Z @ ends[0], (Z @ ends[-1]) * (c >= 0) * (len(ends) - 1)
        is_known = self.is_kept if self.absorbs else c > 0
        at_zero[is_known] = m[is_known[self.is_kept]]
        tail = self.basis.nested(Z.sum(axis=0)) / self.unit
        return np.r_[c @ (at_zero - at_top) / self.speed, at_zero.sum(), at_top.sum(), tail]

    def __call__(self, state: Array) -> Array:
        m, Z = self._parts(self.s * state)

        def fed(Z: Array) -> Array:
            return self.feeding @ (Z[~self.is_kept] @ self.basis.ends[0])

        if not self.absorbs:
            m = self.phase_solve(m)
        elif m.size:
            loop = LinearOperator(
                (m.size,) * 2,
                lambda v: v - self.phase_solve(fed(self._solved(v, 0.0))),
                dtype=float,
            )
            given = self.phase_solve(m + fed(self._solved(0 * m, Z)))
            m, failed = gmres(loop, given, rtol=self.accuracy, restart=60, maxiter=2)
            if failed:
                raise AccuracyError("GMRES did not converge on the flow at the absorbing level.")
        return np.append(m, self._solved(m, Z) / self.unit)

    def _parts(self, state: Array) -> tuple[Array, Array]:
        m, Z = np.split(state, [np.count_nonzero(self.is_kept)])
        return m, Z.reshape(-1, self.basis.size) * self.unit

    def _solved(self, m: Array, source: Any) -> Array:
        """The coefficients for that law at level zero and that source, by iterative refinement."""
        system, inflow = self.system, np.zeros(self.c.size)
        inflow[self.is_kept] = np.maximum(self.c[self.is_kept], 0) * m
        B = (source + np.outer(inflow, self.basis.ends[0]))[system.order] / system.pace[:, None]
        if not (size := np.abs(B).max()):
            return B

        def refined(solver: InnerSolver) -> Array:
            Z, R = np.zeros(B.shape), B / size
            for _ in range(6):
                target = self.accuracy * np.linalg.norm(Z) / solver.amplification
                change, _, left, growth = solver.correction(
                    R.astype(solver.dtype), target, lambda _: None
                )
                Z += change
                if left * max(growth, 1) <= max(
                    self.accuracy, 1.01e-7 * (solver.steps_per_report == 1)
                ) * np.linalg.norm(Z):
                    return Z
                R = B / size + system.residual(
                    self.basis, self.no_inflow, self.basis.ends[0].copy(), Z, float
                )
            raise AccuracyError("The iteration stalled in a step in time.")

        return size * system.by_phase(self.inner.answer(lambda inner: refined(inner(self.basis))))


def _killed_solver(problem: Problem, N: Sparse, slack: Array) -> Callable[[Array], Array]:
    """The solve with the transpose of the M-matrix (N, slack): by factors, unless they fill in."""
    if not slack.size:
        return lambda b: b
    if problem.fill.factor_seconds < 1:
        factors = problem.options.linear_solver.factorize(N, slack)
        return lambda b: factors.solve(b, transpose=True)
    pace = row_sums(N) + slack
    A = sp.csr_array(sp.eye_array(slack.size) - N.T @ sp.diags_array(1 / pace))

    def solve(b: Array) -> Array:
        size = max(np.abs(b).max(), SMALLEST_ENTRY)
        flows, failed = gcrotmk(A, b / size, rtol=1e-12, maxiter=300, m=15, k=5)
        if failed:
            raise AccuracyError("The iteration for the phase's own law did not converge.")
        return size * flows / pace

    return solve
