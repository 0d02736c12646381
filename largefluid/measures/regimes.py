"""The stationary level of a `RegimeModel`: its layers, weighted by the traffic at their edges."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._types import Array, Indices
from ..errors import AccuracyError, InputError, NoStationaryLawError, UnstableError
from ..linalg.elimination import stationary_vector
from ..linalg.threads import computing
from ..model import FluidModel
from ..regimes import RegimeModel
from ..solvers.balance import SMALLEST_MARGIN, Balance, classes, restricted
from ..solvers.problem import Options, Problem
from .junctions import traffic
from .layers import REFINEMENTS, ROUTE, Layer
from .level import Level, first_root

_TOLERANCE = 1e-10  # on the balance of the flows up and down
_RAREST = 1e-130  # below this, the strips' rounding to 1e-150 begins to show


def regime_level(model: RegimeModel, options: Options) -> RegimeLevel:
    """The stationary law. Of the options, the back end, linear solver and callback apply."""
    with computing(model.phases):
        for k, regime in enumerate(model.regimes):
            require_motion(regime, f"Regime {k}")
        top = _layer(model, -1, options)  # first, as it may be unstable
        lower = [_layer(model, k, options) for k in range(len(model.thresholds))]
        return RegimeLevel(model, [*lower, top], options)


def _layer(model: RegimeModel, k: int, options: Options) -> Layer:
    width = float(np.diff(model.edges)[k])
    if math.isinf(width):
        _require_stable(model.regimes[k], options)
    return Layer(Problem(model.regimes[k], options), width)


class RegimeLevel(Level):
    """A `Level` with mass at the thresholds. Probabilities are accurate down to 1e-130.

    Attributes:
        atoms: P(level = threshold), for each threshold.
        regime_probabilities: P(regime, phase). A threshold counts to the regime above it.
    """

    route = ROUTE

    def __init__(self, model: RegimeModel, layers: list[Layer], options: Options) -> None:
        self._model, self._layers, self.buffer = model, layers, model.buffer
        self._edges, self._options = np.array(model.edges), options
        self.iterations = sum(len(layer.seams) for layer in layers)
        stuck, up, down = traffic(model, layers, options.backend)
        self._inflows = [
            np.concatenate([layer.entries[0] @ up[k], layer.entries[1] @ down[k + 1]])
            for k, layer in enumerate(layers)
        ]
        inside = self._integrals(0)
        total = stuck.sum() + inside.sum()
        self._inflows = [inflow / total for inflow in self._inflows]
        self._stuck, self._inside = stuck / total, inside / total
        self.regime_probabilities = self._inside + self._stuck[:-1]
        self.regime_probabilities[-1] += self._stuck[-1]
        self.phase_probabilities = self.regime_probabilities.sum(axis=0)
        self.atoms = dict(
            zip(model.thresholds, self._stuck[1:-1].sum(axis=1).tolist(), strict=True)
        )
        self.residual = self._imbalance()

    def _imbalance(self) -> float:
        """In each layer the level rises as much as it falls, which the solve never used."""
        flows = self._inside * [regime.rates for regime in self._model.regimes]
        worst = float(np.max(np.abs(flows.sum(axis=1)) / (np.abs(flows).sum(axis=1) + _RAREST)))
        if not worst <= _TOLERANCE:
            raise AccuracyError(
                f"The flows up and down differ by {worst:.1e} in a regime. Use "
                "linear_solver='scipy', or remove the model's most extreme rates."
            )
        return worst

    def _integrals(self, order: int) -> Array:
        """E[level^order; phase] over the inside of each layer."""
        parts = zip(self._layers, self._inflows, self._edges, strict=False)
        with computing(self._model.phases):
            return np.array([layer.moments(flow, edge, order)[-1] for layer, flow, edge in parts])

    def _around(self, x: Array) -> Array:
        """The tables of `_head`, `_density` and `_tail`."""
        tables = np.empty((3, x.size, self._model.phases))
        for k, (floor, ceiling) in enumerate(pairwise(self._edges)):
            if (here := (floor <= x) & (x < ceiling)).any():
                with computing(self._model.phases):
                    tables[:, here] = self._layers[k].around(self._inflows[k], x[here] - floor)
                tables[0, here] += self._stuck[: k + 1].sum(axis=0) + self._inside[:k].sum(axis=0)
                tables[2, here] += self._stuck[k + 1 :].sum(axis=0)
                tables[2, here] += self._inside[k + 1 :].sum(axis=0)
        return tables

    def _head(self, x: Array, per_phase: bool) -> Array:
        return self._around(x)[0] if x.any() else np.tile(self._stuck[0], (x.size, 1))

    def _density(self, x: Array, per_phase: bool) -> Array:
        return self._around(x)[1]

    def _tail(self, x: Array, per_phase: bool) -> Array:
        return self._around(x)[2]

    def _moment(self, order: int, per_phase: bool) -> Array:
        edges = np.nan_to_num(self._edges, posinf=0)
        return self._integrals(order).sum(axis=0) + edges**order @ self._stuck

    def _full(self) -> Array:
        return self._stuck[-1]

    def _quantile(self, tail: float, head: float) -> float:
        for edge, atom in self.atoms.items():
            if (
                atom
                and 0 <= (tail - self.sf(edge) if tail <= head else self.cdf(edge) - head) < atom
            ):
                return edge
        return super()._quantile(tail, head)

    @cached_property
    def decay_rate(self) -> float:
        """The top regime's, were it unlimited. Infinite if the level never rises there."""
        with computing(self._model.phases):
            if self.buffer is None:
                return self._layers[-1].decay_rate
            return _layer(self._model.with_buffer(None), -1, self._options).decay_rate

    @property
    def loss_rate(self) -> float:
        return float(self._full() @ self._model.regimes[-1].rates)

    @property
    def loss_ratio(self) -> float:
        """The share of the input that is lost. The model must have input rates."""
        inflow = [regime.input_rates for regime in self._model.regimes]
        if inflow[0] is None:
            raise InputError(
                "The lost share needs the input rates, and the model has only net rates. "
                "Pass input_rates= to RegimeModel, or use loss_rate."
            )
        return self.loss_rate and self.loss_rate / float(np.sum(self.regime_probabilities * inflow))

    def with_buffer(self, buffer: float | None) -> RegimeLevel:
        """The law for another buffer size. Only the top regime is solved again."""
        model, options = self._model.with_buffer(buffer), self._options
        with computing(model.phases):
            return RegimeLevel(model, [*self._layers[:-1], _layer(model, -1, options)], options)

    def smallest_buffer(
        self, *, loss_rate: float | None = None, loss_ratio: float | None = None
    ) -> float:
        """The buffer size above the last threshold at which the loss falls to a target.

        The top regime must drift down. If any such size will do, it is just above the threshold.
        """
        given = [value for value in (loss_rate, loss_ratio) if value is not None]
        if len(given) != 1 or not _RAREST <= given[0] < math.inf:
            raise InputError("Give either loss_rate or loss_ratio, as a number from 1e-130 up.")
        _require_stable(self._model.regimes[-1], self._options)
        usual = self._layers[-1].height * 2**REFINEMENTS
        least = max(self._edges[-2] * (1 + 1e-12), usual * 1e-12)

        def excess(more: float) -> float:
            law = self.with_buffer(least + more)
            loss = law.loss_ratio if loss_rate is None else law.loss_rate
            return math.log(max(loss, 1e-300) / given[0])

        more = first_root(excess, usual, math.inf, 1e-10) if excess(0) > 0 else 0.0
        return float(least + more * (1 + 2e-10))


def require_motion(model: FluidModel, label: str) -> None:
    """Refuse zero-rate phases that are never left, in which a path would never cross the layer."""
    for phases in _closed_classes(model):
        if not model.rates[phases].any():
            raise NoStationaryLawError(
                f"{label} has a closed set of {phases.size} zero-rate phases, among them phase "
                f"{phases[0]}. The level freezes there wherever it happens to be. Add a transition "
                "out of them, or give one of them a rate."
            )


def _require_stable(top: FluidModel, options: Options) -> None:
    """Each closed class of an unlimited regime must drift down."""
    for phases in _closed_classes(top):
        pi = np.zeros(top.phases)
        pi[phases] = stationary_vector(restricted(top.transitions, phases), options.backend)
        balance = Balance(top, pi, phases)
        if balance.recurrence != "positive":
            raise UnstableError(
                f"The top regime's mean drift is {balance.drift:.6g}, so the level does not settle "
                "in an unlimited buffer. Make that drift negative, or give the model a buffer."
            )
        if balance.margin < SMALLEST_MARGIN:
            raise AccuracyError(
                f"The top regime's load is within {2 * balance.margin:.1e} of 1, which double "
                "precision cannot resolve. Lower the load, or give the model a buffer."
            )


def _closed_classes(model: FluidModel) -> Iterator[Indices]:
    labels, closed = classes(model.transitions)
    return (np.flatnonzero(labels == label) for label in closed)
