"""One model's solve, as a summary of named numbers and as the arrays of a store."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..api import make_options, make_problem
from ..errors import NoStationaryLawError, UnstableError
from ..files.store import Variable
from ..measures.level import Level
from ..measures.queue import Queue
from ..measures.queue_level import QueueLevel, with_any_buffer
from ..measures.regimes import regime_level
from ..model import FluidModel
from ..regimes import RegimeModel
from ..solvers.balance import Balance, find_balance
from ..solvers.problem import Step
from ..solvers.solution import Solution
from .job import Job
from .report import measure, measure_unstable

Model = FluidModel | RegimeModel
Summary = dict[str, Any]

LARGEST_UNASKED_PSI = 10_000  # phases, where the law can do without Ψ


@dataclass(frozen=True)
class Outcome:
    """A solved model. Either the law or the return matrices may be missing."""

    model: Model
    summary: Summary
    level: Level | None
    solution: Solution | None
    history: list[Step]

    def variables(self) -> dict[str, Variable]:
        """The arrays of the store."""
        found = _phase_variables(self.model)
        if self.solution:
            found["psi"] = Variable(("rising", "falling"), self.solution.psi)
            found["psi_hat"] = Variable(("falling", "rising"), self.solution.psi_hat)
        if self.level:
            found |= _law_variables(self.level, self.summary)
        kinds = {
            "index": int,
            "unaccounted": float,
            "height": float,
            "seconds": float,
            "route": str,
        }
        for name, kind in kinds.items():
            values: Any = np.array([getattr(step, name) for step in self.history], dtype=kind)
            found[f"step_{name}"] = Variable(("step",), values)
        return found


def overview(model: Model) -> Summary:
    """What is known without solving. Of a model with regimes, the drift is the top regime's."""
    return _sizes(model) | _stability(model, _balance(model, {}))


def solve_model(
    job: Job, model: Model, keywords: Mapping[str, Any], say: Callable[[str], None]
) -> Outcome:
    """Compute what the job asks for. The keywords' callback is told of steps, `say` of stages."""
    began, summary = time.perf_counter(), _sizes(model)
    # The further questions solve other equations, which must not meet this one's checkpoints.
    others = {key: value for key, value in keywords.items() if key != "checkpoint"}
    history: list[Step] = []

    def record(step: Step) -> None:
        history.append(step)
        keywords["callback"](step)

    recorded = {**keywords, "callback": record}
    level: Level | None = None
    solution = None
    if isinstance(model, FluidModel):
        queue = Queue(make_problem(model, **recorded))
        summary |= _stability(model, queue.problem.balance)
        left_out = why_no_psi(job, queue, has_law="no_law" not in summary)
        queue.whole = left_out is None
        if "no_law" not in summary:
            level = QueueLevel(queue, model.buffer)
        if left_out is None:
            solution = queue.solution
    else:
        left_out = "A model with regimes has no single Ψ."
        summary |= _stability(model, _balance(model, others))
        try:
            level = regime_level(model, make_options(model.phases, **recorded))
        except UnstableError as error:
            summary |= {"no_law": str(error)}

    say("computing the measures")
    if level:
        measures = measure(model, level, job.report.with_usual_levels(level), others)
        summary["law_route"] = level.route
    elif isinstance(model, FluidModel):
        measures = measure_unstable(model, lambda: with_any_buffer(queue), job.report, others)
    else:
        limited = model.with_buffer(2 * model.edges[-2] or 1.0)
        options = make_options(model.phases, **others)
        measures = measure_unstable(
            model, lambda: regime_level(limited, options), job.report, others
        )
    source = solution or level
    summary |= {
        "psi": solution is not None,
        **({"no_psi": left_out} if left_out else {}),
        "route": source.route if source else None,
        "iterations": source.iterations if source else 0,
        "residual": source.residual if source else None,
        "error": solution.error if solution else None,
        "seconds": time.perf_counter() - began,
    }
    return Outcome(model, summary | measures, level, solution, history)


def why_no_psi(job: Job, queue: Queue, has_law: bool) -> str | None:
    model = queue.problem.model
    if job.solver.psi is not None:
        return None if job.solver.psi else "Left out on request."
    if model.phases > LARGEST_UNASKED_PSI and has_law and model.buffer is None and queue.is_thin:
        size = 16e-9 * model.rising.size * model.falling.size
        return f"Left out: the law does without it. --psi computes it and Ψ̂ ({size:,.1f} GB)."
    return None


def _sizes(model: Model) -> Summary:
    sizes = {"phases": model.phases, "buffer": model.buffer, "fingerprint": model.fingerprint}
    if isinstance(model, RegimeModel):
        return sizes | {"thresholds": list(model.thresholds)}
    sides = {side: getattr(model, side).size for side in ("rising", "falling", "resting")}
    return sizes | sides | {"transitions": model.transitions.nnz}


def _balance(model: Model, keywords: Mapping[str, Any]) -> Balance | None:
    """The flows of the top regime. It may have several closed classes, which lower ones join."""
    backend = make_options(model.phases, **keywords).backend
    if isinstance(model, FluidModel):
        return find_balance(model, backend)
    with suppress(NoStationaryLawError):
        return find_balance(model.regimes[-1], backend)
    return None


def _stability(model: Model, balance: Balance | None) -> Summary:
    if balance is None:
        return {"recurrence": None, "drift": None, "load": None}
    found = {
        "recurrence": balance.recurrence,
        "drift": balance.drift,
        "load": float(balance.load),
        "transient_phases": model.phases - balance.closed.size,
    }
    if model.buffer is None and balance.instability:
        found["no_law"] = balance.instability
    return found


def _phase_variables(model: Model) -> dict[str, Variable]:
    found = {"phase": Variable(("phase",), np.arange(model.phases))}
    if model.names:
        found["phase_name"] = Variable(("phase",), np.array(model.names, dtype="T"))
    if isinstance(model, RegimeModel):
        rates = np.array([regime.rates for regime in model.regimes])
        return found | {"rate": Variable(("regime", "phase"), rates)}
    sides = {side: Variable((side,), getattr(model, side)) for side in ("rising", "falling")}
    return found | sides | {"rate": Variable(("phase",), model.rates)}


def _law_variables(level: Level, summary: Summary) -> dict[str, Variable]:
    x, sf = np.reshape(summary["sf"], (-1, 2)).T
    per_phase = {
        "phase_probability": level.phase_probabilities,
        "phase_mean": level.mean(per_phase=True),
        "phase_p_empty": level.cdf(0.0, per_phase=True),
    }
    if level.buffer is not None:
        per_phase["phase_p_full"] = np.maximum(level._full(), 0)
    return {name: Variable(("phase",), values) for name, values in per_phase.items()} | {
        "level": Variable(("level",), x),
        "sf": Variable(("level",), sf),
        "phase_sf": Variable(("level", "phase"), level.sf(x, per_phase=True)),
    }
