"""By what share a measure changes for a small share more of each parameter.

The gradient gives the measure's slope by every number in the model. So only the builder is
differenced, and nothing is solved again.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis import Analysis
from ..errors import InputError
from ..measures.adjoint.gradient import own_factor
from ..model import FluidModel
from ..notices import collecting, give_notice
from ..tolerances import GRADIENT_TOLERANCE
from . import columns
from .entries import value_of

if TYPE_CHECKING:
    from .job import Job

_STEP = 2.0**-17  # as a share of the parameter
_BEND = 2e-3  # between the slopes of two steps, beyond which the builder has a kink
_LONGEST_LIST = 200


def differentiable(text: str) -> tuple[str, tuple[float, ...]]:
    """The name of the level's method for a column, and its arguments."""
    name, arguments = columns.parsed(text)
    if name not in (known := (*columns.OF_LAW, "p_empty", *columns.OF_BUFFER)):
        raise InputError(f"{text!r} has no elasticities. These have: {', '.join(known)}.")
    return columns.OF_LAW.get(name, name), arguments


class Elasticities:
    """Of one measure, for the model that the job builds with those changes."""

    def __init__(
        self, job: Job, analysis: Analysis, changes: Mapping[str, Any], measure: str
    ) -> None:
        self.job, self.changes, self.values = job, changes, job.values(**changes)
        self.measure, arguments = differentiable(measure)
        self.slope = analysis.gradient(self.measure, *arguments)
        problem = analysis._source.problem
        self.model, self.pi = problem.model, problem.balance.pi
        self.buffer = analysis.model.buffer or 0.0
        if not 0 < self.slope.value < math.inf:
            raise InputError(f"{measure} is {self.slope.value:g}, so it has no relative change.")

    def ranked(self, names: Iterable[str] | None = None) -> dict[str, float]:
        """The largest first. By default, all the parameters that can vary smoothly."""
        found = {}
        for name in self._numbers() if names is None else names:
            if (elasticity := self._of(name)) is not None:
                found[name] = elasticity
            elif names is not None:
                raise InputError(f"{name} is not a number that the model lets vary smoothly.")
        return dict(sorted(found.items(), key=lambda pair: -np.nan_to_num(abs(pair[1]), nan=-1)))

    def _numbers(self) -> Iterator[str]:
        for name, value in self.values.items():
            if hasattr(value, "keys") and not hasattr(value, "nnz"):
                keys = [key for key, _ in value.items()]
            elif isinstance(value, list | tuple) or np.ndim(value) == 1:
                keys = list(range(len(value)))
            else:
                yield name
                continue
            if len(keys) <= _LONGEST_LIST:
                yield from (f"{name}[{key}]" for key in keys)
            else:
                give_notice(f"{name} has too many entries to rank. Use lf.gradient, or by=.")

    def _of(self, name: str) -> float | None:
        """None for a count, or anything else that is no real number."""
        x = value_of(name, self.values)
        if not isinstance(x, numbers.Real) or isinstance(x, bool) or self.job.is_whole(name):
            return None
        if not x or not math.isfinite(x):
            return None if x else 0.0
        built: dict[float, Any] = {}
        for step in (_STEP, -_STEP, 2 * _STEP, -2 * _STEP):  # the longer ones at a range's end
            if len(built) < 2 and (abs(step) == _STEP or step / 2 in built):
                built |= self._built(name, float(x), step)
        if len(built) < 2 or not all(map(self._is_alike, built.values())):
            return None if float(x).is_integer() else self._undefined(name, "changes its shape")
        (h, first), (k, second) = built.items()
        (a, size), (b, other) = self._change(first) / h, self._change(second) / k
        if abs(a - b) > _BEND * (abs(size) + abs(other)) + GRADIENT_TOLERANCE / 100:
            return self._undefined(name, "has a kink or a jump")
        moved = first.rates[self.model.resting][self.pi[self.model.resting] > 0] * h
        if moved.any():
            if moved.min() < 0 < moved.max():
                return self._undefined(name, "has net rates of zero that move both ways")
            way = "rise" if (moved.max() > 0) == (self.measure == "p_full") else "fall"
            give_notice(f"A net rate is zero, so the elasticity by {name} holds for a {way} only.")
        return float((a * k - b * h) / (k - h)) + 0.0

    def _built(self, name: str, x: float, step: float) -> dict[float, Any]:
        try:
            with collecting():
                return {step: self.job.build(**{**self.changes, name: x * (1 + step)})}
        except InputError:
            return {}

    def _is_alike(self, other: Any) -> bool:
        N = self.model.transitions
        return (
            isinstance(other, FluidModel)
            and not other.noisy.size
            and bool(other.buffer) == bool(self.buffer)
            and np.array_equal(other.transitions.indptr, N.indptr)
            and np.array_equal(other.transitions.indices, N.indices)
        )

    def _change(self, other: FluidModel) -> Any:
        """The measure's relative change to first order, and the total size of its terms."""
        model, slope = self.model, self.slope
        factors = [own_factor(each, self.measure, self.pi) for each in (other, model)]
        terms = np.r_[
            slope.generator.data * (other.transitions.data - model.transitions.data),
            slope.rates * (other.rates - model.rates),
            slope.buffer * ((other.buffer or 0.0) - self.buffer),
            slope.value * (factors[0] / factors[1] - 1),
        ]
        return np.array([terms.sum(), np.abs(terms).sum()]) / slope.value

    @staticmethod
    def _undefined(name: str, why: str) -> float:
        give_notice(f"The elasticity by {name} is undefined: at that value the model {why}.")
        return math.nan
