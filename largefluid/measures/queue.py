"""Which route computes a model's stationary law."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._types import Indices, Matrix
from ..errors import AccuracyError
from ..linalg.sparse import fills_in
from ..regimes import as_regimes
from ..solvers import adi, routes
from ..solvers.balance import SMALLEST_MARGIN, restricted
from ..solvers.problem import Problem, Returns
from ..solvers.solution import Solution
from . import decay
from .ascent import RAREST, Ascent
from .finite import Finite
from .level import Level
from .regimes import regime_level
from .thin import Thin
from .unlimited import Constant, PhaseType

_NEGLIGIBLE = 1e-150  # relative to the likeliest phase on the rarer side
_AFFORDABLE = 8000  # phases for which doubling is a fallback that nobody waits long for


class Queue:
    """One model's solve, shared by its laws for all buffer sizes.

    With `whole`, the laws that need Ψ take it from `solution`, so that one solve serves both.
    Otherwise they solve only the phases that matter.
    """

    def __init__(self, problem: Problem, whole: bool = False) -> None:
        self.problem, self.whole = problem, whole

    @cached_property
    def phases(self) -> Indices:
        """The closed class, less for `auto` the phases that cannot affect a reported digit."""
        model, pi, closed = self.problem.model, self.problem.balance.pi, self.problem.balance.closed
        rarer_side = min(pi[side].max(initial=0) for side in (model.rising, model.falling))
        likely = np.flatnonzero(pi > max(_NEGLIGIBLE * rarer_side, RAREST))
        if not self.problem.options.may_hurry or likely.size == closed.size:
            return closed
        T = restricted(model.transitions, likely)
        return likely if connected_components(T, connection="strong")[0] == 1 else closed

    @cached_property
    def core(self) -> Problem:
        return self.problem.restricted(self.phases)

    @cached_property
    def is_thin(self) -> bool:
        """Whether the low-rank route promises to be the faster one for an unlimited buffer."""
        return routes.may_hurry(self.core) and (
            100 * adi.step_seconds(self.core) < 2 * routes.doubling_seconds(self.core)
        )

    @cached_property
    def dense(self) -> tuple[Problem, Returns]:
        """Return matrices that are accurate entry by entry, and the problem that they belong to."""
        problem = self.problem if self.whole else self.core
        return problem, routes.first_that_passes(problem, [(_mixes, _well_mixed)], entrywise=True)

    @cached_property
    def solution(self) -> Solution:
        if "dense" in self.__dict__ and self.dense[0] is self.problem:
            return Solution(*self.dense)
        return Solution(self.problem, routes.find_returns(self.problem))

    @cached_property
    def up(self) -> Ascent:
        return Ascent(self.dense[0], self.dense[1].psi)

    @cached_property
    def down(self) -> Ascent:
        problem, found = self.dense
        psi_hat = found.psi_hat
        if psi_hat is None:
            psi_hat = routes.exactly(problem.mirrored(), entrywise=True).psi
        return Ascent(problem, psi_hat, mirrored=True)

    @cached_property
    def phase_type(self) -> PhaseType:
        return PhaseType(self.dense[0], self.up)

    def laws(self, buffer: float | None) -> list[Callable[[], Level]]:
        """Makers of the law, fastest first. The next is tried when one misses its accuracy."""
        model, balance = self.problem.model, self.problem.balance
        if buffer is None:
            balance.require_stable()
            if balance.margin < SMALLEST_MARGIN:
                raise AccuracyError(
                    f"The load is within {2 * balance.margin:.1e} of 1, so rounding the rates to "
                    "double precision already changes the level by more than 0.01%. Lower the "
                    "load, or give the model a finite buffer."
                )
        rises, falls = ((balance.pi[side] > RAREST).any() for side in (model.rising, model.falling))
        if not (rises and falls):
            return [partial(Constant, balance.pi, buffer, full=bool(rises))]
        if buffer is not None:
            return [partial(self._finite, buffer), partial(self._layered, buffer)]
        return [self._thin, self._unlimited] if self.is_thin else [self._unlimited]

    def _thin(self) -> Level:
        self.whole = False  # Ψ has a fast route of its own
        tolerance = 2e-9 if self.core.model.phases <= _AFFORDABLE else 1e-6
        return Thin(self.core, tolerance)

    def _unlimited(self) -> Level:
        return self._labelled(self.phase_type)

    def _finite(self, buffer: float) -> Level:
        return self._labelled(Finite(self.dense[0], self.up, self.down, buffer))

    def _layered(self, buffer: float) -> Level:
        return regime_level(as_regimes(self.core.model.with_buffer(buffer)), self.problem.options)

    def _labelled(self, law: Level) -> Level:
        found = self.dense[1]
        law.route, law.iterations, law.residual = found.route, found.steps, found.residual
        return law

    def decay_rate(self, law: Level) -> float:
        """The law's own value, unless phases too rare for the law decide the far tail."""
        balance = self.problem.balance
        balance.require_stable()
        closed = self.problem.restricted(balance.closed).model
        if not closed.rising.size:
            return math.inf
        if isinstance(law, Constant):
            return decay.by_bisection(closed)
        guess = (law if law.buffer is None else self.phase_type).decay_rate
        if balance.pi[balance.closed].min() > 1e-100 * balance.pi[self.problem.model.rising].max():
            return guess
        try:
            return decay.by_bisection(closed, guess)
        except AccuracyError:  # a mode too slow for pivots to see is the one that the law has found
            return guess


def _mixes(problem: Problem) -> bool:
    """Whether the chain looks well mixed, so that Ψ will have no small entries."""
    flow = np.concatenate(problem.balance.flows)
    even = bool(flow.min(initial=math.inf) > 1e-4 * flow.max())
    return even and routes.suits_deflation(problem) and fills_in(problem.model.transitions)


def _well_mixed(problem: Problem) -> Returns:
    """A fast result, if accuracy in norm gives ten digits to most of each row and column.

    The law averages over both. Only a rare phase or a weak coupling leaves it with small entries.
    """
    found = routes.by_deflation(problem)
    both: list[Matrix] = [found.psi, found.psi_hat]
    for X in both:
        rows, columns = X.shape
        small = problem.backend.map(np.less, X, 1e10 * found.error / columns)
        shares = small @ np.full(columns, 1 / columns), np.full(rows, 1 / rows) @ small
        if max(map(np.max, shares)) > 0.25:
            raise AccuracyError("The return matrix has small entries.")
    return found
