"""The measures by the names of their columns: "mean", "sf(50)", "delay_isf(1e-09)"."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from ..analysis import Analysis
from ..errors import InputError
from ..inexact import Inexact
from ..measures.level import Level
from ..numerals import number
from ..tolerances import PSI_TOLERANCE
from .tables import nearest

OF_BUFFER = ("p_full", "loss_rate", "loss_ratio", "unserved_rate")


def _of_level(measure: str) -> Callable[..., Inexact]:
    return lambda analysis, *x: analysis.stationary()._inexact(measure, *x)


def _of_delay(measure: str) -> Callable[..., Inexact]:
    return lambda analysis, *x: analysis.delay()._inexact(measure, *x)


def _by_buffer(measure: str) -> Callable[..., Inexact]:
    def answer(analysis: Analysis, size: float) -> Inexact:
        source = analysis._source
        return Level(source, source.model.with_buffer(size).buffer)._inexact(measure)

    return answer


def _load(analysis: Analysis) -> Inexact:
    if (balance := analysis._source.balance) is None:
        raise InputError("This model has no single load. Choose another measure.")
    return Inexact(balance.load)


def _mean_transform(analysis: Analysis, s: float) -> Inexact:
    """Ψ(s) in one number: its row sums, averaged with the stationary flows π c as weights."""
    problem = analysis._source.problem
    flow = (problem.balance.weights * problem.model.rates)[problem.model.rising]
    if not flow.any():
        raise InputError("The level never rises, so there is no return to transform.")
    sums = problem.backend.fetch(analysis.return_transform(s).sum(axis=1))
    return Inexact.within(flow @ sums / flow.sum(), PSI_TOLERANCE)


_PLAIN: dict[str, Callable[..., Inexact]] = {
    **{name: _of_level(name) for name in ("mean", "p_empty", "decay_rate", *OF_BUFFER)},
    "load": _load,
    "delay_mean": _of_delay("mean"),
    "busy_period": lambda analysis: analysis._inexact("busy_period"),
}
_WITH_ARGUMENT: dict[str, Callable[..., Inexact]] = {
    "sf": _of_level("sf"),
    "isf": _of_level("isf"),
    "moments": _of_level("moment"),
    "delay_sf": _of_delay("sf"),
    "delay_isf": _of_delay("isf"),
    "delay_moments": _of_delay("moment"),
    "reach": lambda analysis, x: analysis._inexact("reach_probability", x),
    "transform": _mean_transform,
    **{f"{name}_by_buffer": _by_buffer(name) for name in ("mean", "p_empty", *OF_BUFFER)},
}


def answer(analysis: Analysis, name: str, x: float | None = None) -> Inexact:
    """One measure, and nothing else."""
    return _PLAIN[name](analysis) if x is None else _WITH_ARGUMENT[name](analysis, x)


def title(name: str, x: float | None) -> str:
    return name if x is None else f"{name}({x:.15g})"


def is_taken(text: str) -> bool:
    """Whether the results may have a column of their own by that name."""
    others = ("status", "reason", "smallest_buffer", "atoms")
    return text.partition("(")[0] in (*_PLAIN, *_WITH_ARGUMENT, *others)


def parsed(text: str) -> tuple[str, float | None]:
    """The name of a measure, and its argument if it takes one."""
    found = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text)
    name, argument = found.groups() if found else (text, None)
    name += "s" * name.endswith("moment")  # as a level's method is called
    if name in _PLAIN:
        if argument:
            raise InputError(f"The measure {name} takes no argument, so write {name!r}.")
        return name, None
    if name not in _WITH_ARGUMENT:
        known = [*_PLAIN, *_WITH_ARGUMENT]
        raise InputError(f"Unknown measure {text!r}. {nearest(name, known, 'measure')}")
    x = number(argument or "")
    if x is None or not 0 <= x < math.inf:
        example = f"{name}({'1e-9' if name.endswith('isf') else 2})"
        raise InputError(f"{name} needs a number from 0 up, as in {example!r}, unlike {text!r}.")
    return name, int(x) if name.endswith("moments") and x.is_integer() else x
