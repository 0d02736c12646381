"""How the model of one point becomes a row."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

from .. import api
from ..errors import LargeFluidError, UnstableError
from ..jobs.job import Job
from ..jobs.report import Measures, flatten, measure, measure_unstable
from ..linalg.backend import InProcess
from ..measures.queue import Queue
from ..measures.queue_level import QueueLevel, with_any_buffer
from ..model import FluidModel
from ..solvers.problem import Problem
from ..solvers.routes import dense_bytes
from .inputs import Digests


@dataclass
class Row:
    """A point's outcome, and the files behind it: those that it names, and any others."""

    status: str
    reason: str = ""
    measures: dict[str, float] = field(default_factory=dict)
    own_inputs: Digests = field(default_factory=dict)
    shared_inputs: Digests = field(default_factory=dict)
    unsolved: Any = None  # a model that was too large for the worker that built it


class _TooLarge(Exception):
    """Not a LargeFluidError, which a route would take for a reason to try another."""


@dataclass
class _Bounded(InProcess):
    room: float

    def require(self, size: float, what: str) -> None:
        if size > self.room:
            raise _TooLarge
        super().require(size, what)


def solved(job: Job, model: Any, room: float = math.inf, **keywords: Any) -> Row:
    try:
        status, why, found = _measured(job, model, room, job.solver.keywords | keywords)
    except _TooLarge:
        return Row("failed", unsolved=model)
    except Exception as error:
        return failure(error)
    unanswered = [f"No {name}: {text}" for name, text in found.get("unanswered", {}).items()]
    remarks = [why, *unanswered, *getattr(model, "notices", ())]
    measures = {name: float(value) for name, value in flatten(found).items()}
    return Row(status, " ".join(remarks).strip(), measures)


def _measured(job: Job, model: Any, room: float, keywords: Any) -> tuple[str, str, Measures]:
    report = job.report
    report.check(model)
    if not isinstance(model, FluidModel):
        _Bounded(room).require(64.0 * model.phases**2, "A model with regimes")
        try:
            return "ok", "", measure(model, api.stationary(model, **keywords), report, keywords)
        except UnstableError as error:
            return "unstable", str(error), {}

    problem = api.make_problem(model, **keywords)
    if room < math.inf:
        # The routes say what they need, and a thin model needs little however large it is.
        problem = Problem(model, replace(problem.options, backend=_Bounded(room)))
        solves_again = report.delay or report.delay_times or report.transform or report.reach
        if solves_again and dense_bytes(model) > room:
            raise _TooLarge
    queue, load = Queue(problem), {"load": problem.balance.load}
    if model.buffer is None and problem.balance.recurrence != "positive":
        found = measure_unstable(model, lambda: with_any_buffer(queue), report, keywords)
        return "unstable", f"The mean drift is {problem.balance.drift:.6g}.", found | load
    return "ok", "", measure(model, QueueLevel(queue, model.buffer), report, keywords) | load


def failure(error: Exception) -> Row:
    kind = "" if isinstance(error, LargeFluidError) else f"{type(error).__name__}: "
    return Row("failed", f"{kind}{error}"[:2000])
