"""The tail's decay rate η, the Perron root of −K, by methods that non-normality cannot mislead."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from .._types import Array, Matrix
from ..errors import AccuracyError
from ..linalg.sparse import SuperLU
from ..model import FluidModel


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
        image, seen = N @ right, right > 1e-250
        root = float(left @ image / (left @ right))
        if (image[seen] / right[seen]).max() <= root * (1 + 1e-12):
            return root
        power = power * (1 / scale)
        power = power @ power
    raise AccuracyError(
        "The power iteration for the decay rate did not converge. The other measures do not "
        "depend on it: estimate it from sf at two large levels."
    )


def by_bisection(model: FluidModel, guess: float | None = None) -> float:
    """η from the sparse model alone: −(T + sC) has positive pivots exactly when 0 < s < η.

    Pivots do not change under diagonal scaling, so this works however far π ranges. They do
    cancel, so it loses the digits by which η|c| is smaller than the transition rates.
    """

    def below(s: float) -> bool:
        try:
            factors = SuperLU(-model.generator - sp.diags_array(s * model.rates)).factors
        except AccuracyError:
            return False
        return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())

    if guess and below(guess * (1 - 1e-9)) and not below(guess * (1 + 1e-9)):
        return guess
    high = float(np.min(model.outflow[model.rising] / model.rates[model.rising]))
    low = high / 4
    while not below(low):
        low, high = low / 4, low
        if low * np.abs(model.rates).max() < 1e-16 * model.outflow.min():
            raise AccuracyError("The decay rate is lost in rounding. Try method='adda'.")
    while high > low * (1 + 1e-13):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if below(middle) else (low, middle)
    return (low + high) / 2
