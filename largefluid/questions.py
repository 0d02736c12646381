"""Entry points for the delay and for first passage. All take the keywords of `solve`."""

from __future__ import annotations

import math
import numbers
from typing import Any, Unpack

from .api import Keywords, make_problem, solve, stationary
from .errors import InputError, NoStationaryLawError, UnstableError
from .measures import passage
from .measures.delay import Delay, Service
from .measures.queue import Queue
from .measures.queue_level import QueueLevel
from .model import FluidModel
from .regimes import RegimeModel
from .solvers.routes import first_that_passes


def delay(model: FluidModel | RegimeModel, **keywords: Unpack[Keywords]) -> Delay:
    """Compute the time that an accepted drop spends in the buffer, served first in, first out.

    The model needs input rates. With a constant service rate the whole law costs no more than the
    level's. With a varying one, anything beyond the mean needs an unlimited buffer, and at most
    4,000 pairs of a phase and a rising phase.
    """
    if isinstance(model, RegimeModel):
        service = Service(model)
        return Delay(stationary(model, **keywords), service, None)
    queue, service = Queue(make_problem(model, **keywords)), Service(model)
    return Delay(QueueLevel(queue, model.buffer), service, queue)


def busy_period(model: FluidModel | RegimeModel, **keywords: Unpack[Keywords]) -> float:
    """Compute the mean time from leaving level zero to coming back. Infinite if it is unstable."""
    try:
        level = stationary(model, **keywords)
    except UnstableError:
        return math.inf
    if isinstance(model, RegimeModel):
        starts = passage.departures(level, model.empty_transitions, model.regimes[0].rates)
    else:
        starts = passage.departures(level, model.transitions, model.rates)
    return passage.mean_length(level, starts)


def return_transform(model: FluidModel, s: float, **keywords: Unpack[Keywords]) -> Any:
    """Compute Ψ(s)[i, j] = E[e^(−sτ); phase j at τ], for the time τ to return from rising phase i.

    s is real and not negative. As in `solve`, a buffer size plays no part, and Ψ(0) is Ψ.
    """
    make_problem(model, **keywords)
    if not (isinstance(s, numbers.Real) and 0 <= s < math.inf):
        raise InputError(f"s must be a finite real number from 0 up, not {s!r}.")
    if s == 0:
        return solve(model, **keywords).psi
    problem = make_problem(passage.killed(model, float(s)), **keywords)
    # The fast routes are accurate in norm, and for a large s the norm is all in the added column.
    found = first_that_passes(problem, [], entrywise=True)
    return problem.backend.export(found.psi)[:, :-1]


def reach_probability(
    model: FluidModel, level: float, *, per_phase: bool = False, **keywords: Unpack[Keywords]
) -> Any:
    """Compute the probability that a busy period reaches `level`, for any drift.

    The busy period is a typical one of the stationary queue. An unstable queue has none, and then
    it is a typical one of the queue whose buffer ends at `level`. With `per_phase`, the result is
    conditional on each starting phase instead, and zero for those that do not rise.
    """
    problem = make_problem(model, **keywords)
    if not (isinstance(level, numbers.Real) and 0 < level < math.inf):
        raise InputError(f"The level to reach must be a positive, finite number, not {level!r}.")
    fits = level <= (model.buffer or math.inf)
    given_start = passage.reach(problem, float(level)) if fits else 0.0 * model.outflow
    if per_phase:
        return given_start
    if model.buffer is None and problem.balance.recurrence != "positive":
        model = model.with_buffer(level)
    starts = passage.departures(stationary(model, **keywords), model.transitions, model.rates)
    if not starts.any():
        raise NoStationaryLawError(
            "In the long run the buffer never empties, or too rarely for double precision, so no "
            "busy period is typical. Pass per_phase=True for the probability from each phase."
        )
    return float(starts @ given_start / starts.sum())
