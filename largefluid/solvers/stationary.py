"""The routes to π, the stationary law of an irreducible chain. Each gives rare phases digits."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._types import Array, Sparse
from ..errors import AccuracyError
from ..linalg.backend import row_sums, spans
from ..linalg.elimination import stationary_vector
from ..linalg.fill import Fill, estimate_fill
from ..linalg.machine import Machine
from ..linalg.reversible import detailed_balance
from ..linalg.scaled import Scaled
from ..linalg.threads import own_threads
from ..tolerances import AFFORDABLE_PHASES, EPS, PSI_TOLERANCE, RAREST, TRUSTED
from .choice import Choice, Cost, Route
from .options import Options

MOST_PASSES = 20_000

_SMALL = 1000  # phases up to which elimination is quick, whatever it fills in
_NUDGE = 1e-4  # of each entry, from which sweeps must find their way back


class Stationary(NamedTuple):
    """π with its relative error in roundings. It ends at `RAREST`, unless it is reversible."""

    law: Scaled
    roundings: float
    is_reversible: bool


def stationary_law(N: Sparse, options: Options) -> Stationary:
    if (law := detailed_balance(N)) is not None:
        return Stationary(law, 1.0, True)
    if N.shape[0] <= _SMALL:
        pi, error = stationary_vector(N, options.backend), EPS
    else:
        elimination = _ByElimination(N, options)
        pi, error = Choice("π", options, [_BySweeps(elimination), elimination]).answer(
            lambda found: found
        )
    return Stationary(Scaled.of(np.where(pi > RAREST, pi, 0)), max(error / EPS, 1.0), False)


def time_reversed(N: Sparse, pi: Scaled) -> Sparse:
    """The transitions πⱼNⱼᵢ/πᵢ."""
    back = sp.csr_array(N.T)
    for rows in spans(N.shape[0], 100_000):
        entries = slice(back.indptr[rows.start], back.indptr[rows.stop])
        counts = np.diff(back.indptr[rows.start : rows.stop + 1])
        mantissa, power = pi.take(np.repeat(np.arange(rows.start, rows.stop), counts))
        back.data[entries] *= pi.take(back.indices[entries]).values(power) / mantissa
    return back


def sweep_cost(N: Sparse, passes: float) -> Cost:
    """Of so many Gauss–Seidel passes on one vector, with Arnoldi's method around them."""
    n = N.shape[0]
    return Cost(sparse_seconds=passes * (1e-4 + 4e-8 * n + 2e-9 * N.nnz), sparse_bytes=250.0 * n)


class _ByElimination(Route[tuple[Array, float]]):
    name, accuracy = "elimination", 0.0

    def __init__(self, N: Sparse, options: Options) -> None:
        self.N, self.options, self.phases = N, options, N.shape[0]

    @cached_property
    def fill(self) -> Fill:
        return estimate_fill(self.N)

    def cost(self, machine: Machine) -> Cost:
        core = min(2 * self.fill.entries**0.5, 0.6 * self.phases)  # the phases that are left dense
        return Cost(
            0, machine.inverse(core), 24 * core**2, 2e-6 * self.N.nnz + 3e-8 * self.fill.entries
        )

    def run(self) -> tuple[Array, float]:
        backend = self.options.backend
        backend.require(
            self.cost(backend.machine).blocks, f"The stationary law of {self.phases:,} phases"
        )
        return stationary_vector(self.N, backend), EPS


class _BySweeps(Route[tuple[Array, float]]):
    name, accuracy = "sweeps", 0.0

    def __init__(self, rival: _ByElimination) -> None:
        self.rival, self.N, self.options, self.phases = rival, rival.N, rival.options, rival.phases

    def objection(self) -> str | None:
        return self.options.normwise_objection if self.phases <= AFFORDABLE_PHASES else None

    def cost(self, machine: Machine) -> Cost:
        loading = Cost(sparse_seconds=self.options.loading_seconds)
        return loading.then(sweep_cost(self.N, 30 + 2 * self.rival.fill.depth))

    def run(self) -> tuple[Array, float]:
        from ..linalg.gauss_seidel import GaussSeidel

        machine, log, outflow = self.options.backend.machine, self.options.log, row_sums(self.N)
        budget = (
            2 * self.rival.cost(machine).seconds(machine) / sweep_cost(self.N, 1).sparse_seconds
        )
        sweeps = GaussSeidel(
            sp.csr_array(self.N.T), min(max(budget, 500), MOST_PASSES), log.counter("sweeps for π")
        )
        with own_threads():
            first = sweeps.perron(outflow, 1 / outflow, 20 * EPS).vector
            # A residual does not show how groups that hardly meet are weighed. A second start does.
            nudged = first * (1 + _NUDGE * np.random.default_rng(0).random(self.phases))
            second = sweeps.perron(outflow, nudged, 20 * EPS).vector
        first, second = first / first.sum(), second / second.sum()
        error = float(np.max(np.abs(first / second - 1), where=second > RAREST, initial=EPS))
        if not error <= (TRUSTED if self.phases <= AFFORDABLE_PHASES else PSI_TOLERANCE):
            raise AccuracyError(
                f"Sweeps for the stationary law from two starts differ by {error:.0e}."
            )
        return second, error
