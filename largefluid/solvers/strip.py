"""The doubling step, as the stacking of two strips of levels.

A strip is a band of levels, seen from outside. Fluid that enters at the bottom, rising, leaves at
the top with the probabilities E and comes back with G. Fluid that enters at the top, falling,
leaves at the bottom with F and comes back with H. So [E G; H F] is stochastic, and a strip stacked
on itself is the paper's step (section 2).
"""

from __future__ import annotations

from typing import NamedTuple

from .._types import Array, Matrix
from ..linalg.backend import Backend, row_sums
from ..linalg.dense import multiply_add


class Strip(NamedTuple):
    E: Matrix
    G: Matrix
    H: Matrix
    F: Matrix

    def mirrored(self) -> Strip:
        """The same strip, upside down."""
        return Strip(self.F, self.H, self.G, self.E)


class Seam:
    """The level where two strips meet, which a path may cross any number of times.

    Attributes:
        visits: (I − GH)⁻¹, the expected numbers of upward crossings.
        up: For a path that rises from the seam, the probability of leaving at the very top.
        down: For a path that falls from the seam, the probability of leaving at the very bottom.
        across: The row sums of the stack's E and F, known before E and F are.
    """

    def __init__(self, lower: Strip, upper: Strip, backend: Backend) -> None:
        self.lower, self.upper, self.backend = lower, upper, backend
        G, H = upper.G, lower.H
        loop = G @ H
        rises, falls = row_sums(upper.E), row_sums(lower.F)
        turns_and_falls = G @ falls
        self.visits = backend.inverse(loop, rises + turns_and_falls)
        self.up: Array = self.visits @ rises
        self.down: Array = falls + H @ (self.visits @ turns_and_falls)
        self.across: tuple[Array, Array] = lower.E @ self.up, upper.F @ self.down

    def stacked(self, returns_only: bool = False) -> Strip:
        """The two strips as one. With `returns_only`, E and F are left out."""
        lower, upper, backend = self.lower, self.upper, self.backend
        X = self.visits @ upper.E
        Y = self.visits @ (upper.G @ lower.F)
        E = None if returns_only else lower.E @ X
        G = multiply_add(lower.E, Y, lower.G)
        E, G = normalized(E, G, self.across[0], backend)
        X = lower.H @ X
        Y = None if returns_only else multiply_add(lower.H, Y, lower.F)
        F = None if returns_only else upper.F @ Y
        del Y
        H = multiply_add(upper.F, X, upper.H)
        F, H = normalized(F, H, self.across[1], backend)
        return Strip(E, G, H, F)


def normalized(
    through: Matrix | None, back: Matrix, through_sums: Array, backend: Backend
) -> tuple[Matrix, Matrix]:
    """Rescale [through back] to unit row sums. Left alone, their error doubles with each step."""
    scale = 1 / (through_sums + row_sums(back))
    if through is not None:
        through = backend.rescale(through, scale)
    return through, backend.rescale(back, scale)


def stack(lower: Strip, upper: Strip, backend: Backend) -> Strip:
    """One strip on top of another, with the one inverse taken on the smaller side."""
    rising, falling = lower.G.shape
    if rising > falling:
        return Seam(upper.mirrored(), lower.mirrored(), backend).stacked().mirrored()
    return Seam(lower, upper, backend).stacked()


def doubled(strip: Strip, backend: Backend) -> Strip:
    """One doubling step."""
    return stack(strip, strip, backend)
