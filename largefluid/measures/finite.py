"""The level in a finite buffer, from Ψ and Ψ̂, for any drift.

Given the phase, P(level > x) is the probability that the reversed process rises by x before it
falls by b − x. Like the density, it solves a linear differential equation on [0, b] whose
solutions combine one term that decays from each wall:

    near phases:  Y(x)a − P X(b − x)d            far phases:  Q Y(x)a − X(b − x)d

Y and Q belong to one `Ascent`, and X and P to its mirror image. As the drift goes to zero, a and d
grow like a common constant t. That part is carried separately, in the absorbed probabilities
1 − Y·1 and 1 − X·1, which are known without subtraction. So the result is continuous through zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array, Matrix
from ..errors import AccuracyError
from ..linalg.backend import Backend
from ..linalg.dense import EPS
from ..solvers.problem import Problem
from .ascent import Ascent
from .level import Level
from .semigroup import Semigroup, binomial_shift
from .unlimited import joint

_LARGE = 30.0  # the t above which it is carried separately
_TOLERANCE = 1e-9

# Values on the near and on the far phases, each as the sum of what is added and what is taken.
Terms = tuple[tuple[Array, Array], tuple[Array, Array]]


class Wall:
    """An `Ascent`, followed across a buffer of a given size."""

    def __init__(self, ascent: Ascent, size: float, backend: Backend) -> None:
        self.ascent, self.size, self.backend = ascent, size, backend
        self.flow = Semigroup(ascent.rates, ascent.exits, backend, span=size)
        self.absorbed = self.across(np.zeros(ascent.exits.size), 1.0)
        self.failure = ascent.escape + ascent.regain @ self.absorbed

    def across(self, v: Array, absorbing: float) -> Array:
        return self.flow.apply(v, np.array([self.size]), absorbing)[:, 0]

    @cached_property
    def crossing(self) -> Matrix | None:
        """QY(b): the process crosses the whole buffer. Its row sums are 1 − `failure`."""
        span = self.flow.whole_span()
        return None if span is None else self.ascent.regain @ span


@dataclass
class Profile:
    """One solution of the equation: a and d less their common part t."""

    near: Wall
    far: Wall
    a: Array
    d: Array
    t: float

    def at(self, x: Array, rest: Array) -> Terms:
        """The values at distance x from the near wall, and `rest` from the far one."""
        Ya = self.near.flow.apply(self.a, x, -self.t)
        Xd = self.far.flow.apply(self.d, rest, -self.t) if self.d.any() or self.t else None
        return self._terms(Ya, Xd, self.t)

    def moment(self, order: int) -> Terms:
        """The integral of order·x^(order − 1) times the values."""
        size, k = self.near.size, order

        def integrals(wall: Wall, v: Array) -> Array:
            total = wall.flow.integrals(v, size, k - 1)
            if self.t:  # by parts, for the absorbed probability, whose derivative is e^(Sx)·exits
                powers = np.arange(1, k + 1)
                ramp = wall.flow.integrals(wall.ascent.exits, size, k)[:, 1:]
                total -= self.t * (np.outer(wall.absorbed, size**powers) - ramp) / powers
            return k * total

        Xd = None
        if self.d.any() or self.t:
            reflection = binomial_shift(size, k - 1)[:, -1:] * (-1.0) ** np.arange(k)[:, None]
            Xd = integrals(self.far, self.d) @ reflection
        constant = self.t * size**k if self.t else 0.0
        return self._terms(integrals(self.near, self.a)[:, -1:], Xd, constant)

    def _terms(self, Ya: Array, Xd: Array | None, t: float) -> Terms:
        near, far = self.near.ascent, self.far.ascent
        if Xd is None:
            Xd = np.zeros((far.exits.size, Ya.shape[1]))
        return (
            (Ya + t * far.escape[:, None], far.regain @ Xd),
            (near.regain @ Ya, Xd + t * near.escape[:, None]),
        )


class Crossing:
    """The solutions that are given on the near phases at one wall, and zero at the other."""

    def __init__(self, near: Wall, far: Wall) -> None:
        self.near, self.far = near, far

    @cached_property
    def pinned(self) -> tuple[Matrix, Array, int] | None:
        """The inverse of I − PX(b)QY(b) + eᵣeᵣᵀ, the row sums of I − PX(b)QY(b), and r.

        The added entry keeps it far from singular at zero drift. None if a round trip is negligible.
        """
        first, second = sorted((self.near, self.far), key=lambda wall: -wall.absorbed.max())
        if first.crossing is None or second.crossing is None:
            return None
        slack = self.far.failure + self.far.crossing @ self.near.failure
        r = int(self.near.ascent.flow.argmax())
        round_trip = self.far.crossing @ self.near.crossing
        return self.near.backend.inverse(round_trip, slack + (np.arange(slack.size) == r)), slack, r

    def solve(self, given: Array) -> Profile:
        a, t = given, 0.0
        if self.pinned:
            inverse, slack, r = self.pinned
            x, y, z = (inverse @ np.column_stack([given, slack, np.arange(slack.size) == r])).T
            t = x[r] / y[r]
            a, t = (x - t * y, t) if t > _LARGE * given.max() else (x + t * z, 0.0)
        d = self.near.ascent.regain @ self.near.across(a, -t) - t * self.near.ascent.escape
        return Profile(self.near, self.far, a, d, t)


class Finite(Level):
    """The stationary level between 0 and `buffer`."""

    buffer: float
    decay_rate = np.nan  # belongs to the unlimited buffer

    def __init__(self, problem: Problem, up: Ascent, down: Ascent, buffer: float) -> None:
        self.problem, self.buffer = problem, buffer
        self.phase_probabilities = problem.balance.pi
        self.bottom, self.top = (Wall(ascent, buffer, problem.backend) for ascent in (up, down))
        self.upward, self.downward = (
            Crossing(self.bottom, self.top),
            Crossing(self.top, self.bottom),
        )

    @cached_property
    def above(self) -> Profile:
        return self.upward.solve(np.ones(self.bottom.absorbed.size))

    @cached_property
    def below(self) -> Profile:
        return self.downward.solve(np.ones(self.top.absorbed.size))

    def _table(self, *parts: Terms) -> Array:
        """Add up (rising, falling) terms, and refuse a total that is mostly rounding error."""
        values = [sum(part[side][0] - part[side][1] for part in parts) for side in (0, 1)]
        sizes = [sum(np.abs(term) for part in parts for term in part[side]) for side in (0, 1)]
        table, bound = joint(self.problem, *values), joint(self.problem, *sizes)  # type: ignore[arg-type]
        if not (4 * EPS * bound.sum(axis=1) <= _TOLERANCE * table.sum(axis=1) + 1e-300).all():
            raise AccuracyError(
                "The finite buffer's law cancels: the model has several slow modes, or time scales "
                "that are far apart. State it as a RegimeModel, whose solver does not subtract."
            )
        return table

    def _tail(self, x: Array, per_phase: bool) -> Array:
        return self._table(self.above.at(x, self.buffer - x))

    def _head(self, x: Array, per_phase: bool) -> Array:
        terms = self.below.at(self.buffer - x, x)
        return self._table(_without_far(terms, x == 0)[::-1])

    def _full(self) -> Array:
        zero, size = np.zeros(1), np.array([self.buffer])
        return self._table(_without_far(self.above.at(size, zero), zero == 0))[0]

    @cached_property
    def slopes(self) -> tuple[Profile, Profile]:
        """The density given the phase. At each wall it is the flow out of the mass that is there."""
        model, empty, full = self.problem.model, self._head(np.zeros(1), True)[0], self._full()

        def released(mass: Array, phases: np.ndarray, wall: Wall) -> Array:
            flow = wall.ascent.flow
            return (np.maximum(mass, 0) @ model.transitions)[phases] / np.where(flow, flow, np.inf)

        return (
            self.upward.solve(released(empty, model.rising, self.bottom)),
            self.downward.solve(released(full, model.falling, self.top)),
        )

    def _density(self, x: Array, per_phase: bool) -> Array:
        rest = self.buffer - x
        return self._table(self.slopes[0].at(x, rest), self.slopes[1].at(rest, x)[::-1])

    def _moment(self, order: int, per_phase: bool) -> Array:
        return self._table(self.above.moment(order))[0]


def _without_far(terms: Terms, at_wall: np.ndarray) -> Terms:
    """At the far wall the far phases' values are zero by construction: make them exactly so."""
    near, (added, taken) = terms
    return near, (added * ~at_wall, taken * ~at_wall)
