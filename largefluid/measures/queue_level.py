"""The `Level` that users get for a `FluidModel`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._types import Array
from ..errors import AccuracyError, InputError, ResourceError
from ..linalg.threads import computing
from ..solvers.balance import SMALLEST_MARGIN
from .level import Level, first_root
from .queue import Queue

Result = TypeVar("Result")


class QueueLevel(Level):
    """What `stationary` returns: a route's law on all phases, with the next route in reserve."""

    def __init__(self, queue: Queue, buffer: float | None) -> None:
        self._queue, self.buffer = queue, buffer
        self.phase_probabilities = queue.problem.balance.pi
        self._makers = queue.laws(buffer)
        self._law: Level | None = None
        self._ask(lambda law: law._tail(np.zeros(1), False))
        balance = queue.problem.balance
        # The loss exceeds the unused service by the drift, so it must stand clear of its rounding.
        unclear = SMALLEST_MARGIN * balance.flows[0].sum()
        if buffer and balance.margin < SMALLEST_MARGIN and self.loss_rate < unclear:
            raise AccuracyError(
                f"The load is 1 to within rounding, and in a buffer of {buffer:g} that rounding "
                "decides where the level is. Choose a smaller buffer, or a load further from 1."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_law": None}  # sparse factors do not pickle, and are soon remade

    def _ask(self, question: Callable[[Level], Result]) -> Result:
        refusal = None
        while True:
            try:
                with computing(self.phase_probabilities.size):
                    law = self._law or self._makers[0]()
                    answer = question(law)
            except (AccuracyError, np.linalg.LinAlgError) as error:
                refusal = AccuracyError(str(error))
                if len(self._makers) == 1:
                    raise refusal from None
                reserve, self._makers, self._law = (self._makers, self._law), self._makers[1:], None
            except ResourceError as error:
                if refusal is None:
                    raise
                self._makers, self._law = reserve  # it can still answer other questions
                raise AccuracyError(f"{refusal} {error}") from None
            else:
                self._law, self.route = law, law.route
                self.iterations, self.residual = law.iterations, law.residual
                return answer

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

    def _variance_from_top(self) -> float:
        return self._ask(lambda law: law._variance_from_top())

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
        mean_input = self._mean_input()
        return self.loss_rate / mean_input if mean_input else 0.0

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
        balance = self._queue.problem.balance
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

        return first_root(excess, self.buffer or balance.typical_rise, math.inf, 1e-10) * (
            1 + 2e-10
        )


def with_any_buffer(queue: Queue) -> QueueLevel:
    """A law from which to ask about buffer sizes, for a queue that has none without a buffer."""
    return QueueLevel(queue, queue.problem.balance.typical_rise)
