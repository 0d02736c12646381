"""A model together with how to solve it, and what the routes have in common."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Indices, Matrix
from ..inexact import Inexact
from ..linalg.fill import Fill, estimate_fill
from ..model import FluidModel
from .adi import ADI
from .balance import Balance, find_balance, restricted
from .censoring import Censored
from .decay import by_bisection
from .forecast import rough_decay_rate
from .options import Options


class Returns(NamedTuple):
    """What a route to Ψ delivers.

    Attributes:
        error: An estimate of Ψ's error in the row-sum norm.
        entrywise: Small entries are accurate too, as the law needs them.
        crossings: The most times that a path is expected to cross one level. Rounding the model's
            rates moves the law by about so many roundings.
    """

    psi: Matrix
    psi_hat: Matrix | None
    steps: int
    error: float
    route: str
    residual: float = 0.0
    entrywise: bool = False
    crossings: float = 1.0


class Problem:
    """One model being solved. Whatever two routes or measures share is computed once, here."""

    def __init__(self, model: FluidModel, options: Options, balance: Balance | None = None) -> None:
        self.model, self.options, self.backend = model, options, options.backend
        self.returns: Returns | None = None  # the most accurate so far
        self._balance = balance

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "adi"}  # has factors

    @property
    def balance(self) -> Balance:
        self._balance = self._balance or find_balance(self.model, self.backend)
        return self._balance

    @cached_property
    def censored(self) -> Censored:
        return Censored(self.model, self.options.linear_solver)

    @cached_property
    def fill(self) -> Fill:
        return estimate_fill(self.model.transitions)

    @cached_property
    def rough_decay_rate(self) -> float:
        return rough_decay_rate(self.balance, self.fill)

    @cached_property
    def sparse_decay_rate(self) -> Inexact:
        """η without Ψ, for an irreducible chain."""
        return by_bisection(self.model)

    @cached_property
    def adi(self) -> ADI:
        return ADI(self.censored, self.balance, self.options)

    @cached_property
    def mirrored(self) -> Problem:
        """The problem with every rate negated, whose Ψ is this one's Ψ̂."""
        model = FluidModel(self.model.generator, -self.model.rates)
        return Problem(model, self.options, Balance(model, self.balance.law, self.balance.closed))

    @cached_property
    def recurrent(self) -> Problem:
        """The problem on the closed class."""
        return self.restricted(self.balance.closed)

    def restricted(self, phases: Indices) -> Problem:
        """The problem without phases that are never, or all but never, visited."""
        if phases.size == self.model.phases:
            return self
        T = restricted(self.model.generator, phases)
        T.setdiag(T.diagonal() - T.sum(axis=1))
        model = FluidModel(T, self.model.rates[phases])
        balance = Balance(model, self.balance.law.take(phases), np.arange(phases.size))
        return Problem(model, self.options, balance)
