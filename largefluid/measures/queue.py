"""Which route computes a model's stationary law, and the `Level` that users get."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._types import Array, Indices, Matrix
from ..errors import AccuracyError, InputError, ResourceError
from ..linalg.sparse import fills_in
from ..linalg.threads import computing
from ..regimes import as_regimes
from ..solvers import adi, routes
from ..solvers.balance import restricted
from ..solvers.problem import Problem, Returns
from ..solvers.solution import Solution
from . import decay
from .ascent import RAREST, Ascent
from .finite import Finite
from .level import Level, first_root
from .regimes import regime_level
from .thin import Thin
from .unlimited import Constant, PhaseType

Result = TypeVar("Result")

_NEGLIGIBLE = 1e-150  # relative to the likeliest phase on the rarer side
_SMALLEST_MARGIN = 1e-12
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

    def laws(self, buffer: float | None) -> Iterator[Callable[[], Level]]:
        """Makers of the law, fastest first. The next is tried when one misses its accuracy."""
        model, balance = self.problem.model, self.problem.balance
        if buffer is None:
            balance.require_stable()
            if balance.margin < _SMALLEST_MARGIN:
                raise AccuracyError(
                    f"The load is within {2 * balance.margin:.1e} of 1, so rounding the rates to "
                    "double precision already changes the level by more than 0.01%. Lower the "
                    "load, or give the model a finite buffer."
                )
        rises, falls = ((balance.pi[side] > RAREST).any() for side in (model.rising, model.falling))
        if not (rises and falls):
            yield lambda: Constant(balance.pi, buffer, full=bool(rises))
        elif buffer is not None:
            yield lambda: self._labelled(Finite(self.dense[0], self.up, self.down, buffer))
            layers = as_regimes(self.core.model.with_buffer(buffer))
            yield lambda: regime_level(layers, self.problem.options)
        else:
            if self.is_thin:
                self.whole = False  # Ψ has a fast route of its own
                tolerance = 2e-9 if self.core.model.phases <= _AFFORDABLE else 1e-6
                yield lambda: Thin(self.core, tolerance, lambda: self.sparse_decay_rate)
            yield lambda: self._labelled(self.phase_type)

    def _labelled(self, law: Level) -> Level:
        found = self.dense[1]
        law.route, law.iterations, law.residual = found.route, found.steps, found.residual
        return law

    @cached_property
    def sparse_decay_rate(self) -> float:
        return decay.by_bisection(self.core.model)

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


class QueueLevel(Level):
    """What `stationary` returns: a route's law on all phases, with the next route in reserve."""

    def __init__(self, queue: Queue, buffer: float | None) -> None:
        self._queue, self.buffer = queue, buffer
        self.phase_probabilities = queue.problem.balance.pi
        self._makers = queue.laws(buffer)
        self._make: Callable[[], Level] = next(self._makers)
        self._law: Level | None = None
        self._ask(lambda law: law._tail(np.zeros(1), False))

    def _ask(self, question: Callable[[Level], Result]) -> Result:
        refusal = None
        while True:
            try:
                with computing(self.phase_probabilities.size):
                    law = self._law = self._law or self._make()
                    answer = question(law)
                self.route, self.iterations, self.residual = law.route, law.iterations, law.residual
                return answer
            except (AccuracyError, np.linalg.LinAlgError) as error:
                refusal, following = AccuracyError(str(error)), next(self._makers, None)
                if following is None:
                    raise refusal from None
                self._make, self._law = following, None
            except ResourceError as error:
                raise (AccuracyError(f"{refusal} {error}") if refusal else error) from None

    def _on_all_phases(self, name: str, argument: Any, per_phase: bool) -> Array:
        values: Array = self._ask(lambda law: getattr(law, name)(argument, per_phase))
        return self._spread(values) if per_phase else values

    def _spread(self, values: Array) -> Array:
        if values.shape[-1] == self.phase_probabilities.size:
            return values
        spread = np.zeros((*values.shape[:-1], self.phase_probabilities.size))
        spread[..., self._queue.phases] = values
        return spread

    def _tail(self, x: Array, per_phase: bool) -> Array:
        return self._on_all_phases("_tail", x, per_phase)

    def _head(self, x: Array, per_phase: bool) -> Array:
        return self._on_all_phases("_head", x, per_phase)

    def _density(self, x: Array, per_phase: bool) -> Array:
        return self._on_all_phases("_density", x, per_phase)

    def _moment(self, order: int, per_phase: bool) -> Array:
        return self._on_all_phases("_moment", order, per_phase)

    def _full(self) -> Array:
        return self._spread(self._ask(lambda law: law._full()))

    @cached_property
    def decay_rate(self) -> float:
        return self._ask(self._queue.decay_rate)

    @property
    def K(self) -> Any:
        """As `Solution.K`. It needs all of Ψ, which is computed if the law did without."""
        return self._queue.solution.K

    @property
    def U(self) -> Any:
        """As `Solution.U`."""
        return self._queue.solution.U

    @cached_property
    def loss_rate(self) -> float:
        if self.buffer is None:
            return 0.0
        return float(np.maximum(self._full(), 0) @ self._queue.problem.model.rates)

    @property
    def loss_ratio(self) -> float:
        """The share of the input that is lost. The model must have input rates."""
        return self.loss_rate / self._mean_input() if self.loss_rate else 0 * self._mean_input()

    def _mean_input(self) -> float:
        inflow = self._queue.problem.model.input_rates
        if inflow is None:
            raise InputError(
                "The lost share needs the input rates, and the model has only net rates. "
                "Pass input_rates= to FluidModel, or use loss_rate."
            )
        return float(self.phase_probabilities @ inflow)

    def with_buffer(self, buffer: float | None) -> QueueLevel:
        """The law for another buffer size, from the same return matrices."""
        return QueueLevel(self._queue, self._queue.problem.model.with_buffer(buffer).buffer)

    def smallest_buffer(
        self, *, loss_rate: float | None = None, loss_ratio: float | None = None
    ) -> float:
        """The smallest buffer that keeps the loss to a target, from the same return matrices."""
        given = [value for value in (loss_rate, loss_ratio) if value is not None]
        if len(given) != 1 or not 0 < given[0] < math.inf:
            raise InputError("Give either loss_rate or loss_ratio, as a positive number.")
        target = given[0] * (1.0 if loss_ratio is None else self._mean_input())
        model, balance = self._queue.problem.model, self._queue.problem.balance
        unbuffered = balance.flows[0].sum()
        if unbuffered <= target:
            return 0.0
        if balance.recurrence == "transient" and balance.drift >= target:
            raise InputError(
                f"No buffer meets that target: at load {balance.load:.6g} the queue loses "
                f"{balance.drift:.6g} per unit of time, however large it is. Lower the load."
            )

        def excess(size: float) -> float:
            loss = self.with_buffer(size).loss_rate if size else unbuffered
            return math.log(max(loss, 1e-320)) - math.log(target)

        between_jumps = unbuffered / (balance.pi @ model.outflow)
        return first_root(excess, self.buffer or between_jumps, math.inf, 1e-10) * (1 + 2e-10)
