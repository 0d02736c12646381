"""The slow modes of an irreducible chain, without Ψ: the decay rate η, and how fast sweeps mix."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import AccuracyError
from ..inexact import Inexact
from ..linalg.fill import Fill
from ..linalg.machine import Machine
from ..linalg.scaled import Scaled
from ..linalg.threads import own_threads
from ..tolerances import EPS, LAW_TOLERANCE
from .balance import Balance
from .choice import Choice, Cost, Route
from .decay import by_bisection, by_root_search, growth_rate
from .options import Options
from .stationary import MOST_PASSES, sweep_cost

if TYPE_CHECKING:
    from ..linalg.gauss_seidel import GaussSeidel

_HEAVY = 0.01  # a margin below which ρ is too flat a function of the tilt to find η by
_LARGEST_FACTOR = 100_000  # phases of one source, for its own factorizations to be no matter


class Mixing(NamedTuple):
    """How sweeps remove a random error: how fast, and how much of it a residual of 1 may hide."""

    passes_per_digit: float
    amplification: float
    failure: str = ""


class Spectrum:
    """T + θC has a positive eigenvector for each tilt θ. Its eigenvalue is zero at 0 and at η."""

    def __init__(self, balance: Balance, fill: Fill, options: Options) -> None:
        self.balance, self.model, self.fill, self.options = balance, balance.model, fill, options
        self.vector = np.ones(self.model.phases)  # the latest, from which sweeps go on

    def sweeps(
        self, most_passes: float = MOST_PASSES, report: Callable[[int, float], None] | None = None
    ) -> GaussSeidel:
        from ..linalg.gauss_seidel import GaussSeidel

        return GaussSeidel(self.model.transitions, most_passes, report)

    @cached_property
    def routes(self) -> list[Route[Inexact]]:
        return [_ByProductForm(self), _BySweeps(self), _ByPivots(self)]

    @cached_property
    def decay_rate(self) -> Inexact:
        return Choice("η", self.options, self.routes).answer(lambda rate: rate)

    @property
    def cost(self) -> Cost:
        if "decay_rate" in vars(self):
            return Cost()
        costs = (route.cost(Machine(1)) for route in self.routes if not route.objection())
        return min(costs, key=lambda cost: cost.sparse_seconds)

    def mode(self, tilt: float) -> Scaled:
        """That eigenvector, roughly."""
        if not tilt:
            return Scaled.of(np.ones(self.model.phases))
        if not self.routes[0].objection():
            return Scaled.product(
                Scaled.of(growth_rate(*source, tilt)[1]) for source in self.model._sources
            )
        with own_threads():
            diagonal = self.model.outflow - tilt * self.model.rates
            return Scaled.of(
                self.sweeps().perron(diagonal, self.vector.copy(), 1e-12, share=0.3).vector
            )

    @cached_property
    def mixing(self) -> Mixing:
        """Measured on T·1 = 0, whose solution is known.

        A group of phases that hardly meets the rest keeps about 1/√n of a random error, long after
        the residual has gone.
        """
        n, outflow = self.model.phases, self.model.outflow
        if not outflow.all():
            return Mixing(math.inf, math.inf, "The chain has a phase that is never left.")
        budget = (
            20 * self.fill.factor_seconds / sweep_cost(self.model.transitions, 1).sparse_seconds
        )
        sweeps, x = (
            self.sweeps(min(max(budget, 300), MOST_PASSES)),
            np.random.default_rng(0).uniform(1, 2, n),
        )
        error, spread, amplification = 1.0, 1.0, 1.0
        try:
            with own_threads():
                while error > 1e-3 / math.sqrt(n):
                    if spread < 100 * EPS:
                        raise AccuracyError("The phases fall into groups that sweeps cannot weigh.")
                    x, spread = (
                        (found := sweeps.perron(outflow, x, spread / 50)).vector,
                        found.spread,
                    )
                    error = float(np.ptp(x) / x.max())
                    amplification = max(amplification, error / max(spread, EPS))
        except AccuracyError as failure:
            return Mixing(math.inf, math.inf, str(failure))
        return Mixing(sweeps.passes / -math.log10(max(error, EPS)), amplification)


class _DecayRoute(Route[Inexact]):
    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum, self.model, self.phases = spectrum, spectrum.model, spectrum.model.phases
        self.balance = spectrum.balance

    def search(self, excess: Callable[[float, float], tuple[float, float]]) -> Inexact:
        model, balance = self.model, self.balance
        ceiling = float(np.min(model.outflow[model.rising] / model.rates[model.rising]))
        tolerance = max(min(self.spectrum.options.rtol or 1, LAW_TOLERANCE * 100) / 1000, 4 * EPS)
        guess = balance.margin / (balance.typical_rise or 1 / ceiling)
        return by_root_search(excess, guess, ceiling, tolerance).conditioned(
            balance.condition, order=1
        )


class _ByProductForm(_DecayRoute):
    """The eigenvalues of independent sources add up."""

    name = "product form"

    def objection(self) -> str | None:
        sizes = [rates.size for _, rates in self.model._sources]
        if (
            len(sizes) > 1
            and max(sizes) <= _LARGEST_FACTOR
            and self.balance.closed.size == self.phases
        ):
            return None
        return "No builder has told of independent sources."

    def cost(self, machine: Machine) -> Cost:
        return Cost(sparse_seconds=0.03 * len(self.model._sources))

    def run(self) -> Inexact:
        def excess(tilt: float, tolerance: float) -> tuple[float, float]:
            found = [growth_rate(*source, tilt)[0] for source in self.model._sources]
            total = sum(found[1:], found[0])
            return float(total.value), float(total.error)

        return self.search(excess)


class _BySweeps(_DecayRoute):
    name = "sweeps"

    def objection(self) -> str | None:
        return "The model is too small." if self.phases < 300 else None

    def cost(self, machine: Machine) -> Cost:
        loading = Cost(sparse_seconds=self.spectrum.options.loading_seconds)
        return loading.then(sweep_cost(self.model.transitions, 60 + 4 * self.spectrum.fill.depth))

    def run(self) -> Inexact:
        spectrum, model, balance = self.spectrum, self.model, self.balance
        rival = (
            spectrum.routes[2].cost(Machine(1)).sparse_seconds
            / sweep_cost(model.transitions, 1).sparse_seconds
        )
        sweeps = spectrum.sweeps(
            min(max(rival, 1000), MOST_PASSES), spectrum.options.log.counter("sweeps for η")
        )
        if spectrum.mixing.failure:
            raise AccuracyError(spectrum.mixing.failure)

        def excess(tilt: float, tolerance: float) -> tuple[float, float]:
            is_heavy = balance.margin < _HEAVY
            tolerance = 0.0 if is_heavy else tolerance
            found = sweeps.perron(
                model.outflow - tilt * model.rates, spectrum.vector, max(tolerance, 20 * EPS), 0.1
            )
            spectrum.vector = found.vector
            if not is_heavy:
                return math.log(found.estimate), found.spread + EPS
            flows = balance.pi * model.rates * found.vector  # π(T + θC)v = θπCv has ρ − 1's sign
            doubt = (found.spread + EPS) * spectrum.mixing.amplification
            return tilt * float(flows.sum() / np.abs(flows).sum()), tilt * doubt

        with own_threads():
            return self.search(excess)


class _ByPivots(_DecayRoute):
    name = "sparse pivots"

    def cost(self, machine: Machine) -> Cost:
        fill = self.spectrum.fill
        return Cost(
            sparse_seconds=35 * (3e-4 + fill.factor_seconds), sparse_bytes=30 * fill.entries
        )

    def run(self) -> Inexact:
        size = self.cost(Machine(1)).sparse_bytes
        self.spectrum.options.backend.caller.require(
            size, "A sparse factorization", "Use a larger machine."
        )
        return by_bisection(self.model)
