"""How large the sparse factors of a matrix will be, told before they are made."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._types import Sparse
from .sparse import SuperLU, assemble

_TRIAL_FLOPS = 2e8  # a factorization that is bounded by this is simply tried
_NARROW = 8  # a band this narrow is its own best ordering


class Fill(NamedTuple):
    """The entries of L and U together, and the flops that make them."""

    phases: int
    entries: float
    flops: float

    @property
    def is_dense(self) -> bool:
        """Whether substitution, at a twentieth of the speed, loses against a dense inverse."""
        return self.entries > self.phases**2 / 8

    @property
    def factor_seconds(self) -> float:
        return 1e-4 + 5e-8 * self.entries + self.flops / 5e9

    @property
    def solve_seconds(self) -> float:
        """For one of several right-hand sides."""
        return 1e-8 * self.phases + 1.2e-9 * self.entries


def estimate_fill(N: Sparse) -> Fill:
    """The fill of an LU factorization with N's pattern, in a minimum-degree ordering.

    The envelope after a bandwidth-reducing ordering bounds it. Its width w is also the size of a
    separator, and dissection by such separators leaves about w² log(n/w) entries and w³ flops.
    """
    n = N.shape[0]
    rows = np.repeat(np.arange(n, dtype=N.indices.dtype), np.diff(N.indptr))
    if (band := int(np.abs(rows - N.indices).max(initial=0))) <= _NARROW:
        return Fill(n, n * (2.0 * band + 1), 2.0 * n * band**2)
    pattern = sp.csr_array((np.ones(N.nnz, bool), N.indices, N.indptr), N.shape)
    pattern = sp.csr_array(pattern + pattern.T + sp.eye_array(n, dtype=bool))
    position = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = position - np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    entries, flops = n + 2.0 * widths.sum(), 2 * float(np.square(widths, dtype=float).sum())
    if flops <= _TRIAL_FLOPS:
        columns = np.diff(SuperLU(assemble(N, N.sum(axis=1) + 1)).factors.L.indptr)
        return Fill(n, 2.0 * columns.sum() - n, 2 * float(np.square(columns, dtype=float).sum()))
    cycles = (pattern.nnz - n) / 2 - n + 1  # cutting each of them once leaves a tree
    w = max(min(math.sqrt(flops / (2 * n)), cycles), 1)
    dissected = pattern.nnz + 4 * w**2 * math.log(n / w) ** 1.5
    return Fill(n, min(entries, dissected), min(flops, 20 * dissected + 12 * w**3))
