"""Which algorithm computes Ψ.

`auto` tries the routes that the model's measured structure favours, fastest first. They are
accurate in norm only, so each result is checked, and subtraction-free doubling is the last resort.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np

from .._types import Matrix
from ..errors import AccuracyError
from ..linalg.backend import InProcess, row_sums
from ..linalg.dense import EPS
from ..linalg.threads import computing
from ..model import FluidModel
from . import adi
from .checks import TOLERANCE, verified_residual
from .doubling import double
from .forecast import expected_steps
from .problem import Problem, Returns
from .start import bounds, parameters

Route = Callable[[Problem], Returns]
Test = Callable[[Problem], bool]

_SMALLEST_SIDE = 200  # below this, looking for structure costs more than it saves
USUAL_ADI_STEPS = 200
_MOST_DEFLATED_STEPS = 18  # rounding errors double each step once signs are mixed
_MOST_SCALES = 27  # doubling steps, as a measure of stiffness, past which ADI misses the tolerance
_FACTOR_BYTES = 4e8  # of thin factors that a cluster's scheduler is asked to keep


def dense_bytes(model: FluidModel) -> float:
    """The peak size of the blocks that a doubling step holds."""
    p, q = model.rising.size, model.falling.size
    return 8.0 * (2 * (p + q) ** 2 + p * q)


def doubling_seconds(problem: Problem) -> float:
    """A rough time for deflated doubling, against which ADI is weighed."""
    p, q = problem.model.rising.size, problem.model.falling.size
    busy_cores = max(2, min(problem.backend.cores, max(p, q) / 500))
    return 9 * (11 * (p**3 + q**3) / (4e10 * busy_cores) + 2e-6 * (p + q))


def first_that_passes(
    problem: Problem, fast: Sequence[tuple[Test, Route]], entrywise: bool
) -> Returns:
    """The first fast route that suits the model and meets its accuracy, or else `exactly`."""
    problem.balance  # noqa: B018 (a chain that has no π is refused before any work)
    with computing(problem.model.phases):
        for suits, route in fast:
            with suppress(AccuracyError, np.linalg.LinAlgError):
                if suits(problem):
                    return route(problem)
        return exactly(problem, entrywise)


def find_returns(problem: Problem) -> Returns:
    """Ψ by the method that the options name, checked."""
    fast = [(suits_adi, by_adi), (suits_deflation, by_deflation)]
    return first_that_passes(problem, fast, problem.options.entrywise)


def may_hurry(problem: Problem) -> bool:
    """Whether the options allow routes that are accurate in norm, and the size can repay them."""
    sides = problem.model.rising.size, problem.model.falling.size
    return problem.options.may_hurry and min(sides) > 0 and max(sides) >= _SMALLEST_SIDE


def exactly(problem: Problem, entrywise: bool) -> Returns:
    """The paper's algorithms, without subtraction."""
    model, options = problem.model, problem.options
    shape = model.rising.size, model.falling.size
    if 0 in shape:
        return Returns(np.zeros(shape), np.zeros(shape[::-1]), 0, 0.0, "no iteration")
    problem.backend.require(dense_bytes(model), f"Doubling on {sum(shape):,} phases")
    method = "adda" if options.method == "auto" else options.method
    if method in ("cr", "lr"):
        return _checked(problem, _by_reduction(problem, method, entrywise))
    alpha, beta = parameters(model, method, options.alpha, options.beta)
    return _checked(problem, double(problem, alpha, beta, method, entrywise))


def _by_reduction(problem: Problem, method: str, entrywise: bool) -> Returns:
    from ..theory.reduction import return_matrix

    def report(step: int, unaccounted: float) -> None:
        problem.report(method, step, unaccounted, math.nan, None)

    psi, _, steps = return_matrix(problem.model, method, entrywise, report)
    return Returns(problem.backend.matrix(psi), None, steps, EPS, method)


def deflation_parameter(model: FluidModel) -> float:
    """α = β for deflated doubling: the typical level between two jumps, not the smallest.

    The few modes that this leaves undamped have low rank, and pass to the small problem. It stays
    within 100 times the paper's bound, as R's diagonal cancels in that proportion.
    """
    moving = (model.rates != 0) & (model.outflow > 0)
    typical = math.exp(np.log(np.abs(model.rates[moving]) / model.outflow[moving]).mean())
    return min(typical, 100 * min(bounds(model)))


def suits_deflation(problem: Problem) -> bool:
    """Not with very unequal sides, where a step is hardly dearer than a test of rank."""
    model = problem.model
    smaller, larger = sorted((model.rising.size, model.falling.size))
    if not may_hurry(problem) or 10 * smaller < larger:
        return False
    gamma = deflation_parameter(model)
    return expected_steps(model, gamma, gamma) <= _MOST_DEFLATED_STEPS


def suits_adi(problem: Problem) -> bool:
    """Whether the boundary is thin enough for ADI to win, and the model not too stiff for it."""
    return (
        may_hurry(problem)
        and USUAL_ADI_STEPS * adi.step_seconds(problem) < doubling_seconds(problem)
        and expected_steps(problem.model, *bounds(problem.model)) <= _MOST_SCALES
    )


def by_deflation(problem: Problem) -> Returns:
    """Doubling with large α and β, finished on a small problem."""
    model, gamma = problem.model, deflation_parameter(problem.model)
    problem.backend.require(dense_bytes(model), f"Doubling on {model.phases:,} phases")
    found = double(problem, gamma, gamma, "deflated doubling", deflating=True)
    clip = partial(problem.backend.map, np.maximum)
    found = _checked(
        problem, found._replace(psi=clip(found.psi, 0), psi_hat=clip(found.psi_hat, 0))
    )
    return _within_tolerance(found, 20 * found.residual + EPS * 2.0**found.steps / 32)


def by_adi(problem: Problem) -> Returns:
    """All of Ψ as a sum of thin products, given as long as doubling would take."""
    model, backend = problem.model, problem.backend
    p, q = model.rising.size, model.falling.size
    most_steps = doubling_seconds(problem) / adi.step_seconds(problem)
    backend.require(16.0 * p * q, f"A {p:,} × {q:,} return matrix")
    iteration = adi.ADI(problem)
    rank = iteration.rising.residual.shape[1]
    if not isinstance(backend, InProcess):
        most_steps = min(most_steps, _FACTOR_BYTES / (8 * (p + q) * rank))
    terms = iteration.converge(np.max, most_steps)
    psi: Matrix = None
    while batch := list(islice(terms, 512 // rank + 1)):
        left, right = zip(*batch, strict=True)
        term = backend.outer(np.hstack(left), np.vstack(right))
        psi = term if psi is None else psi + term
    psi = backend.map(np.maximum, psi, 0)
    # ADI never rescales its rows, so their sums are an honest measure of its error.
    if problem.balance.recurrence == "positive":
        sums = row_sums(psi)
        error, psi = 4 * float(np.abs(sums - 1).max()), backend.divide_rows(psi, sums[:, None])
    else:
        error = EPS * iteration.shifts[0] / iteration.shifts[-1] / 100
    found = _checked(problem, Returns(psi, None, iteration.steps, 0.0, adi.ROUTE))
    return _within_tolerance(found, error + found.residual)


def _checked(problem: Problem, found: Returns) -> Returns:
    residual = verified_residual(problem, found.psi)
    if found.psi_hat is not None:
        residual = max(residual, verified_residual(problem, found.psi_hat, mirrored=True))
    return found._replace(residual=residual, error=found.error + max(residual, EPS) * 4)


def _within_tolerance(found: Returns, error: float) -> Returns:
    if not error <= TOLERANCE:
        raise AccuracyError(f"The estimated error of {found.route} is {error:.1e}.")
    return found._replace(error=max(error, found.error))
