"""What the Galerkin route will cost, by either inner solver. Nothing here loads Numba."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ...linalg.threads import blas_threads
from ..choice import Cost

if TYPE_CHECKING:
    from ..problem import Problem

ROUTE = "galerkin"
MOST_EXPONENTS = 192

_PROBED_PHASES = 5000  # from here on, the speed of sweeps is measured and not guessed
_GMRES_STEPS = 14


class Forecast:
    """For one solve to that tolerance, with a basis for one wall or for two."""

    def __init__(self, problem: Problem, tolerance: float, walls: int) -> None:
        self.problem, self.digits, self.threads = problem, -math.log10(tolerance), blas_threads()
        self.phases, self.transitions = problem.model.phases, problem.model.transitions.nnz
        self.size = 40 * walls

    @property
    def pass_seconds(self) -> float:
        work = self.size * (2.2e-8 * self.phases + 1e-9 * self.transitions)
        return 3e-4 + work / min(self.threads, 1 + self.phases / 20_000)

    def by_sweeps(self) -> Cost:
        fill, passes_per_digit = self.problem.fill, 1 + self.problem.fill.depth / 8
        guess = self.digits * passes_per_digit * self.pass_seconds
        if self.phases >= _PROBED_PHASES and guess < 10 * self.by_factors().sparse_seconds:
            passes_per_digit = min(passes_per_digit, self.problem.structure.mixing.passes_per_digit)
        passes = min(passes_per_digit * (self.digits + 5), 1e9)
        return self._cost(round(passes), passes * self.pass_seconds, 40.0 * self.size * fill.phases)

    def by_factors(self) -> Cost:
        fill, shifts = self.problem.fill, self.size / 2
        seconds = (
            2
            * shifts
            * (3 * fill.factor_seconds + 3e-4 + _GMRES_STEPS * (6 * fill.solve_seconds + 3e-5))
        )
        memory = 24 * shifts * fill.entries + 100 * self.size * self.phases
        return self._cost(2 * _GMRES_STEPS, seconds / min(self.threads, shifts) ** 0.8, memory)

    def best(self) -> Cost:
        return min(self.by_sweeps(), self.by_factors(), key=lambda cost: cost.sparse_seconds)

    def _cost(self, steps: int, seconds: float, memory: float) -> Cost:
        setup = 0.15 + 1e-6 * self.phases + 5e-8 * self.transitions
        memory += 16 * self.transitions + 300 * self.phases
        return Cost(
            steps,
            sparse_seconds=setup + seconds,
            sparse_bytes=memory,
            checkpoint=8.0 * self.size * self.phases,
        )
