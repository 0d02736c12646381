"""Sparse "factorize, then solve", by SciPy's SuperLU or by PETSc."""

from __future__ import annotations

from typing import Any, Protocol

import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._types import Array, Sparse
from ..errors import AccuracyError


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
