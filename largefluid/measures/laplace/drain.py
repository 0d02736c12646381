"""How long the level that a drop finds takes to be served, and how much arrives meanwhile.

That level is phase-type. So it can be built up by extra rising phases, on which no clock runs, and
then left to fall by the rates of whatever goes first. The return matrix of that killed queue is
the transform of the drop's departure, by phase: Y(s). With a the flow of drops that must wait,

    ∫ e^(−sx) P(· > x) dx = (a − Y(s)) (sA − T)⁻¹ 1.

With A = I it is the flow of drops that wait longer than x. With the class's input rates in A, it
is the tail of that class's level, by the balance of its arrivals and departures at each height.
The extra phases are G. Horváth's device for fluid priority queues.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array, Indices
from ...errors import AccuracyError
from ...inexact import Inexact
from ...linalg.threads import computing
from ...solvers.decay import growth_rate
from ...tolerances import EPS, TRANSFORM_TOLERANCE
from ..distribution import first_crossing
from ..scope import Scope
from ..unlimited import joint
from .inversion import Inversion, Jumps, Tolerance, most_terms
from .killed import Killed, Queue, Sampler

_CIRCLE = 128  # points, at half the radius of convergence


class Found(NamedTuple):
    """A stationary level, whose tail by phase is (e^(Sx)·first)ᵀ·table.

    Attributes:
        rates, exits: S, as in a `Ladder`.
    """

    scope: Scope
    rates: Array
    exits: Array
    table: Array
    first: Array

    @classmethod
    def of(cls, scope: Scope, at_zero: Array | None = None) -> Found:
        """`at_zero` is the tail there by phase, if the wall has a generator of its own."""
        model, pi = scope.problem.model, scope.problem.balance.pi
        with computing(model.phases):
            ladder, identity = scope.up, np.eye(model.rising.size)
            table = joint(scope.problem, identity, ladder.regain @ identity, pi)
            first = np.ones(model.rising.size)
            if at_zero is not None:
                np.divide(
                    at_zero[scope.phases][model.rising],
                    pi[model.rising],
                    first,
                    where=ladder.flow > 0,
                )
            return cls(scope, ladder.rates @ identity, ladder.exits, table, first)


class Drain:
    """`ahead` is the net rate while the drop waits, and `clock` the diagonal of A.

    The law is that of the formula above, divided by `total`.
    """

    def __init__(
        self, level: Found, inflow: Array, ahead: Array, clock: Array, total: Inexact
    ) -> None:
        self.problem, self.total, self.ahead, self.clock = level.scope.problem, total, ahead, clock
        model, p = self.problem.model, level.exits.size
        self.tolerance = Tolerance(self.problem.options.rtol or TRANSFORM_TOLERANCE)
        S, self.waiting = (
            level.rates - np.diag(level.rates.sum(axis=1) + level.exits),
            level.first @ level.table,
        )
        density = level.first * level.exits + np.sum(
            level.rates * (level.first[:, None] - level.first), axis=1
        )
        generator = np.block(
            [[S.T, level.table * inflow], [np.zeros((model.phases, p)), model.generator.toarray()]]
        )
        with computing(model.phases):
            self.abscissa, tilt = self._abscissa(-float(np.linalg.eigvals(S).real.max()))
        queue = Queue(generator, np.append(np.ones(p), ahead), np.append(np.zeros(p), clock), tilt)
        self._sampler = Sampler(queue, self.problem.options)
        self._question = partial(_transform, density, self.waiting * inflow)
        self._known: dict[bytes, Any] = {}
        self.inflow = inflow
        # The same rounding of s in every sample, beside the fastest rate.
        pace = model.outflow.max() + np.abs(S).max() * np.abs(ahead).max()
        self._stiffness = 8 * EPS * pace / (self.problem.balance.pi @ clock)
        self._pace = pace / clock[clock > 0].min()

    def sf(self, x: Array) -> Inexact:
        return self._accepted(self._tail(x))

    def isf(self, p: float) -> Inexact:
        if not p:
            return Inexact(math.inf)
        typical = self.moment(1).value / self._tail(np.zeros(1)).value[0]
        width = self.tolerance.relative / 100
        found = first_crossing(
            lambda x: self._tail(np.array([x]))[0], p, typical, math.inf, rtol=width
        )
        return self._accepted(found)

    def moment(self, order: int) -> Inexact:
        """From the transform's Taylor series, by Cauchy's formula."""
        if order > _CIRCLE // 4:
            raise AccuracyError(f"A transform gives moments up to the order {_CIRCLE // 4}.")
        series, radius = self._series, -self.abscissa / 2
        noise = 4 * np.abs(series[-_CIRCLE // 4 :]).max()
        found = Inexact.within(abs(series[order - 1]), order * self._stiffness / radius, noise)
        return self._accepted(
            found * (math.factorial(order) / np.float64(radius) ** (order - 1)) / self.total
        )

    @cached_property
    def _series(self) -> Array:
        """The coefficients in s over the radius. The last ones are nothing but rounding."""
        angles = np.pi * (2 * np.arange(_CIRCLE // 2) + 1) / _CIRCLE
        values = self._sampled(-self.abscissa / 2 * np.exp(1j * angles))[:, 0]
        return (np.exp(-1j * np.outer(np.arange(_CIRCLE), angles)) @ values).real / angles.size

    @cached_property
    def _at_zero(self) -> Inexact:
        """It is the limit of s times the transform, unless the clock never stands still."""
        if self.clock.all():
            return Inexact.within(self.waiting @ (self.inflow / self.clock), 1e-13)
        s = 200 * self._pace * 2.0 ** np.arange(5)
        values = s * self._sampled(s + 0j)[:, 0].real
        fine, coarse = (np.polyfit(s[0] / s[k:], values[k:], 4 - k)[-1] for k in (0, 1))
        return Inexact.within(fine, 0, abs(fine - coarse) + 1e-11 * self.waiting.sum())

    def _tail(self, x: Array) -> Inexact:
        first = self._at_zero
        most = most_terms(Sampler.seconds(self._sampler.queue.rates.size))
        aim = Tolerance(self.tolerance.relative / 2)
        inversion = Inversion(
            self._sampled, [Jumps(np.zeros(1), np.array([first.value]))], aim, most, self.abscissa
        )
        with computing(self.clock.size):
            found = inversion.at(np.where(x > 0, x, 1), (x > 0)[:, None], 1 / -self.abscissa)[:, 0]
        found = found.plus_errors(route=self._stiffness * x * np.abs(found.value))
        return (found + first * (x == 0)) / self.total

    def _sampled(self, s: Any, columns: Indices | None = None) -> Any:
        if (key := s.tobytes()) not in self._known:
            with computing(self.clock.size):
                self._known[key] = self._sampler(self._question, s)
        return self._known[key].copy()

    def _accepted(self, found: Inexact) -> Inexact:
        if not np.all(found.error <= self.tolerance.of(found.value)):
            raise AccuracyError(
                f"From its transform, that value's estimated relative error is "
                f"{np.max(found.relative_error):.1e}, above {self.tolerance.relative:.0e}. Ask for "
                "a larger rtol or a less extreme value, or bring the model's rates closer."
            )
        return found.clipped()

    def _abscissa(self, eta: float) -> tuple[float, float]:
        """The least s for which T + θC − sA is stable at some θ up to the level's η, and that θ."""
        from scipy.optimize import brentq, minimize_scalar

        N, eta = self.problem.model.transitions, eta * (1 - 1e-9)

        def least(s: float) -> tuple[float, float]:
            def growth(tilt: float) -> float:
                return growth_rate(N, tilt * self.ahead - s * self.clock, 1.0)[0].value

            inside = minimize_scalar(growth, bounds=(0, eta), options={"xatol": 1e-4 * eta})
            return min((inside.fun, inside.x), (growth(eta), eta))

        falls, tilt = least(0.0)
        if not falls < 0:
            raise AccuracyError("The load is too near 1 for a transform. Lower it.")
        if (self.clock == 1).all():
            return falls, tilt
        low = falls / self.clock.max()
        while least(low)[0] < 0:
            low *= 2
        s = float(brentq(lambda s: least(s)[0], low, 0, xtol=-1e-12 * low, rtol=1e-5)) * (1 - 1e-4)
        return s, least(s)[1]


def _transform(density: Array, waiting: Array, queue: Killed) -> Any:
    p, rates = density.size, queue.queue.rates
    left = np.tile(waiting.astype(complex), (queue.s.size, 1))
    left[:, rates[p:] < 0] -= density @ queue.psi[0][:, :p]
    if (queue.queue.clock[p:] == 1).all():
        return left.sum(axis=1, keepdims=True) / queue.s[:, None]
    return (left[:, None] @ np.linalg.solve(-queue.M[:, p:, p:], np.ones((waiting.size, 1))))[:, 0]
