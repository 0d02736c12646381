"""Sparse "factorize, then solve", by SciPy's SuperLU or by PETSc."""

from __future__ import annotations

import contextlib
import threading
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .._types import Array, Sparse
from ..errors import AccuracyError
from .elimination import Elimination

TRUSTED = 1e-13  # the probability that a factorization may lose from a row


class Factorization(Protocol):
    """The factors of one matrix M. They stay in the process that made them."""

    def solve(self, B: Array, transpose: bool = False) -> Array:
        """M⁻¹B or M⁻ᵀB, for a vector or a matrix B."""


class LinearSolver(Protocol):
    """A picklable choice of how to factorize."""

    name: str

    def factorize(self, N: Sparse, slack: Array) -> Factorization:
        """Factorize the nonsingular M-matrix M with off-diagonal part −N and row sums `slack`.

        N is nonnegative with an empty diagonal. The slack is nonnegative, but for small shifts.
        """

    def describe(self) -> dict[str, Any]:
        """What really ran, for the record of a result."""


def assemble(N: Sparse, slack: Array) -> Sparse:
    """The matrix with off-diagonal part −N and row sums `slack`."""
    return sp.csr_array(sp.diags_array(N.sum(axis=1) + slack) - N)


class SuperLU:
    """SciPy's LU with diagonal pivots, which keeps the signs of an M-matrix's factors."""

    def __init__(self, M: Sparse) -> None:
        try:
            self.factors = splu(
                sp.csc_array(M),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise AccuracyError(f"The sparse factorization failed: {error}.") from None

    def solve(self, B: Array, transpose: bool = False) -> Array:
        return self.factors.solve(B, "T" if transpose else "N")


class SciPySolver:
    """SuperLU, replaced by GTH elimination for a matrix on which its pivots lose digits."""

    name = "scipy"

    def factorize(self, N: Sparse, slack: Array) -> Factorization:
        with contextlib.suppress(AccuracyError):
            factors = SuperLU(assemble(N, slack))
            # M·1 = slack, and a pivot's error shows in this one solve as a lost probability.
            if (slack < 0).any() or np.abs(factors.solve(slack) - 1).max() <= TRUSTED:
                return factors
        return Elimination(N, slack)

    def describe(self) -> dict[str, Any]:
        return {"name": self.name}


class Deferred:
    """A factorization that travels as its matrix, and is made once in each process that uses it."""

    def __init__(self, solver: LinearSolver, N: Sparse, slack: Array) -> None:
        self.recipe = solver, N, slack
        self._lock = threading.Lock()
        self._factors: Factorization | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, self.recipe

    def solve(self, B: Array, transpose: bool = False) -> Array:
        with self._lock:
            if self._factors is None:
                solver, N, slack = self.recipe
                self._factors = solver.factorize(N, slack)
        return self._factors.solve(B, transpose)


def fills_in(N: Sparse) -> bool:
    """Whether the factors of a matrix with N's pattern would be close to dense.

    The envelope after a bandwidth-reducing ordering bounds the fill, and costs no factorization.
    """
    n = N.shape[0]
    pattern = sp.csr_array(N + N.T + sp.eye_array(n))
    position = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first = np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return 2 * float((position - first).sum()) > n**2 / 8
