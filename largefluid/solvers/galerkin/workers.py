"""The tables on Dask workers, as a tile for each panel.

A run of steps is one task for each panel. It writes to copies, so Dask may spill any tile, and
make it again after a loss. A panel numbers its own phases first and then its halo, the phases of
other panels that its transitions lead to. So the kernels need not know that they see only a part.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Indices, Matrix, Sparse
from ...linalg.backend import spans
from ...linalg.homes import homes
from ...linalg.tiled import OnDask, Tiled
from . import kernels
from .costs import panel_rows, worker_room
from .panels import (
    Around,
    Changed,
    Made,
    Panels,
    Step,
    Sum,
    added_up,
    flattened,
    run_steps,
    unmarked,
)


class _Table(Tiled):
    dtype: Any
    is_zero = True  # until a step writes it. Each task then makes its own zeros, and none travel.


class _Pieces(Tiled):
    """Any other object for each panel."""

    def __init__(self, backend: OnDask, pieces: Sequence[Any]) -> None:
        super().__init__(backend, (len(pieces), 1), [[piece] for piece in pieces])


class _Slot(NamedTuple):
    """In place of a step's argument: its position among a task's inputs."""

    position: int


class OnWorkers(Panels):
    backend: OnDask

    def __init__(self, N: Sparse, dense: OnDask) -> None:
        self.N, self.machine = N, dense.machine
        self.backend = OnDask(dense.tasks.client, panel_rows(N.shape[0], self.machine), terms=1)
        self.tasks, self._spans = self.backend.tasks, spans(N.shape[0], self.backend.tile)
        self._homes = homes(len(self._spans))
        self._halos = [self._halo(rows) for rows in self._spans]
        self._pattern = self._sent(self._renumbered(k) for k in range(len(self._spans)))
        self._wanted = [self._sources(halo) for halo in self._halos]

    def zeros(self, width: int, dtype: Any, is_idle: bool = False) -> Any:
        grid = [
            [self.tasks.call(np.zeros, (rows.stop - rows.start, width), dtype, home=home)]
            for rows, home in zip(self._spans, self._homes, strict=True)
        ]
        table = _Table(self.backend, (self.N.shape[0], width), grid)
        table.dtype = dtype
        return table

    def chain(self, *vectors: Array) -> Any:
        pairs = zip(self._pattern.tiles, self.rows(*vectors).tiles, strict=True)
        return _Pieces(self.backend, [self.tasks.call(operator.add, a, b) for [a], [b] in pairs])

    def rows(self, *parts: Array | Sparse, around: bool = False) -> Any:
        places = (
            np.r_[rows, halo] if around else rows
            for rows, halo in zip(self._spans, self._halos, strict=True)
        )
        return self._sent(flattened([part[rows] for part in parts]) for rows in places)

    def sums(self, *steps: Step) -> list[Any]:
        marked = [a for step in steps for a in step[1:]]
        used: list[Any] = list(
            {id(X): X for X in map(unmarked, marked) if isinstance(X, Tiled)}.values()
        )
        slots = {id(X): _Slot(k) for k, X in enumerate(used)}
        marks = [[type(a) for a in marked if unmarked(a) is X] for X in used]
        written = [k for k, kinds in enumerate(marks) if Made in kinds or Changed in kinds]
        fresh = {
            k: (X.shape[1], X.dtype)
            for k, X in enumerate(used)
            if isinstance(X, _Table) and (X.is_zero or marks[k][0] is Made)
        }
        program = [
            (loop.__name__, *(slots.get(id(unmarked(a)), a) for a in arguments))
            for loop, *arguments in steps
        ]
        around = next((j for j, kinds in enumerate(marks) if Around in kinds), None)
        call, results = self.tasks.call, []
        for k, rows in enumerate(self._spans):
            inputs = [None if j in fresh else X.tiles[k][0] for j, X in enumerate(used)]
            halo = [] if around is None or around in fresh else self._around(used[around], k)
            sizes = rows.stop - rows.start, self._halos[k].size
            plan = _Plan(*sizes, program, len(used), fresh, written, around)
            results.append(call(plan, *inputs, *halo, home=self._homes[k]))
        for position, j in enumerate(written):
            used[j].tiles = [[call(operator.getitem, found, position)] for found in results]
            used[j].is_zero = False
            self.tasks.register(used[j])
        if not any(isinstance(a, Sum) for a in marked):
            return []
        return added_up(self._fetched([call(operator.getitem, found, -1) for found in results]))

    def times(self, X: Matrix, small: Array) -> Matrix:
        return self.backend.product(X, small)

    def shares(self, size: float) -> int:
        return max(self.machine.cores, int(4 * size / worker_room(self.machine)))

    def keep(self, make: Callable[..., Any], common: Any, parts: Sequence[Any]) -> Any:
        shared = self.tasks.shared(common)
        places = zip(parts, homes(len(parts)), strict=True)
        return _Pieces(self.backend, [self.tasks.call(make, shared, x, home=h) for x, h in places])

    def each(self, method: Callable[..., Array], kept: Any, vectors: Array) -> list[Array]:
        shared = self.tasks.shared(vectors)
        return self._fetched([self.tasks.call(method, share, shared) for [share] in kept.tiles])

    def by_columns(
        self, method: Callable[..., Array], kept: Any, columns: Sequence[slice], X: Any
    ) -> Matrix:
        call, whole = self.tasks.call, slice(None)
        gathered = (
            call(_stacked, 0, *(call(_part, tile, whole, part) for [tile] in X.tiles), home=home)
            for part, home in zip(columns, homes(len(columns)), strict=True)
        )
        made = [call(method, share, B) for [share], B in zip(kept.tiles, gathered, strict=True)]
        grid = [
            [call(_stacked, 1, *(call(_part, B, rows, whole) for B in made), home=home)]
            for rows, home in zip(self._spans, self._homes, strict=True)
        ]
        return Tiled(self.backend, X.shape, grid)

    def _halo(self, rows: slice) -> Indices:
        is_reached = np.zeros(self.N.shape[0], bool)
        is_reached[self.N.indices[self.N.indptr[rows.start] : self.N.indptr[rows.stop]]] = True
        is_reached[rows] = False
        return np.flatnonzero(is_reached).astype(self.N.indices.dtype)

    def _renumbered(self, k: int) -> tuple[Any, ...]:
        band, seen = self.N[self._spans[k]], np.r_[self._spans[k], self._halos[k]]
        number = np.empty(self.N.shape[0], band.indices.dtype)
        number[seen] = np.arange(seen.size)
        shape = band.shape[0], seen.size
        local = sp.csr_array((band.data, number[band.indices], band.indptr), shape)
        local.sort_indices()
        return flattened([local])

    def _sources(self, halo: Indices) -> tuple[list[tuple[int, bool]], _Pieces]:
        """The panels that a halo lies in, whether it fills them, and its rows in each."""
        parts = np.split(halo, np.searchsorted(halo, [rows.start for rows in self._spans[1:]]))
        sizes = [rows.stop - rows.start for rows in self._spans]
        sources = [(j, part.size == sizes[j]) for j, part in enumerate(parts) if part.size]
        rows = [
            self.tasks.shared(parts[j] - self._spans[j].start, self._homes[j]) for j, _ in sources
        ]
        return sources, _Pieces(self.backend, rows)

    def _around(self, X: Tiled, k: int) -> list[Any]:
        """A panel's halo in a table. Rows are picked where they are, and only they travel."""
        sources, picked = self._wanted[k]
        return [
            X.tiles[j][0] if is_whole else self.tasks.call(np.take, X.tiles[j][0], rows, 0)
            for (j, is_whole), [rows] in zip(sources, picked.tiles, strict=True)
        ]

    def _sent(self, pieces: Any) -> _Pieces:
        sent = _Pieces(self.backend, list(map(self.tasks.shared, pieces, self._homes)))
        self.tasks.send()
        return sent

    def _fetched(self, pieces: Sequence[Any]) -> list[Any]:
        return [value for [value] in _Pieces(self.backend, pieces).fetch()]


@dataclass
class _Plan:
    """What a task does with its inputs, which are followed by the halo of the one read `around`."""

    rows: int
    halo: int
    steps: list[Step]
    inputs: int
    fresh: dict[int, tuple[int, Any]]
    written: list[int]
    around: int | None

    @property
    def __name__(self) -> str:
        """By a task's name, Dask learns how long it takes."""
        return "_".join(step[0] for step in self.steps)

    def __call__(self, *given: Any) -> tuple[Any, ...]:
        inputs = list(given[: self.inputs])
        for k, (width, dtype) in self.fresh.items():
            inputs[k] = np.zeros((self.rows + self.halo * (k == self.around), width), dtype)
        for k in set(self.written) - self.fresh.keys():
            inputs[k] = inputs[k].copy()
        if self.around is not None and (halo := given[self.inputs :]):
            inputs[self.around] = np.concatenate([inputs[self.around], *halo])
        steps = [(getattr(kernels, name), *arguments) for name, *arguments in self.steps]
        totals = run_steps(
            0, self.rows, steps, lambda a: _usual(inputs[a.position] if type(a) is _Slot else a)
        )
        return *(inputs[k] for k in self.written), totals


def _usual(argument: Any) -> Any:
    """Arrays that have travelled may be read-only, and Numba would compile once more for those."""
    if isinstance(argument, tuple):
        return tuple(map(_usual, argument))
    return (
        np.require(argument, None, ["C", "A", "W"])
        if isinstance(argument, np.ndarray)
        else argument
    )


def _part(X: Array, rows: slice, columns: slice) -> Array:
    return X[rows, columns].copy()


def _stacked(axis: int, *parts: Array) -> Array:
    return np.concatenate(parts, axis)
