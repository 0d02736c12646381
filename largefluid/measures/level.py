"""The stationary distribution of the level, as users see it, whichever route computed it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt

from .._types import Array
from ..errors import AccuracyError, InputError

Table = Callable[[Array, bool], Array]

_CHUNK = 4_000_000  # entries of a levels-by-phases table that are held at once


class Level(ABC):
    """The stationary level, with the method names of ``scipy.stats``.

    With ``per_phase=True`` a method gains a last axis over the phases, in the model's order, and
    gives joint quantities such as P(level > x, phase = i), which sum to the total.

    Attributes:
        route: Which algorithm produced the law.
        iterations, residual: That algorithm's steps, and its residual.
        buffer: The largest level, or None.
        phase_probabilities: The stationary law of the phase.
    """

    route: str
    iterations = 0
    residual = 0.0
    buffer: float | None = None
    phase_probabilities: Array

    # A route supplies these five. A table has a row per level, for 0 ≤ x < buffer, and a column
    # per phase. Unless `per_phase`, its columns may come summed into one.

    @abstractmethod
    def _tail(self, x: Array, per_phase: bool) -> Array:
        """P(level > x, phase)."""

    @abstractmethod
    def _head(self, x: Array, per_phase: bool) -> Array:
        """P(level ≤ x, phase)."""

    @abstractmethod
    def _density(self, x: Array, per_phase: bool) -> Array:
        """The derivative of `_head` from the right."""

    @abstractmethod
    def _moment(self, order: int, per_phase: bool) -> Array:
        """E[level^order; phase], for order ≥ 1."""

    @property
    @abstractmethod
    def decay_rate(self) -> float:
        """The η in sf(x) ~ e^(−ηx) for an unlimited buffer. Infinite if it is always empty."""

    def _full(self) -> Array:
        """P(level = buffer, phase)."""
        return np.zeros_like(self.phase_probabilities)

    def _variance_from_top(self) -> float:
        """The variance of a level that keeps far from zero, so that its raw moments cancel."""
        raise AccuracyError(
            "The variance is too small beside the mean's square to be told from rounding. "
            "Read the spread from isf instead."
        )

    def sf(self, x: npt.ArrayLike, *, per_phase: bool = False) -> Any:
        """P(level > x), accurate in relative terms."""
        return self._evaluate(self._tail, x, per_phase, below=1, above=0)

    def cdf(self, x: npt.ArrayLike, *, per_phase: bool = False) -> Any:
        """P(level ≤ x)."""
        return self._evaluate(self._head, x, per_phase, below=0, above=1)

    def pdf(self, x: npt.ArrayLike, *, per_phase: bool = False) -> Any:
        """The density between the atoms, continuous from the right."""
        return self._evaluate(self._density, x, per_phase, below=0, above=0)

    def moment(self, order: int, *, per_phase: bool = False) -> Any:
        """E[level^order]."""
        if not isinstance(order, int | np.integer) or not 0 <= order <= 100:
            raise InputError(f"A moment's order is a whole number from 0 to 100, not {order!r}.")
        pi = self.phase_probabilities
        values = _checked(self._moment(int(order), per_phase) if order else pi)
        return values if per_phase else float(values.sum())

    def mean(self, *, per_phase: bool = False) -> Any:
        """E[level]."""
        return self.moment(1, per_phase=per_phase)

    def var(self) -> float:
        """The variance of the level."""
        mean = self.mean()
        return mean and (variance(mean, self.moment(2)) or self._variance_from_top())

    def std(self) -> float:
        """The standard deviation of the level."""
        return math.sqrt(self.var())

    def isf(self, p: npt.ArrayLike) -> Any:
        """The smallest x with P(level > x) ≤ p."""
        return self._invert(p, lambda q: self._quantile(q, 1 - q))

    def ppf(self, p: npt.ArrayLike) -> Any:
        """The smallest x ≥ 0 with P(level ≤ x) ≥ p."""
        return self._invert(p, lambda q: self._quantile(1 - q, q))

    @property
    def p_empty(self) -> float:
        """P(level = 0). Per phase, it is ``cdf(0, per_phase=True)``."""
        return self.cdf(0.0)

    @property
    def p_full(self) -> float:
        """P(level = buffer)."""
        return float(_checked(self._full()).sum())

    @property
    def loss_rate(self) -> float:
        """Fluid lost to a full buffer per unit of time."""
        return 0.0

    def __repr__(self) -> str:
        return f"<Level of {self.phase_probabilities.size} phases, by {self.route}>"

    def _evaluate(self, table: Table, x: Any, per_phase: bool, below: int, above: int) -> Any:
        levels = numbers(x, "A level")
        flat, pi = levels.ravel(), self.phase_probabilities
        values = np.multiply.outer(np.where(flat < 0, below, above), pi if per_phase else 1.0)
        inside = np.flatnonzero((flat >= 0) & (flat < (self.buffer or math.inf)))
        size = max(1, _CHUNK // pi.size)
        for start in range(0, inside.size, size):
            part = inside[start : start + size]
            rows = _checked(table(flat[part], per_phase))
            values[part] = rows if per_phase else rows.sum(axis=1)
        if below or above:
            values = np.minimum(values, 1.0)
        values = values.reshape(levels.shape + values.shape[1:])
        return values if values.ndim else float(values)

    def _invert(self, p: Any, quantile: Callable[[float], float]) -> Any:
        probabilities = numbers(p, "A probability")
        if ((probabilities < 0) | (probabilities > 1)).any():
            raise InputError(f"A probability lies between 0 and 1, but got {p!r}.")
        levels = np.vectorize(quantile, otypes=[float])(probabilities)
        return levels if levels.ndim else float(levels)

    def _quantile(self, tail: float, head: float) -> float:
        """Solve on whichever of the two probabilities is smaller, since that one is exact."""
        top = self.buffer or math.inf
        if self.sf(0.0) <= tail if tail <= head else self.cdf(0.0) >= head:
            return 0.0
        if tail <= self.p_full:
            return top

        def excess(x: float) -> float:
            ratio = self.sf(x) / tail if tail <= head else head / max(self.cdf(x), 1e-300)
            return math.log(max(ratio, 1e-300))

        return first_root(excess, self.mean() / self.sf(0.0), float(np.nextafter(top, 0)), 1e-13)


def variance(first: float, second: float) -> float | None:
    """From two moments, unless more than six digits cancel."""
    spread = float(second - first**2)
    return spread if spread > 1e-6 * second else None


def first_root(excess: Callable[[float], float], guess: float, top: float, rtol: float) -> float:
    """Where a decreasing function that is positive at 0 crosses zero; ``top`` if it never does.

    The function is the logarithm of a tail, so nearly linear: the search extrapolates along it.
    """
    from scipy.optimize import brentq

    known: dict[float, float] = {}

    def f(x: float) -> float:
        if x not in known:
            known[x] = excess(x)
        return known[x]

    low, high = 0.0, min(guess, top)
    while f(high) > 0:
        if high == top:
            return top
        fall = f(low) - f(high)
        ahead = 1.2 * f(high) * (high - low) / fall if fall > 0 else math.inf
        low, high = high, min(top, high + min(max(ahead, 0.1 * high), 64 * high))
    return float(brentq(f, low, high, xtol=1e-300, rtol=rtol, maxiter=500))


def numbers(values: Any, what: str) -> Array:
    """A user's number or array as floats, with NaN and non-numbers refused."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(math.nan)
    if np.isnan(array).any():
        raise InputError(f"{what} must be a number or an array of numbers, not {values!r}.")
    return array


def _checked(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise AccuracyError(
            "A measure of the level overflowed double precision. "
            "Choose a unit of fluid in which the level is nearer 1, or ask for a lower moment."
        )
    return np.maximum(values, 0.0)
