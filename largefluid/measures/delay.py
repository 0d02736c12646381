"""The delay of an accepted drop of fluid, served first in, first out.

A drop waits longer than t when the service over the next t is less than the level that it finds.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from .._types import Array, Matrix
from ..errors import AccuracyError, InputError, ResourceError
from ..linalg.dense import EPS
from ..linalg.elimination import without_diagonal
from ..linalg.threads import computing
from ..model import FluidModel
from ..regimes import RegimeModel
from .level import Level, first_root, numbers
from .queue import Queue
from .semigroup import Semigroup
from .unlimited import joint

MOST_PAIRS = 4000  # phases times rising phases, when the service rate varies

_TOLERANCE = 1e-8  # on Little's law


class Service:
    """A model's input and service rates, with a row for each regime.

    Attributes:
        capacity: The service rate if it is the same everywhere, else None.
    """

    def __init__(self, model: FluidModel | RegimeModel) -> None:
        regimes = model.regimes if isinstance(model, RegimeModel) else (model,)
        if regimes[0].input_rates is None:
            raise InputError(
                "The delay needs the input and service rates, and the model has only net rates. "
                "Pass input_rates=, or build it with models.input_service or models.independent."
            )
        self.inflow = np.array([regime.input_rates for regime in regimes])
        self.rates = self.inflow - [regime.rates for regime in regimes]
        # The service rates were rounded once into the net rates, and once more on the way back.
        surest = float(self.rates.flat[self.inflow.argmin()])
        is_constant = (np.abs(self.rates - surest) <= 4 * EPS * (self.inflow + surest)).all()
        self.capacity = surest if is_constant else None
        if self.capacity is None and len(regimes) > 1:
            raise InputError(
                "With thresholds the delay needs one service rate for all phases and regimes. "
                "Estimate it with simulate(model).delay_sf(t) instead."
            )


class Delay:
    """The time that an accepted drop spends in the buffer, with the names of ``scipy.stats``.

    Attributes:
        throughput: Fluid accepted, and so served, per unit of time.
    """

    def __init__(self, level: Level, service: Service, queue: Queue | None) -> None:
        self._level, self._service, self._queue = level, service, queue
        # An empty buffer passes its input straight on, and any other is served at the full rate.
        passed = level.cdf(0.0, per_phase=True) @ service.inflow[0]
        self._queued = float(level.sf(0.0, per_phase=True) @ service.rates[0])
        self.throughput = float(passed + self._queued)
        if not self.throughput > 0:
            raise InputError("No fluid passes through this queue, so there is no delay to measure.")
        if len(service.inflow) == 1:
            offered = level.phase_probabilities @ service.inflow[0]
            _require_equal(self.throughput + level.loss_rate, offered, "Output plus loss and input")

    @cached_property
    def _law(self) -> Scaled | Paired:
        level, service = self._level, self._service
        if service.capacity is not None or not self._queued:
            return Scaled(level, service.capacity or 1.0, self._queued / self.throughput)
        if self._queue is None or level.buffer is not None:
            raise InputError(
                "With a varying service rate and a finite buffer or a boundary generator, only the "
                "mean delay is computed. Estimate its tail with simulate(model).delay_sf(t)."
            )
        law = Paired(self._queue, service, self.throughput)
        _require_equal(law.moment(1), self.mean(), "The mean delay and Little's law")
        return law

    def mean(self) -> float:
        """E[delay], by Little's law."""
        return self._level.mean() / self.throughput

    def moment(self, order: int) -> float:
        """E[delay^order]."""
        if not isinstance(order, int | np.integer) or order < 0:
            raise InputError(f"The order of a moment is a whole number from 0 up, not {order!r}.")
        if order < 2:
            return self.mean() if order else 1.0
        if not math.isfinite(value := self._law.moment(int(order))):
            raise AccuracyError("That moment overflows. Choose a larger unit of time.")
        return value

    def sf(self, t: npt.ArrayLike) -> Any:
        """P(delay > t), accurate in relative terms."""
        times = numbers(t, "A delay")
        values = np.array(times < 0, dtype=float)
        if (inside := (times >= 0) & (times < math.inf)).any():
            values[inside] = np.minimum(self._law.sf(times[inside]), 1)
        return values if values.ndim else float(values)

    def cdf(self, t: npt.ArrayLike) -> Any:
        """P(delay ≤ t), as 1 − sf(t)."""
        return 1 - self.sf(t)

    def isf(self, p: npt.ArrayLike) -> Any:
        """The smallest t ≥ 0 with P(delay > t) ≤ p."""
        tails = numbers(p, "A probability")
        if ((tails < 0) | (tails > 1)).any():
            raise InputError(f"A probability lies between 0 and 1, but got {p!r}.")
        waits, times = self.sf(0.0), np.zeros(tails.shape)
        times[tails < waits] = [self._law.isf(tail) for tail in tails[tails < waits]]
        return times if times.ndim else float(times)

    def __repr__(self) -> str:
        return f"<Delay at throughput {self.throughput:.6g}>"


class Scaled:
    """Constant service: the delay is level/capacity.

    Above any x ≥ 0 the level rises as much as it falls, so fluid is accepted there at the mean rate
    at which it is served. A drop therefore finds the level's own law, times capacity/throughput.
    """

    def __init__(self, level: Level, capacity: float, waiting: float) -> None:
        self.level, self.capacity = level, capacity
        self.weight = waiting and waiting / level.sf(0.0)

    def sf(self, t: Array) -> Array:
        return self.weight * self.level.sf(self.capacity * t)

    def isf(self, p: float) -> float:
        return self.level.isf(p / self.weight) / self.capacity

    def moment(self, order: int) -> float:
        with np.errstate(all="ignore"):
            return float(
                self.weight * self.level.moment(order) / np.float64(self.capacity) ** order
            )


class Paired:
    """Varying service: the delay is phase-type on pairs of phases.

    The level that a drop finds is the time to absorption under the `Ascent`'s S. Service runs that
    clock down at a rate set by the queue's phase, so the pair moves by T ⊗ I + diag(service) ⊗ S.
    """

    def __init__(self, queue: Queue, service: Service, throughput: float) -> None:
        model, self.backend = queue.core.model, queue.core.backend
        n, p = model.phases, model.rising.size
        if n * p > MOST_PAIRS:
            raise ResourceError(
                f"With a varying service rate the delay's law has {n:,} phases times {p:,} rising "
                f"ones, and the limit is {MOST_PAIRS:,} such pairs. The mean has no limit, nor has "
                "a constant service rate. Estimate the tail with simulate(model).delay_sf(t)."
            )
        inflow, speed = service.inflow[0, queue.phases], service.rates[0, queue.phases]
        with computing(n):
            ascent, identity = queue.up, np.eye(p)
            found = joint(queue.core, identity, ascent.regain @ identity)
            S = sp.csr_array(ascent.rates @ identity)
        self.first: Array = (found * inflow).T.ravel() / throughput
        moves = sp.kron(model.transitions, sp.eye_array(p)) + sp.kron(sp.diags_array(speed), S)
        self.rates: Matrix = self.backend.matrix(without_diagonal(sp.csr_array(moves)))
        self.exits: Array = np.outer(speed, ascent.exits).ravel()
        self.ones = np.ones(n * p)

    @cached_property
    def semigroup(self) -> Semigroup:
        return Semigroup(self.rates, self.exits, self.backend)

    @cached_property
    def sojourns(self) -> Matrix:
        return self.backend.inverse(self.rates, self.exits)

    def sf(self, t: Array) -> Array:
        with computing(self.ones.size):
            return self.first @ self.semigroup.apply(self.ones, t)

    def isf(self, p: float) -> float:
        def excess(t: float) -> float:
            return math.log(max(self.sf(np.array([t]))[0] / p, 1e-300))

        typical = self.moment(1) / self.first.sum()
        return first_root(excess, typical, math.inf, 1e-13) if p else math.inf

    def moment(self, order: int) -> float:
        v = self.ones
        with computing(v.size):
            for k in range(1, order + 1):
                v = k * (self.sojourns @ v)
            return float(self.first @ v)


def _require_equal(a: float, b: float, what: str) -> None:
    if not abs(a - b) <= _TOLERANCE * b:
        raise AccuracyError(f"{what} disagree: {a:.12g} and {b:.12g}. Try method='adda'.")
