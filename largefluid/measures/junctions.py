"""The queue watched only at zero, at the thresholds and at the top: a finite Markov chain.

Its states are (edge, phase). One that sticks moves by the edge's generator. Any other enters a
layer, whose strip says where it comes out. The chain is block tridiagonal, and is solved by GTH.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._types import Array, Matrix, Sparse
from ..errors import NoStationaryLawError
from ..linalg.backend import Backend, row_sums
from ..linalg.dense import multiply_add
from ..regimes import RegimeModel
from .layers import Layer

# A chain that is killed this rarely spends its life in equilibrium. Groups of states that exchange
# less often are refused, before the strips' rounding to 1e-150 could decide their weights.
_KILLING = 1e-135


class Junction:
    """The states of one edge, and the chain's moves out of them.

    Attributes:
        rises, falls: Which phases leave the edge upwards, and downwards.
        stay: The mean time of one visit, which is zero unless the phase sticks.
        within, up, down: The probabilities of moving to this edge, the next, and the previous.
    """

    def __init__(self, model: RegimeModel, layers: Sequence[Layer], k: int) -> None:
        rates = [np.zeros(model.phases), *(regime.rates for regime in model.regimes)]
        is_top = k == len(layers)
        self.rises = (rates[k + 1] > 0) if not is_top else np.zeros(model.phases, bool)
        self.falls = (rates[k] < 0) & (is_top or rates[k + 1] < 0)
        inner = (regime.transitions for regime in model.regimes[1:])
        T = [model.empty_transitions, *inner, model.full_transitions][k]
        outflow = row_sums(T)
        self.stay = ~(self.rises | self.falls) / np.where(outflow > 0, outflow, 1)
        self.within: Matrix = _rows(self.stay, T)
        self.up: Matrix = None
        self.down: Matrix = None
        if not is_top:
            (rising, falling), strip = layers[k].entries, layers[k].strip
            enter = _rows(self.rises, rising.T)
            self.within = multiply_add(enter @ strip.G, falling, self.within)
            self.up = enter @ strip.E @ rising
        if k:
            (rising, falling), strip = layers[k - 1].entries, layers[k - 1].strip
            enter = _rows(self.falls, falling.T)
            self.within = multiply_add(enter @ strip.H, rising, self.within)
            self.down = enter @ strip.F @ falling


class Traffic(NamedTuple):
    """By edge and phase, up to one factor: the mass that sticks, and the flows up and down."""

    mass: Array
    up: Array
    down: Array


def traffic(model: RegimeModel, layers: Sequence[Layer], backend: Backend) -> Traffic:
    """The equilibrium of the edges. With an unlimited buffer the last edge's rows are zero."""
    count = len(layers) + (model.buffer is not None)
    backend.require(32.0 * count * model.phases**2, f"Joining {len(layers)} regimes")
    junctions = [Junction(model, layers, k) for k in range(count)]
    found = np.zeros((3, len(layers) + 1, model.phases))
    for k, visits in enumerate(_equilibrium(junctions, backend)):
        found[:, k] = visits * np.array([junctions[k].stay, junctions[k].rises, junctions[k].falls])
    return Traffic(*found)


def _equilibrium(junctions: list[Junction], backend: Backend) -> Array:
    """Inverse iteration from two starts, which agree if the equilibrium is unique."""
    lives = _lives(junctions, backend)
    laws = np.random.default_rng(0).random((len(lives), 2, len(junctions[0].stay)))
    for _ in range(4):
        for k in reversed(range(1, len(lives))):
            laws[k - 1] += laws[k] @ lives[k] @ junctions[k].down
        for k, life in enumerate(lives):
            laws[k] = (laws[k] + (laws[k - 1] @ junctions[k - 1].up if k else 0)) @ life
        laws /= laws.sum(axis=(0, 2), keepdims=True)
    first, second = laws[:, 0], laws[:, 1]
    if not (np.abs(first - second) <= 1e-12 * first + 1e-280).all():
        raise NoStationaryLawError(
            "The long run depends on the start: the levels and phases fall into groups that the "
            "queue never moves between, or with a probability below 1e-130. Solve each group as a "
            "model of its own, or add the missing transitions."
        )
    return first


def _lives(junctions: list[Junction], backend: Backend) -> list[Matrix]:
    """For each edge, the expected visits to its states before the chain is killed or goes lower."""
    lives: list[Matrix] = []
    killed = np.zeros(len(junctions[0].stay))
    for k in reversed(range(len(junctions))):
        here, moves = junctions[k], junctions[k].within
        if lives:
            above = here.up @ lives[-1]
            moves, killed = multiply_add(above, junctions[k + 1].down, moves), above @ killed
        killed = killed + _KILLING
        lives.append(backend.inverse(moves, killed + (row_sums(here.down) if k else 0)))
    return lives[::-1]


def _rows(factors: np.ndarray, A: Sparse) -> Sparse:
    return sp.csr_array(sp.diags_array(factors.astype(float)) @ A)
