"""A queue that begins at a given level, and what a route to its later law delivers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from .._types import Array, Mask, Sparse
from ..inexact import Inexact
from ..model import FluidModel
from .laplace.inversion import Tolerance

_DENSE = 400  # phases that share their rate with a neighbour


@dataclass(frozen=True)
class Start:
    """A model, the buffer size or infinity, the first level, and the law of the first phase."""

    model: FluidModel
    top: float
    level: float
    law: Array

    def is_above(self, x: Array) -> Mask:
        """The buffer size stands for a level just below it."""
        return (x < self.level) | ((x == self.level) & (x == self.top))

    def towards(self, target: float) -> Start:
        """The same queue, with its levels counted from the target towards the start."""
        if target <= self.level:
            return Start(self.model, self.top - target, self.level - target, self.law)
        mirrored = FluidModel._derived(self.model.transitions, -self.model.rates)
        return Start(mirrored, target, target - self.level, self.law)

    def unchanged(self, times: Array) -> Array:
        """By phase, the probability of having kept one rate. Equal rates have equal times."""
        found, outflow = self.law * np.exp(-self.model.outflow * times), self.model.outflow
        N = self._at_one_rate
        joined = np.flatnonzero(np.diff(N.indptr) + np.bincount(N.indices, minlength=found.size))
        if self.law[joined].any():
            T = sp.diags_array(times[joined]) @ (
                N[joined][:, joined] - sp.diags_array(outflow[joined])
            )
            first = self.law[joined]
            found[joined] = (
                first @ expm(T.toarray()) if joined.size <= _DENSE else expm_multiply(T.T, first)
            )
        return np.maximum(found, 0)

    def atoms(self, t: float) -> dict[float, float]:
        """The levels between the walls that have a probability of their own at time t."""
        levels, masses = (
            self.level + self.model.rates * t,
            self.unchanged(np.full(self.law.size, t)),
        )
        is_inside = (levels > 0) & (levels < self.top) & (masses > 0)
        places, index = np.unique(levels[is_inside], return_inverse=True)
        return dict(
            zip(places.tolist(), np.bincount(index, masses[is_inside]).tolist(), strict=True)
        )

    def range(self, times: Array) -> tuple[Array, Array]:
        """The lowest and the highest level that can have been reached, were there no walls."""
        rates = self.model.rates
        return self.level + min(rates.min(), 0) * times, self.level + max(rates.max(), 0) * times

    @cached_property
    def _at_one_rate(self) -> Sparse:
        N, rates = self.model.transitions.tocoo(), self.model.rates
        same = rates[N.row] == rates[N.col]
        return sp.csr_array((N.data[same], (N.row[same], N.col[same])), N.shape)


class Course(Protocol):
    """The law at some positive times, which are the first axis of every result.

    Each method works until its `tolerance` is met where it is `wanted`, or no more can be done.
    """

    route: str

    def beyond(self, levels: Array, wanted: Mask, tolerance: Tolerance) -> Inexact:
        """P(level ≤ x) where the start `is_above` x, and otherwise P(level > x)."""

    def moment(self, order: int, tolerance: Tolerance) -> Inexact:
        """E[level^order]."""

    def passage(self, start: Start, wanted: Mask, tolerance: Tolerance) -> Inexact:
        """The probability that the level has reached zero from that start, or from just above."""
