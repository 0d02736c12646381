"""The [report] table, and the one place that turns a law into named numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

import largefluid as lf

from ..errors import InputError, LargeFluidError
from ..measures.level import Level
from ..model import FluidModel
from .tables import Table

Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Size = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Measures = dict[str, Any]


class Report(Table):
    """What to compute besides the mean and the atoms. docs/jobs.md explains the keys."""

    levels: list[Amount] | None = None
    tail_probabilities: list[Probability] | None = None
    moments: list[PositiveInt] | None = None
    buffers: list[Size] | None = None
    target_loss_rate: Size | None = None
    target_loss_ratio: Probability | None = None
    delay: bool = False
    delay_times: list[Amount] | None = None
    busy_period: bool = False
    transform: list[Amount] | None = None
    reach: list[Size] | None = None

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if self.target_loss_rate and self.target_loss_ratio:
            raise ValueError("Give target_loss_rate or target_loss_ratio, not both.")
        return self

    def check(self, model: Any) -> None:
        """Refuse, before any work, the questions that this model cannot answer."""
        asked = {key for key, value in self if value}
        if not isinstance(model, FluidModel) and (extra := asked & {"reach", "transform"}):
            raise InputError(
                f"{min(extra)!r} in [report] is not available for a model with regimes or "
                "boundary generators. Leave it out."
            )
        if queues(model)[0].input_rates is None and (
            extra := asked & {"target_loss_ratio", "delay", "delay_times"}
        ):
            raise InputError(
                f"{min(extra)!r} in [report] needs the input rates, and the model has only net "
                "rates. Give input_rates too."
            )

    def with_usual_levels(self, level: Level) -> Report:
        """If no levels are asked for, ask for round ones, as far as a tail of about 1e-9."""
        if self.levels is not None:
            return self
        busy, levels = level.sf(0.0), [0.0]
        if busy > 0:
            typical = level.mean() / busy
            rounded = (float(f"{typical * factor:.0e}") for factor in (0.3, 1, 3, 10, 20))
            levels += sorted({x for x in rounded if 0 < x < (level.buffer or math.inf)})
        return self.model_copy(update={"levels": levels})


def measure(model: Any, level: Level, report: Report, keywords: Mapping[str, Any]) -> Measures:
    """The numbers that a report asks for: floats, and lists of [argument, value].

    A further question that is refused does not cost the others their answers. Its reason goes
    into the dictionary "unanswered". The keywords are those of `solve`.
    """
    report.check(model)
    found: Measures = {"mean": level.mean(), "p_empty": level.p_empty}
    if level.buffer is None:
        found["decay_rate"] = level.decay_rate
    else:
        found |= _losses(model, level)
    if atoms := getattr(level, "atoms", None):
        found["atoms"] = [[float(x), float(mass)] for x, mass in atoms.items()]
    found["sf"] = _pairs(report.levels, level.sf)
    questions: dict[str, Callable[[], Measures]] = {}
    if report.tail_probabilities:
        questions["isf"] = lambda: {"isf": _pairs(report.tail_probabilities, level.isf)}
    if report.moments:
        questions["moments"] = lambda: {"moments": _each(report.moments, level.moment)}
    if report.delay or report.delay_times:
        questions["delay"] = lambda: _delay(model, report, keywords)
    if report.busy_period:
        questions["busy_period"] = lambda: {"busy_period": lf.busy_period(model, **keywords)}
    questions |= _needing_no_law(model, lambda: level, report, keywords)
    return found | _answers(questions)


def measure_unstable(
    model: Any, buffered: Callable[[], Level], report: Report, keywords: Mapping[str, Any]
) -> Measures:
    """What can be answered without a stationary law. `buffered` makes the law for some buffer."""
    return _answers(_needing_no_law(model, buffered, report, keywords))


def queues(model: Any) -> tuple[FluidModel, ...]:
    """A model's regimes, of which a FluidModel has one."""
    return (model,) if isinstance(model, FluidModel) else model.regimes


def flatten(measures: Measures) -> dict[str, float]:
    """One number a name, as for the columns of a table: "mean", "sf(5)", "isf(1e-09)"."""
    columns: dict[str, float] = {}
    for name, value in measures.items():
        if isinstance(value, list):
            columns |= {f"{name}({x:.15g})": y for x, y in value}
        elif name != "unanswered":
            columns[name] = value
    return columns


def _needing_no_law(
    model: Any, law: Callable[[], Any], report: Report, keywords: Mapping[str, Any]
) -> dict[str, Callable[[], Measures]]:
    def smallest_buffer() -> Measures:
        target = {"loss_rate": report.target_loss_rate, "loss_ratio": report.target_loss_ratio}
        return {"smallest_buffer": law().smallest_buffer(**target)}

    def reach(x: float) -> float:
        return lf.reach_probability(model, x, **keywords)

    def transform(s: float) -> float:
        return _mean_transform(model, s, keywords)

    questions: dict[str, Callable[[], Measures]] = {}
    if report.buffers:
        questions["buffers"] = lambda: _by_buffer(model, law(), report.buffers or [])
    if report.target_loss_rate or report.target_loss_ratio:
        questions["smallest_buffer"] = smallest_buffer
    if report.reach:
        questions["reach"] = lambda: {"reach": _each(report.reach, reach)}
    if report.transform:
        questions["transform"] = lambda: {"transform": _each(report.transform, transform)}
    return questions


def _answers(questions: Mapping[str, Callable[[], Measures]]) -> Measures:
    found: Measures = {}
    for name, question in questions.items():
        try:
            found |= question()
        except LargeFluidError as error:
            found.setdefault("unanswered", {})[name] = str(error)
    return found


def _pairs(arguments: list[float] | None, function: Callable[[Any], Any]) -> list[list[float]]:
    values = function(arguments) if arguments else []
    return [[x, float(y)] for x, y in zip(arguments or [], values, strict=True)]


def _each(arguments: list[Any] | None, function: Callable[[Any], float]) -> list[list[float]]:
    return [[x, float(function(x))] for x in arguments or []]


def _losses(model: Any, level: Any) -> Measures:
    ratio = {} if queues(model)[0].input_rates is None else {"loss_ratio": level.loss_ratio}
    return {"p_full": level.p_full, "loss_rate": level.loss_rate, **ratio}


def _by_buffer(model: Any, level: Any, buffers: list[float]) -> Measures:
    found: Measures = {}
    for size in buffers:
        law = level.with_buffer(size)
        for name, value in ({"mean": law.mean()} | _losses(model, law)).items():
            found.setdefault(f"{name}_by_buffer", []).append([size, value])
    return found


def _delay(model: Any, report: Report, keywords: Mapping[str, Any]) -> Measures:
    delay = lf.delay(model, **keywords)
    tables = {
        "delay_sf": _pairs(report.delay_times, delay.sf),
        "delay_isf": _pairs(report.tail_probabilities, delay.isf),
        "delay_moments": _each(report.moments, delay.moment),
    }
    return {"delay_mean": delay.mean()} | {name: rows for name, rows in tables.items() if rows}


def _mean_transform(model: FluidModel, s: float, keywords: Mapping[str, Any]) -> float:
    """Ψ(s) in one number: its row sums, averaged with the stationary flows π c as weights."""
    flow = lf.api.make_problem(model, **keywords).balance.flows[0]
    if not flow.any():
        raise InputError("The level never rises, so there is no return to transform.")
    sums = lf.return_transform(model, s, **keywords).sum(axis=1)
    if hasattr(sums, "dask"):
        sums = keywords["client"].compute(sums).result()
    return float(np.real(flow @ sums) / flow.sum())
