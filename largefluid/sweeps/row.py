"""How the model of one point becomes a row."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from ..analysis import Analysis
from ..errors import LargeFluidError
from ..jobs.evaluation import no_law
from ..jobs.job import Job
from ..jobs.report import evaluate, flatten
from ..linalg.backend import InProcess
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

    def require(self, size: float, what: str, *way_out: str) -> None:
        if size > self.room:
            raise _TooLarge
        super().require(size, what, *way_out)


def solved(job: Job, model: Any, room: float = math.inf, **keywords: Any) -> Row:
    try:
        bounded = {"backend": _Bounded(room)} if room < math.inf else {}
        analysis = Analysis._of(model, job.solver.keywords | keywords, **bounded)
        found, why, balance = (
            evaluate(analysis, job.report),
            no_law(analysis),
            analysis._source.balance,
        )
    except _TooLarge:
        return Row("failed", unsolved=model)
    except Exception as error:
        return failure(error)
    unanswered = [f"No {name}: {text}" for name, text in found.get("unanswered", {}).items()]
    found |= {"load": balance.load} if balance else {}
    drift = why and (f"The mean drift is {balance.drift:.6g}." if balance else why)
    remarks = [drift or "", *unanswered, *getattr(model, "notices", ())]
    measures = {name: float(value) for name, value in flatten(found).items()}
    return Row("unstable" if why else "ok", " ".join(remarks).strip(), measures)


def failure(error: Exception) -> Row:
    kind = "" if isinstance(error, LargeFluidError) else f"{type(error).__name__}: "
    return Row("failed", f"{kind}{error}"[:2000])
