"""The doubling step, as the stacking of two strips of levels.

A strip is a band of levels, seen from outside. Fluid that enters at the bottom, rising, leaves at
the top with the probabilities E and comes back with G. Fluid that enters at the top, falling,
leaves at the bottom with F and comes back with H. So [E G; H F] is stochastic, and a strip stacked
on itself is the paper's step (section 2).
"""

from __future__ import annotations

from typing import NamedTuple

from .._types import Array, Matrix
from ..linalg.backend import Backend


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
        rises, falls = backend.sums(upper.E), backend.sums(lower.F)
        self.visits = backend.factorize(upper.G @ lower.H, rises + upper.G @ falls)
        up, down = self._eventually(rises, falls)
        self._through = lower.E @ up, upper.F @ down
        self.up, self.down, *self.across = backend.vectors(up, down, *self._through)

    def _eventually(self, rises: Matrix, falls: Matrix) -> tuple[Matrix, Matrix]:
        """From the probabilities of leaving at the first try to those of leaving in the end."""
        return self.visits @ rises, falls + self.lower.H @ (self.visits @ (self.upper.G @ falls))

    def further(self) -> list[Array]:
        """`up` and `down` of the next seam, as far as G and H have settled."""
        return self.backend.vectors(*self._eventually(*self._through))

    def stacked(self, returns_only: bool = False, keep: bool = True) -> Strip:
        """The two strips as one. With X = (I − GH)⁻¹E and Y = (I − GH)⁻¹GF, the step is

            E′ = EX        G′ = G + EY        H′ = H + FHX        F′ = F(F + HY)

        With `returns_only`, E′ and F′ are left out. Unless it is to `keep` the old blocks, the seam
        lets go of each after its last use, which is why names are reused below.
        """
        (E, G, H, F), backend = self.lower, self.backend
        Y = self.visits @ (self.upper.G @ F)
        X = self.visits @ self.upper.E
        H_upper, F_upper = self.upper.H, self.upper.F
        if not keep:
            del self.lower, self.upper, self.visits
        G = backend.multiply_add(E, Y, G)
        E = None if returns_only else E @ X
        X = H @ X
        Y = None if returns_only else backend.multiply_add(H, Y, F)
        H = backend.multiply_add(F_upper, X, H_upper)
        del X, H_upper
        F = None if returns_only else F_upper @ Y
        E, G = normalized(E, G, self._through[0], backend)
        F, H = normalized(F, H, self._through[1], backend)
        return Strip(E, G, H, F)


def normalized(
    through: Matrix | None, back: Matrix, through_sums: Matrix, backend: Backend
) -> tuple[Matrix, Matrix]:
    """Rescale [through back] to unit row sums. Left alone, their error doubles with each step."""
    total = through_sums + backend.sums(back)
    if through is not None:
        through = backend.divide_rows(through, total)
    return through, backend.divide_rows(back, total)
