"""The tail's decay rate η, the Perron root of −K, by methods that non-normality cannot mislead."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._types import Array, Matrix, Sparse
from ..errors import AccuracyError
from ..inexact import Inexact
from ..linalg.backend import row_sums
from ..linalg.sparse import Factorization, lu_factors
from ..model import FluidModel
from ..tolerances import EPS, RAREST, TINY

PERRON_TOLERANCE = 1e-12  # between the estimate of a Perron root and its upper bound


def perron_root(N: Matrix, left: Array) -> float:
    """The Perron root of a nonnegative matrix, given a guess at its left vector.

    Power iteration, on a matrix that is squared whenever progress is slow. The largest ratio
    (Nv)ᵢ/vᵢ bounds the root from above, so a slower mode cannot hide in rare phases.
    """
    right, power, scale = np.ones(len(left)), N, 1.0
    for _ in range(60):
        for _ in range(8):
            left, right = left @ power, power @ right
            scale = right.max()
            left, right = left / left.max(), right / scale
        image, seen = N @ right, right > RAREST
        root = float(left @ image / (left @ right))
        if (image[seen] / right[seen]).max() <= root * (1 + PERRON_TOLERANCE):
            return root
        power = power * (1 / scale)
        power = power @ power
    raise AccuracyError(
        "The power iteration for the decay rate did not converge. The other measures do not "
        "depend on it: estimate it from sf at two large levels."
    )


def by_root_search(
    excess: Callable[[float, float], tuple[float, float]],
    guess: float,
    ceiling: float,
    tolerance: float,
) -> Inexact:
    """η as the second zero of a convex function of θ, such as the largest eigenvalue of T + θC.

    `excess` takes θ and an absolute accuracy that would do, and returns a value and its error. No
    tail falls faster than the level gained in one stay in a phase, which is the `ceiling`.
    """
    from scipy.optimize import brentq

    known: dict[float, tuple[float, float]] = {}
    accuracy, top = 0.0, ceiling * (1 - 1e-13)

    def slope(tilt: float) -> float:
        if tilt not in known:
            known[tilt] = excess(tilt, accuracy)
        return known[tilt][0] / tilt

    low = high = min(guess, ceiling / 2)
    while slope(low) > 0:
        low, high = low / 4, low
        if not known[high][0] > known[high][1]:
            raise _lost()
    while slope(high) <= 0:
        if high == top:
            return Inexact.within(top, 1e-13)
        low, high = high, min(3 * high, (ceiling + high) / 2 if high < 0.99 * ceiling else top)
    scale = max(-value for value, _ in known.values())
    accuracy = tolerance * scale
    rate = float(brentq(slope, low, high, xtol=TINY, rtol=tolerance))
    # By convexity, the function rises through η at least as steeply as from any point below.
    steepness = max(
        (-value - error) / (rate - tilt) for tilt, (value, error) in known.items() if tilt < rate
    )
    if not steepness > 0:
        raise _lost()
    return Inexact.within(rate, tolerance, known[rate][1] / steepness)


def growth_rate(N: Sparse, rates: Array, tilt: float) -> tuple[Inexact, Array]:
    """The largest eigenvalue of T + θC and its eigenvector, by Noda's iteration.

    For a positive v it lies between the least and the greatest of ((T + θC)v)ᵢ/vᵢ.
    """
    diagonal, v = tilt * rates - row_sums(N), np.ones(len(rates))
    rounding = 4 * EPS * float(np.abs(diagonal).max() + np.abs(tilt * rates).max())
    for _ in range(200):
        ratios = N @ v / v + diagonal
        if (spread := float(np.ptp(ratios[v > RAREST]))) <= 4 * rounding:
            break
        shift = ratios[v > RAREST].max() + rounding
        v = np.abs(lu_factors(sp.csr_array(sp.diags_array(shift - diagonal) - N)).solve(v))
        v = np.maximum(v / v.max(), TINY)
    return Inexact.within(float(np.median(ratios[v > RAREST])), 0, spread + rounding), v


def by_bisection(model: FluidModel) -> Inexact:
    """η from the sparse model alone: −(T + sC) has positive pivots exactly when 0 < s < η.

    Pivots do not change under diagonal scaling, so this works however far π ranges.
    """
    high = float(np.min(model.outflow[model.rising] / model.rates[model.rising]))
    low = high / 4
    while not (factors := _below(model, low)):
        low, high = low / 4, low
        if low * np.abs(model.rates).max() < EPS * model.outflow.min():
            raise _lost()
    for width in (1e-8, 1e-13):
        while high > low * (1 + width):
            middle = low * math.sqrt(high / low)
            found = _below(model, middle)
            low, high, factors = (middle, high, found) if found else (low, middle, factors)
        if polished := _polished(model, factors, low):
            return polished
    # The eigenvectors overflow, so the drift under them is far from zero.
    rounding = EPS * np.max(model.outflow) / np.abs(model.rates).max()
    return Inexact.within((low + high) / 2, 1e-13, 10 * rounding)


def _below(model: FluidModel, s: float) -> Factorization | None:
    """The factors of −(T + sC), if its pivots are positive."""
    try:
        factors = lu_factors(sp.csr_array(-model.generator - sp.diags_array(s * model.rates)))
    except AccuracyError:
        return None
    return factors if factors.has_positive_pivots else None


def _polished(model: FluidModel, factors: Factorization, s: float) -> Inexact | None:
    """The Rayleigh quotient from factors near η. None if the eigenvectors overflow.

    Pivots lose the digits by which η|c| is smaller than the transition rates. The quotient wins
    them back, because it takes Tv as a sum of differences Tᵢⱼ(vⱼ − vᵢ).
    """
    u = v = np.ones(model.phases)
    for weights in (np.abs(model.rates), model.rates, model.rates):
        u, v = factors.solve(weights * u, transpose=True), factors.solve(weights * v)
        u, v = u / np.abs(u).max(), v / np.abs(v).max()
    T, drift = model.transitions.tocoo(), (u * model.rates) @ v
    if not abs(drift) > RAREST:
        return None
    rate = float(-(u[T.row] * T.data) @ (v[T.col] - v[T.row]) / drift)
    rounding = EPS * abs((u * model.outflow) @ v / drift) / s
    if rounding > 1e-6 or not abs(rate / s - 1) < 1e-5:
        raise _lost()
    condition = abs((u * np.abs(model.rates)) @ v / drift)
    return Inexact.within(rate, 1e-14 + rounding**2).plus_errors(
        inherent=4 * EPS * condition * rate
    )


def _lost() -> AccuracyError:
    return AccuracyError("The sparse estimate of the decay rate is lost in rounding.")
