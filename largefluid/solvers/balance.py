"""The phase process on its own: its closed class, its stationary law and the mean drift."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._types import Array, Indices, Sparse
from ..errors import NoStationaryLawError, UnstableError
from ..linalg.backend import Backend
from ..linalg.dense import EPS
from ..linalg.elimination import stationary_vector
from ..linalg.threads import computing
from ..model import FluidModel

SMALLEST_MARGIN = 1e-12  # below which the rounding of the rates decides an unlimited level


@dataclass(frozen=True)
class Balance:
    """A model with π, the stationary law of its phase, and the phases of its closed class."""

    model: FluidModel
    pi: Array
    closed: Indices

    @cached_property
    def flows(self) -> tuple[Array, Array]:
        """π|c| on the rising and on the falling phases."""
        flow = self.pi * np.abs(self.model.rates)
        return flow[self.model.rising], flow[self.model.falling]

    @cached_property
    def drift(self) -> float:
        """The mean net rate."""
        return float(self.flows[0].sum() - self.flows[1].sum())

    @property
    def load(self) -> float:
        """Mean input over mean service, or without input rates, mean rise over mean fall."""
        inflow = self.model.input_rates
        mean_input = float(self.flows[0].sum() if inflow is None else self.pi @ inflow)
        mean_service = mean_input - self.drift
        return mean_input / mean_service if mean_service > 0 else np.inf

    @property
    def margin(self) -> float:
        """The drift's size, relative to the two flows whose difference it is."""
        total = self.flows[0].sum() + self.flows[1].sum()
        return abs(self.drift) / total if total else 0.0

    @property
    def recurrence(self) -> str:
        """One of "positive", "null" and "transient"."""
        if self.margin <= EPS * (20 + self.model.phases**0.5):  # the rounding error in π
            return "null"
        return "positive" if self.drift < 0 else "transient"

    @property
    def typical_rise(self) -> float:
        """The level gained between two jumps of the phase, on average: the model's own scale."""
        jumps = self.pi @ self.model.outflow
        return float(self.flows[0].sum() / jumps) if jumps else 1.0

    @property
    def instability(self) -> str | None:
        """Why an unlimited buffer has no stationary level, or None if it has one."""
        if self.recurrence == "positive":
            return None
        trouble = "has zero drift" if self.recurrence == "null" else "is unstable"
        return (
            f"The queue {trouble} (mean drift {self.drift:.6g}, load {self.load:.6g}), so in an "
            "unlimited buffer its level has no stationary distribution. Lower the load below 1, "
            "or give a buffer."
        )

    def require_stable(self) -> None:
        """Raise unless an unlimited buffer has a stationary level."""
        if self.instability:
            raise UnstableError(f"{self.instability} solve() still gives the return matrices.")


def find_balance(model: FluidModel, backend: Backend) -> Balance:
    """Compute π, after making sure that it is unique and that the level moves."""
    closed = closed_class(model)
    pi = np.zeros(model.phases)
    with computing(model.phases):
        pi[closed] = stationary_vector(restricted(model.transitions, closed), backend)
    return Balance(model, pi, closed)


def restricted(N: Sparse, phases: Indices) -> Sparse:
    """The transitions among some phases, given in increasing order."""
    return N if len(phases) == N.shape[0] else N[phases][:, phases]


def classes(T: Sparse) -> tuple[Indices, Indices]:
    """The communicating class of each phase, and the classes that the chain never leaves."""
    count, labels = connected_components(T, connection="strong")
    source, target = np.repeat(labels, np.diff(T.indptr)), labels[T.indices]
    return labels, np.setdiff1d(np.arange(count), source[source != target])


def closed_class(model: FluidModel) -> Indices:
    """The phases of the one closed class."""
    labels, closed = classes(model.transitions)
    moving = np.bincount(labels, weights=model.rates != 0)[closed] > 0
    if not moving.all():
        phases = np.flatnonzero(labels == closed[~moving][0])
        raise NoStationaryLawError(
            f"The chain has a closed set of {phases.size} zero-rate phases ({_list(model, phases)}"
            "). The level freezes there wherever it happens to be, so it has no stationary "
            "distribution. Add a transition out of them, or give one of them a rate."
        )
    if closed.size > 1:
        shown = "; ".join(_list(model, np.flatnonzero(labels == label)) for label in closed[:3])
        raise NoStationaryLawError(
            f"The chain has {closed.size} closed classes (phases {shown}), so the long run depends "
            "on the first phase. Solve each class as a model of its own, or add the missing "
            "transitions between them."
        )
    return np.flatnonzero(labels == closed[0])


def _list(model: FluidModel, phases: Indices) -> str:
    names = [model.names[i] if model.names else str(i) for i in phases[:4]]
    return ", ".join(names) + (", ..." if len(phases) > 4 else "")
