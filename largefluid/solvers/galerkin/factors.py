"""Solving the Galerkin system by sparse factors, for chains with small separators, stiff or not.

Each pair of coefficients is a complex number on which S is iσ. Given the values y at the two ends,
the pairs therefore part into m/2 independent systems with the matrices iσC + Q − N. What remains
is a small equation for y, on which GMRES takes a dozen steps whatever the load or the stiffness.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres

from ..._types import Array
from ...errors import AccuracyError
from ...linalg.compiled import in_threads
from ...linalg.sparse import LinearSolver
from .basis import Basis
from .system import Correction, Progress, System

_MOST_STEPS = 80
_TOLERANCE = (
    1e-10  # far below the target, as the equation for y is ill conditioned in heavy traffic
)
_GAIN = 1e-7  # of one round, allowing for that and for the rounding in the factors


def through_ends(
    basis: Basis,
    speeds: Array,
    shifted: Callable[[Any], Any],
    R: Array,
    find_ends: Callable[[Array], Array],
) -> Array:
    """M⁻¹R. `shifted` solves the independent systems, a column each, and `find_ends` that for y."""
    free = shifted(np.ascontiguousarray(R).view(complex)).view(float)
    y = find_ends(free @ basis.ends.T)
    return free - shifted((speeds[:, None] / 2 * y @ basis.ends).view(complex)).view(float)


class Factors:
    """The m/2 complex factorizations for one basis, shared out among the threads."""

    dtype, amplification, steps_per_report = np.float64, 1.0, 1

    def __init__(self, system: System, basis: Basis, solver: LinearSolver) -> None:
        self.system, self.basis = system, basis
        self.shares = np.array_split(np.arange(basis.sigma.size), system.threads)
        self.diagonals = system.q[:, None] + 1j * np.outer(system.c, basis.sigma)

        def factorize(share: Any) -> list[Any]:
            scaled = (sp.diags_array(1 / self.diagonals[:, j]) @ system.N for j in share)
            return [solver.factorize_complex(sp.csr_array(N)) for N in scaled]

        self.factors = [lu for share in in_threads(factorize, self.shares) for lu in share]

    def correction(self, R: Any, target: float, progress: Progress) -> Correction:
        speeds = np.abs(self.system.c)
        root, shape = np.sqrt(speeds)[:, None], (len(R), len(self.basis.ends))

        def operator(flat: Array) -> Array:
            outflow = root / 2 * flat.reshape(shape) @ self.basis.ends
            return (
                flat
                + (
                    root * self._shifted(outflow.view(complex)).view(float) @ self.basis.ends.T
                ).ravel()
            )

        def find_ends(free: Array) -> Array:
            A, b = LinearOperator((free.size,) * 2, operator, dtype=float), (root * free).ravel()
            y, failed = gmres(
                A,
                b,
                rtol=_TOLERANCE,
                restart=_MOST_STEPS,
                maxiter=2,
                callback=progress,
                callback_type="pr_norm",
            )
            if failed and not np.linalg.norm(A @ y - b) <= _GAIN * np.linalg.norm(b):
                raise AccuracyError("GMRES did not converge on the flows across the walls.")
            return y.reshape(shape) / np.where(root, root, 1)

        change = through_ends(self.basis, speeds, self._shifted, R, find_ends)
        size = float(np.linalg.norm(change))
        return Correction(change, size, size * _GAIN)

    def _shifted(self, R: Any) -> Any:
        X = R / self.diagonals

        def solve(share: Any) -> None:
            for j in share:
                X[:, j] = self.factors[j].solve(X[:, j])

        in_threads(solve, self.shares)
        return X
