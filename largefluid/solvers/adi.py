"""Low-rank ADI for the Riccati equation of a model with a thin boundary.

When few transitions change the sign of the rate, B and C have low rank, and so has the residual
LR of every iterate X. A step with shift s solves (sI − A − XC)V = L and W(sI − D − CX) = R, both
sparse plus low rank, and adds VYW to X. Only XC and CX are kept, so X need never be stored.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from .._types import Array, Sparse
from ..errors import AccuracyError
from ..linalg.backend import InProcess, row_sums
from ..linalg.dense import EPS
from ..linalg.elimination import without_diagonal
from ..linalg.sparse import LinearSolver, fills_in
from .problem import Problem

ROUTE = "low-rank ADI"

_SETTLED = 4e-15
_SHIFT_RATIO = math.e
_MOST_SHIFTS = 40


def boundary_rank(block: Sparse) -> int:
    """The number of rows or of columns that hold entries, whichever is less."""
    return min(np.flatnonzero(np.diff(block.indptr)).size, np.unique(block.indices).size)


def thin_rank(problem: Problem) -> float:
    """The rank of the boundary. Infinite if the model is not of the kind that ADI can take."""
    T, model = problem.censored, problem.model
    if fills_in(model.transitions) or T.sparse is None or problem.balance.recurrence == "null":
        return math.inf
    ranks = [boundary_rank(T.sparse[i, j]) for i, j in (T.sides, T.sides[::-1])]
    return max(ranks) if min(ranks) > 0 and 8 * max(ranks) <= model.phases else math.inf


def step_seconds(problem: Problem) -> float:
    """A rough time for one step."""
    model, rank = problem.model, thin_rank(problem)
    return 1.5e-4 + model.phases * rank * (7e-8 + 4e-10 * rank)


def _split(block: Sparse) -> tuple[Sparse, Sparse]:
    """block = leftᵀ · right, with `boundary_rank` rows in each."""
    rows, columns = np.flatnonzero(np.diff(block.indptr)), np.unique(block.indices)
    if rows.size > columns.size:
        return _split(sp.csr_array(block.T))[::-1]
    return sp.eye_array(block.shape[0], format="csr")[rows], block[rows]


class Resolvent:
    """(sI − M − PZ)⁻¹ for a sparse M and a border Z of few rows, by Woodbury's formula.

    M is given by its off-diagonal rates and by its rate of crossing the boundary, −M·1.
    """

    def __init__(self, side: Side, shift: float) -> None:
        self.side = side
        self.factors = side.solver.factorize(side.rates, shift + side.crossing)
        self.border = self.factors.solve(side.border.T.toarray(), not side.transposed).T

    def solve(self, B: Array) -> Array:
        P = self.side.coupling
        inner = np.linalg.solve(np.eye(P.shape[1]) - self.border @ P, self.border @ B)
        return self.factors.solve(B + P @ inner, self.side.transposed)

    def solve_left(self, b: Array) -> Array:
        """The row vector b times the resolvent."""
        P = self.side.coupling
        y = self.factors.solve(b, not self.side.transposed)
        return y + np.linalg.solve(np.eye(P.shape[1]) - (self.border @ P).T, y @ P) @ self.border


class Side:
    """K = A + XC on the rising phases, or the transpose of U = D + CX on the falling ones."""

    def __init__(
        self,
        block: Sparse,
        across: Sparse,
        residual: Sparse,
        border: Sparse,
        transposed: bool,
        solver: LinearSolver,
    ) -> None:
        self.rates, self.crossing = without_diagonal(block), row_sums(across)
        self.border, self.transposed, self.solver = border, transposed, solver
        self.outflow = row_sums(self.rates) + self.crossing
        self.residual: Array = residual.T.toarray()
        self.coupling: Array = np.zeros(border.shape[::-1])
        self.resolvents: dict[float, Resolvent] = {}

    def solve(self, shift: float) -> Array:
        if shift not in self.resolvents:
            self.resolvents[shift] = Resolvent(self, shift)
        return self.resolvents[shift].solve(self.residual)


class ADI:
    """The iteration's state. Each `cycle` runs once through shifts that span the spectrum.

    Attributes:
        returned: X·1.
        change: How much each row of X may have moved in the latest cycle.
        doubt: With `watch_entries`, each entry of XC's latest change plus its rounding error.
    """

    def __init__(self, problem: Problem, quiet: bool = False, watch_entries: bool = False) -> None:
        (A, B), (C, D) = problem.censored.blocks(InProcess())
        (L, R), (C1, C2) = _split(B), _split(C)
        solver = problem.options.linear_solver
        self.rising = Side(A, B, L, C2, False, solver)
        self.falling = Side(D, C, R, C1, True, solver)
        self.problem, self.quiet, self.watch_entries = problem, quiet, watch_entries
        self.shifts = [float(max(self.rising.outflow.max(), self.falling.outflow.max()))]
        self.returned = np.zeros(A.shape[0])
        self.change = np.ones(A.shape[0])
        self.steps = 0
        self.doubt = self._rounding = np.zeros_like(self.rising.coupling)

    def cycle(self) -> Iterator[tuple[Array, Array]]:
        """Take the steps, and yield the two thin factors that each adds to X."""
        up, down = self.rising, self.falling
        change, before = np.zeros_like(self.change), up.coupling.copy()
        for shift in self.shifts:
            V, W = up.solve(shift), down.solve(shift)
            if shift == self.shifts[-1]:
                self._extend(shift, V, W)
            CV, WC = up.border @ V, down.border @ W
            Y = 2 * shift * np.linalg.inv(np.eye(V.shape[1]) - WC.T @ CV)
            VY, WY = V @ Y, W @ Y.T
            up.residual -= VY
            down.residual -= WY
            up.coupling += VY @ WC.T
            down.coupling += WY @ CV.T
            self.returned += VY @ W.sum(axis=0)
            change += np.abs(VY) @ np.abs(W).sum(axis=0)
            if self.watch_entries:
                self._rounding += EPS * np.abs(VY) @ np.abs(WC.T)
            self.steps += 1
            yield VY, W.T
        if not np.isfinite(change).all():
            raise AccuracyError("The low-rank iteration diverged.")
        self.change, self.doubt = change, np.abs(up.coupling - before) + self._rounding

    def converge(
        self, size: Callable[[Array], float], most_steps: float
    ) -> Iterator[tuple[Array, Array]]:
        """Cycle until the next cycle would change nothing, by the given measure of a row vector."""
        previous = 1.0
        while self.steps < most_steps:
            yield from self.cycle()
            change, missing = size(self.change), size(np.abs(1 - self.returned))
            remaining = change * min(1, change / previous)
            recurrent = self.problem.balance.recurrence == "positive"
            unaccounted = min(missing if recurrent else remaining, 1.0)
            if not self.quiet:
                self.problem.report(ROUTE, self.steps, unaccounted, math.nan, None)
            if remaining <= _SETTLED:
                return
            previous = change
        raise AccuracyError(f"The low-rank iteration did not converge in {self.steps} steps.")

    def _extend(self, shift: float, V: Array, W: Array) -> None:
        """Add a smaller shift, unless this one already lies below the spectrum of K or of U."""
        damping = min(
            shift * np.abs(V).sum() / (np.abs(self.rising.residual).sum() or 1),
            shift * np.abs(W).sum() / (np.abs(self.falling.residual).sum() or 1),
        )
        if damping > 0.6 and len(self.shifts) < _MOST_SHIFTS:
            self.shifts.append(shift / _SHIFT_RATIO)
