"""A model together with how to solve it, and what the routes have in common."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .._types import Indices, Matrix
from ..linalg.backend import Backend, InProcess
from ..linalg.sparse import LinearSolver, SciPySolver
from ..model import FluidModel
from .balance import Balance, find_balance, restricted
from .censoring import Censored
from .strip import Strip

METHODS = ("auto", "adda", "sda", "sda-ss", "cr", "lr")


@dataclass(frozen=True)
class Step:
    """One step of an iteration.

    Attributes:
        index: Steps done, counted from 1 in each route that is tried.
        unaccounted: The largest probability, over the rising phases, of an excursion that returns
            but is not yet in the iterate. This is the iterate's error in the row-sum norm.
        height: The excursions accounted for are those that stay below about this level. NaN for
            a route that has no such reading.
        expected: The predicted number of steps in all, if there is a prediction.
        seconds: Time since the solve began.
        route: The algorithm that took the step.
    """

    index: int
    unaccounted: float
    height: float
    expected: int | None
    seconds: float
    route: str


class Checkpoints(Protocol):
    """Somewhere to keep a strip between steps. The key tells one iteration from another."""

    def restore(self, key: str, backend: Backend) -> tuple[int, Strip] | None:
        """The latest saved strip and its number of steps."""

    def offer(self, key: str, steps: int, strip: Strip, backend: Backend) -> Strip:
        """Save the strip if it is time to. Returns the strip to go on with."""


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    entrywise: bool = False
    alpha: float | None = None
    beta: float | None = None
    backend: Backend = field(default_factory=InProcess)
    linear_solver: LinearSolver = field(default_factory=SciPySolver)
    callback: Callable[[Step], None] | None = None
    checkpoints: Checkpoints | None = None

    @property
    def may_hurry(self) -> bool:
        """Whether routes that are accurate only in norm may be tried."""
        return self.method == "auto" and not self.entrywise and self.alpha is self.beta is None


class Returns(NamedTuple):
    """What a route delivers. `error` estimates the row-sum norm of Ψ's error."""

    psi: Matrix
    psi_hat: Matrix | None
    steps: int
    error: float
    route: str
    residual: float = 0.0


class Problem:
    """One model being solved, with the work that several routes and measures share."""

    def __init__(self, model: FluidModel, options: Options) -> None:
        self.model, self.options, self.backend = model, options, options.backend
        self.history: list[Step] = []
        self._began = time.perf_counter()

    @cached_property
    def balance(self) -> Balance:
        return find_balance(self.model, self.backend)

    @cached_property
    def censored(self) -> Censored:
        return Censored(self.model, self.options.linear_solver)

    def report(
        self, route: str, index: int, unaccounted: float, height: float, expected: int | None
    ) -> None:
        step = Step(index, unaccounted, height, expected, time.perf_counter() - self._began, route)
        self.history.append(step)
        if self.options.callback:
            self.options.callback(step)

    def mirrored(self) -> Problem:
        """The problem with every rate negated, whose Ψ is this one's Ψ̂."""
        model = FluidModel(self.model.generator, -self.model.rates)
        other = Problem(model, self.options)
        other.balance = Balance(model, self.balance.pi, self.balance.closed)
        return other

    def restricted(self, phases: Indices) -> Problem:
        """The problem without phases that are never, or all but never, visited."""
        if phases.size == self.model.phases:
            return self
        T = restricted(self.model.generator, phases)
        T.setdiag(T.diagonal() - T.sum(axis=1))
        model = FluidModel(T, self.model.rates[phases])
        other = Problem(model, self.options)
        other.balance = Balance(model, self.balance.pi[phases], np.arange(phases.size))
        other.history, other._began = self.history, self._began
        return other
