"""The doubling iteration: when to stop, and what to report on the way."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._types import Array, Matrix
from ..errors import AccuracyError
from ..linalg.backend import Backend
from ..linalg.dense import EPS
from .deflation import Pivoted, deflate
from .forecast import expected_steps, steps_left
from .problem import Problem, Returns
from .start import start
from .strip import Seam, Strip

SMALLEST_ENTRY = 1e-100  # entrywise accuracy is promised above this

# At zero drift a step gains one bit, and entrywise accuracy can ask for 385 of them.
MOST_STEPS = 500
_SETTLING = 0.01  # a crossing probability below which G and H change by about as little


def double(
    problem: Problem,
    alpha: float,
    beta: float,
    route: str,
    entrywise: bool = False,
    deflating: bool = False,
) -> Returns:
    """Ψ and Ψ̂ by doubling. Nothing is subtracted unless `deflating` or α, β exceed their bounds."""
    run = _Run(problem, alpha, beta, route, entrywise, deflating)
    G, H = run.iterate(run.first_strip, problem.backend)
    if run.flipped:
        G, H = H, G
    return Returns(G, H, run.steps, run.error, route)


class _Run:
    def __init__(
        self,
        problem: Problem,
        alpha: float,
        beta: float,
        route: str,
        entrywise: bool,
        deflating: bool,
    ) -> None:
        self.problem, self.alpha, self.beta = problem, alpha, beta
        self.route, self.entrywise, self.deflating = route, entrywise, deflating
        model, options = problem.model, problem.options
        # Upside down if need be, so that I − GH is the smaller of the two matrices to invert.
        self.flipped = model.rising.size > model.falling.size
        self.key = f"{model.with_buffer(None).fingerprint} {alpha:.10e} {beta:.10e}"
        self.expected = expected_steps(model, alpha, beta) if options.callback else None
        self.steps, self.error = 0, 1.0
        self.lifts: list[tuple[Array, Array]] = []  # from each deflated problem to the one before

    def first_strip(self) -> Strip:
        """The strip of the latest checkpoint, or else Q⁻¹R."""
        model, options = self.problem.model, self.problem.options
        saved = options.checkpoints and options.checkpoints.restore(self.key, options.backend)
        if saved:
            self.steps, strip = saved
            return strip
        strip = start(model, self.alpha, self.beta, options.backend, options.linear_solver)
        return strip.mirrored() if self.flipped else strip

    def iterate(self, first: Callable[[], Strip], backend: Backend) -> tuple[Matrix, Matrix]:
        """Double a strip to the end. It is made here, so that no caller keeps it in memory."""
        strip, checkpoints = first(), self.problem.options.checkpoints
        while self.steps < MOST_STEPS:
            seam = Seam(strip, strip, backend)
            last = self._record(seam)
            if not last and self.deflating and (small := deflate(seam)):
                self.lifts.append((small.E1, small.F1))
                return small.lift(*self.iterate(small.strip, Pivoted()))
            del strip
            strip = seam.stacked(returns_only=last, keep=False)
            if last:
                return strip.G, strip.H
            if checkpoints and not self.lifts:
                strip = checkpoints.offer(self.key, self.steps, strip, backend)
        raise AccuracyError(
            f"Doubling did not converge in {self.steps} steps: {self.error:.1e} of the probability "
            "is unaccounted for. Use larger alpha and beta, or bring the model's rates closer."
        )

    def _record(self, seam: Seam) -> bool:
        """Report the step that this seam begins, and tell whether it is the last."""
        up, down = _largest(seam.up), _largest(seam.down)
        # An excursion that G misses must cross the whole strip, and then cross it back. For a
        # recurrent queue the way back is certain, and the error is exactly E·1. So this one rule
        # serves the three recurrence classes.
        back = seam.further() if min(up, down) < _SETTLING else (np.ones(1), np.ones(1))
        across = seam.across
        for lift in reversed(self.lifts):
            across = [factor @ sums for factor, sums in zip(lift, across, strict=True)]
        errors = [_largest(across[k]) * min(1, 2 * _largest(back[1 - k])) for k in (0, 1)]
        if not math.isfinite(up + down + sum(errors)):
            raise AccuracyError(
                f"Doubling overflowed at step {self.steps + 1}. The model's rates span more than "
                "double precision can hold: remove the most extreme transitions."
            )
        self.steps, self.error = self.steps + 1, errors[self.flipped]
        tolerance = EPS / 2
        if self.entrywise and max(errors) <= tolerance:
            entries = (-seam.backend.largest(np.negative, X) for X in (seam.lower.G, seam.lower.H))
            tolerance *= max(min(entries), SMALLEST_ENTRY)
        last = max(errors) <= tolerance
        left = 0 if last else steps_left(min(up, down), tolerance)
        if left is not None:
            self.expected = self.steps + left
        elif self.expected is not None:
            self.expected = max(self.expected, self.steps + 4)
        height = 2.0**self.steps * (self.alpha + self.beta)
        self.problem.report(self.route, self.steps, min(self.error, 1.0), height, self.expected)
        return last


def _largest(vector: Array) -> float:
    return float(np.abs(vector).max())
