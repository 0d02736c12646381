"""The [report] table, and the one place that turns a law into named numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Self

from pydantic import Field, PositiveInt, model_validator

from ..analysis import Analysis
from ..errors import InputError, LargeFluidError
from ..inexact import Inexact
from ..measures.distribution import Measured
from ..measures.level import Level
from ..tolerances import PSI_TOLERANCE
from .tables import Table

Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Size = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Measures = dict[str, Any]
Answers = Iterator[tuple[str, float | None, Inexact]]  # a name, its argument if any, and the value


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
        asked, source = {key for key, value in self if value}, Analysis(model)._source
        if not source.has_psi and (extra := asked & {"reach", "transform"}):
            raise InputError(
                f"{min(extra)!r} in [report] is not available for a model with regimes or "
                "boundary generators. Leave it out."
            )
        if source.model.regimes[0].input_rates is None and (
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


def evaluate(analysis: Analysis, report: Report) -> Measures:
    """The numbers that a report asks for: floats, and lists of [argument, value].

    Their estimated relative errors are under "errors", in the same form. A further question that
    is refused does not cost the others their answers: its reason goes under "unanswered".
    """
    report.check(analysis.model)
    found: Measures = {}
    errors: Measures = {}
    unanswered: dict[str, str] = {}

    def record(answers: Answers) -> None:
        for name, x, answer in list(answers):
            for table, number in ((found, answer.value), (errors, answer.relative_error)):
                if x is None:
                    table[name] = float(number)
                else:
                    table.setdefault(name, []).append([x, float(number)])

    has_law = bool(analysis.model.buffer or not analysis._source.instability)
    if has_law:
        record(_basics(analysis.stationary(), report))
        found.setdefault("sf", [])
    for name, answers in _further(analysis, report, has_law).items():
        try:
            record(answers)
        except LargeFluidError as error:
            unanswered[name] = str(error)
    return found | {"errors": errors} | ({"unanswered": unanswered} if unanswered else {})


def flatten(measures: Measures) -> dict[str, float]:
    """One number a name, as for the columns of a table: "mean", "sf(5)", "isf(1e-09)"."""
    columns: dict[str, float] = {}
    for name, value in measures.items():
        if isinstance(value, list):
            columns |= {f"{name}({x:.15g})": y for x, y in value}
        elif not isinstance(value, dict):
            columns[name] = value
    return columns


def _basics(level: Level, report: Report) -> Answers:
    for name in ("mean", "p_empty", *(_losses(level) if level.buffer else [])):
        yield name, None, level._inexact(name)
    for x, mass in level.atoms.items():
        yield "atoms", x, Inexact.within(mass, level.error("cdf", x))
    if report.levels:
        tails = level._inexact("sf", report.levels)
        yield from (("sf", x, tails[k]) for k, x in enumerate(report.levels))


def _further(analysis: Analysis, report: Report, has_law: bool) -> dict[str, Answers]:
    """The questions that may be refused one by one. None is put until its answers are read."""
    source = analysis._source

    def each(name: str, subject: Callable[[], Measured], measure: str, arguments: Any) -> Answers:
        for x in arguments or ():
            yield name, x, subject()._inexact(measure, x)

    def delay() -> Answers:
        yield "delay_mean", None, analysis.delay()._inexact("mean")
        yield from each("delay_sf", analysis.delay, "sf", report.delay_times)
        yield from each("delay_isf", analysis.delay, "isf", report.tail_probabilities)
        yield from each("delay_moments", analysis.delay, "moment", report.moments)

    def decay_rate() -> Answers:
        yield "decay_rate", None, analysis.stationary()._inexact("decay_rate")

    def busy_period() -> Answers:
        yield "busy_period", None, analysis._inexact("busy_period")

    def by_buffer() -> Answers:
        for size in report.buffers or ():
            level = Level(source, source.model.with_buffer(size).buffer)
            for name in ("mean", *_losses(level)):
                yield f"{name}_by_buffer", size, level._inexact(name)

    def smallest_buffer() -> Answers:
        # An unstable queue has no law of its own to ask, and one for any buffer will do.
        level = analysis.stationary() if has_law else Level(source, sum(source.sizing(math.inf)))
        target = {"loss_rate": report.target_loss_rate, "loss_ratio": report.target_loss_ratio}
        yield "smallest_buffer", None, level._inexact("smallest_buffer", **target)

    questions = {
        "decay_rate": (has_law and not analysis.model.buffer, decay_rate()),
        "isf": (has_law, each("isf", analysis.stationary, "isf", report.tail_probabilities)),
        "moments": (has_law, each("moments", analysis.stationary, "moment", report.moments)),
        "delay": (has_law and (report.delay or report.delay_times), delay()),
        "busy_period": (has_law and report.busy_period, busy_period()),
        "buffers": (True, by_buffer()),
        "smallest_buffer": (report.target_loss_rate or report.target_loss_ratio, smallest_buffer()),
        "reach": (True, each("reach", lambda: analysis, "reach_probability", report.reach)),
        "transform": (True, (_mean_transform(analysis, s) for s in report.transform or ())),
    }
    return {name: answers for name, (is_asked, answers) in questions.items() if is_asked}


def _losses(level: Level) -> list[str]:
    has_input = level._source.model.regimes[0].input_rates is not None
    return ["p_full", "loss_rate", *["loss_ratio"] * has_input]


def _mean_transform(analysis: Analysis, s: float) -> tuple[str, float, Inexact]:
    """Ψ(s) in one number: its row sums, averaged with the stationary flows π c as weights."""
    problem = analysis._source.problem
    flow = (problem.balance.weights * problem.model.rates)[problem.model.rising]
    if not flow.any():
        raise InputError("The level never rises, so there is no return to transform.")
    sums = problem.backend.fetch(analysis.return_transform(s).sum(axis=1))
    return "transform", s, Inexact.within(flow @ sums / flow.sum(), PSI_TOLERANCE)
