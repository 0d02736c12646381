"""First passage: how long a busy period lasts, and how high it gets."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np
import scipy.sparse as sp

from .._types import Array, Sparse
from ..errors import NoStationaryLawError
from ..linalg.threads import computing
from ..model import FluidModel
from ..solvers.problem import Problem
from ..solvers.routes import dense_bytes
from .layers import climb, subdivide, two_sided
from .level import Level
from .regimes import require_motion


def departures(level: Level, transitions: Sparse, rates: Array) -> Array:
    """The rate at which busy periods begin in each phase, given the moves of an empty queue."""
    if not level.sf(0.0):
        raise NoStationaryLawError(
            "In the long run the buffer is always empty, so it has no busy periods. "
            "Give a positive rate to a phase that the chain keeps visiting."
        )
    return (level.cdf(0.0, per_phase=True) @ transitions) * (rates > 0)


def killed(model: FluidModel, s: float) -> FluidModel:
    """The model with one more falling phase, entered at rate s from everywhere and never left.

    A path is still alive at time t with probability e^(−st), so the other columns of this model's
    Ψ are the transform Ψ(s).
    """
    alive = model.generator - s * sp.eye_array(model.phases)
    T = sp.block_array([[alive, np.full((model.phases, 1), s)], [None, sp.csr_array((1, 1))]])
    return FluidModel(T, np.append(model.rates, -1.0))


def reach(problem: Problem, height: float) -> Array:
    """From level zero in each phase, the probability of rising to `height` before coming back."""
    with computing(problem.model.phases):
        require_motion(problem.model, "The chain")
        model = two_sided(problem.model)
        problem.backend.require(dense_bytes(model), f"Doubling on {model.phases:,} phases")
        thinnest, doublings = subdivide(model, height)
        last = next(islice(climb(problem, model, thinnest), doublings - 1, None))
    probabilities = np.zeros(model.phases)
    probabilities[model.rising] = np.minimum(last.across[0], 1)
    return probabilities[: problem.model.phases]


def mean_length(level: Level, starts: Array) -> float:
    """The share of time that is busy, over the number of busy periods in a unit of time."""
    return level.sf(0.0) / rate if (rate := float(starts.sum())) else math.inf
