"""Perron vectors of a sparse M-matrix by Gauss–Seidel sweeps, with digits in the smallest entries.

A symmetric sweep on D − N is a nonnegative matrix G, with spectral radius 1 exactly when D − N is
singular. Sweeps do not mind stiffness, as each phase is divided by its own rate. Arnoldi's method
accelerates them, on unknowns that are rescaled by the latest iterate.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Sparse
from ..errors import AccuracyError
from ..tolerances import RAREST, TINY
from .compiled import kernel

_KRYLOV = 24


@kernel
def _sweep(
    indptr: Any, indices: Any, N: Any, diagonal: Any, source: Any, x: Any, earlier: Any, turn: Any
) -> None:
    """Forward and back. The way back reuses the sums over the earlier phases."""
    for i in range(x.size):
        e, last, low, high = indptr[i], indptr[i + 1], source[i], 0.0
        while e < last and indices[e] < i:
            low += N[e] * x[np.uint32(indices[e])]
            e += 1
        earlier[i], turn[i] = low, e
        for f in range(np.uint64(e), np.uint64(last)):
            high += N[f] * x[np.uint32(indices[f])]
        x[i] = (low + high) / diagonal[i]
    for i in range(x.size - 1, -1, -1):
        total = earlier[i]
        for f in range(np.uint64(turn[i]), np.uint64(indptr[i + 1])):
            total += N[f] * x[np.uint32(indices[f])]
        x[i] = total / diagonal[i]


class Perron(NamedTuple):
    """A positive vector x, with the least and the greatest of (Gx)ᵢ/xᵢ, which enclose ρ(G)."""

    vector: Array
    least: float
    greatest: float
    estimate: float

    @property
    def spread(self) -> float:
        return self.greatest - self.least


class GaussSeidel:
    """Sweeps on the matrices with off-diagonal part −N, up to a number of passes in all."""

    def __init__(self, N: Sparse, most_passes: float, report: Any = None) -> None:
        N.sort_indices()
        self.N, self.most_passes, self.passes, self.report = N, most_passes, 0, report
        self._nothing = np.zeros(N.shape[0])
        self._scratch = np.empty(N.shape[0]), np.empty(N.shape[0], N.indptr.dtype)

    def sweep(self, diagonal: Array, x: Array, source: Array | None = None) -> Array:
        """Gx, in place of x; or with a source b, a step towards (D − N)⁻¹b."""
        if self.passes >= self.most_passes:
            raise AccuracyError(f"Gauss–Seidel sweeps did not converge in {self.passes:,} passes.")
        self.passes += 1
        _sweep(
            self.N.indptr,
            self.N.indices,
            self.N.data,
            diagonal,
            self._nothing if source is None else source,
            x,
            *self._scratch,
        )
        return x

    def perron(self, diagonal: Array, x: Array, tolerance: float, share: float = 0.0) -> Perron:
        """Iterate until the bounds differ by the tolerance, or by that share of |ρ − 1|.

        If rounding keeps them further apart, the result is the best that it allows.
        """
        estimate, best = None, None
        while True:
            x = self.sweep(diagonal, x / x.max())
            x = np.maximum(x / x.max(), TINY)
            ratios = self.sweep(diagonal, x.copy()) / x
            if not np.isfinite(ratios).all():
                raise AccuracyError("Gauss–Seidel sweeps overflowed.")
            seen = ratios[x > RAREST]
            least, greatest = float(seen.min()), float(seen.max())
            found = Perron(
                x,
                least,
                greatest,
                min(max(float(np.median(seen)) if estimate is None else estimate, least), greatest),
            )
            if self.report:
                self.report(self.passes, found.spread)
            wanted = max(
                tolerance,
                share * max(least - 1, 1 - greatest, 0),
                share * 1e-3 * abs(found.estimate - 1),
            )
            if found.spread <= wanted:
                return found
            if best and best.spread < 1e-13 and found.spread > best.spread / 2:
                return min(best, found, key=lambda p: p.spread)
            best = found if best is None or found.spread < best.spread else best
            estimate, factors = self._arnoldi(
                diagonal, x, ratios, max(wanted / found.spread / 3, 1e-9), greatest
            )
            x = x * factors

    def _arnoldi(
        self, diagonal: Array, x: Array, ratios: Array, reduction: float, greatest: float
    ) -> tuple[float, Array]:
        """A Ritz pair of X⁻¹GX from the vector of ones, with its residual so much smaller."""
        n, seen = x.size, x > RAREST
        V, H = np.empty((_KRYLOV + 1, n)), np.zeros((_KRYLOV + 1, _KRYLOV))
        V[0] = seen / np.sqrt(seen.sum())
        for k in range(_KRYLOV):
            y = (self.sweep(diagonal, V[k] * x) / x if k else ratios * V[0].max()) * seen - V[k]
            for _ in range(2):
                before, overlap = np.linalg.norm(y), V[: k + 1] @ y
                y -= overlap @ V[: k + 1]
                H[: k + 1, k] += overlap
                H[k + 1, k] = np.linalg.norm(y)
                if H[k + 1, k] > 0.1 * before:
                    break
            values, vectors = np.linalg.eig(H[: k + 1, : k + 1])
            best = np.argmin(np.abs(values + 1 - min(greatest, values.real.max() + 1)))
            if not H[k + 1, k] * abs(vectors[k, best]) > reduction * H[1, 0]:
                break
            V[k + 1] = y / H[k + 1, k]
        weights = vectors[:, best] * np.conj(vectors[0, best])
        factors = np.abs(weights.real @ V[: k + 1])
        return float(values[best].real) + 1, np.maximum(factors / factors.max(), 1e-12)
