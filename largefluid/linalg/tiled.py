"""Dense matrices as grids of tiles on Dask workers.

Each operation submits its tasks at once and returns without waiting, so code reads as with NumPy.
Only a product with a vector or a thin matrix waits, and brings its small result to the caller.
Inputs enter as tasks, never by scattering, so Dask can recompute whatever a dead worker held.
"""

from __future__ import annotations

import operator
import uuid
from collections.abc import Callable, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask.task_spec import Task, TaskRef
from distributed import Client, Future

from .._types import Array, Sparse
from ..errors import InputError
from . import dense
from .backend import ColumnSource, spans
from .tiling import choose_tiling, pivot_tiles

Grid = list[list[Any]]


def on_client(client: Client, side: int, tile: int | None) -> OnDask:
    """The back end for blocks of about `side` rows, with tiles that suit the workers it has now."""
    if not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client, not a {type(client).__name__}.")
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    memory = min((w["memory_limit"] / w["nthreads"] for w in workers), default=0) or 2e9
    return OnDask(client, *choose_tiling(side, sum(w["nthreads"] for w in workers), memory, tile))


class Graph:
    """Tasks being gathered for one submission."""

    def __init__(self, name: str) -> None:
        self.name = f"{name}-{uuid.uuid4().hex}"
        self.tasks: dict[Any, Task] = {}

    def call(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """Add a task. Its arguments may be futures, other tasks of this graph, or plain data."""
        key = (self.name, len(self.tasks))
        inputs = (TaskRef(a.key) if isinstance(a, Future) else a for a in arguments)
        self.tasks[key] = Task(key, function, *inputs)
        return TaskRef(key)

    def shared(self, value: Any) -> TaskRef:
        """Data that several tasks read, sent once."""
        return self.call(_same, value)

    def sum_of_products(self, left: Sequence[Any], right: Sequence[Any], terms: int) -> TaskRef:
        """Σ left[k] @ right[k], as a chain of tasks, so that no partial products pile up."""
        factors = [factor for pair in zip(left, right, strict=True) for factor in pair]
        total: Any = None
        for start in range(0, len(factors), 2 * terms):
            total = self.call(_accumulate, total, *factors[start : start + 2 * terms])
        return total

    def submit(self, client: Client, grid: Grid) -> list[list[Future]]:
        """Start the tasks, and return the futures of those in `grid`."""
        return client.get(self.tasks, [[task.key for task in row] for row in grid], sync=False)


def _same(value: Any) -> Any:
    return value


def _accumulate(total: Array | None, *factors: Any) -> Array:
    for A, B in zip(factors[::2], factors[1::2], strict=True):
        total = A @ B if total is None else dense.multiply_add(A, B, total)
    return dense.filled(total)


def _entrywise(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*map(dense.filled, arguments))


def _largest(function: Callable[..., Array], *arguments: Any) -> float:
    return float(np.max(_entrywise(function, *arguments)))


def _rescale(A: Array, column: Array) -> Array:
    return dense.flush(A * column)


def _panel(source: ColumnSource, start: int, stop: int) -> Array:
    edges = [*range(start, stop, dense.PANEL), stop]
    return np.hstack([source.columns(a, b) for a, b in pairwise(edges)])


def _rows(panel: Array, start: int, stop: int) -> Array:
    return panel[start:stop].copy()


class Tiled:
    """A dense matrix whose tiles are futures."""

    __array_ufunc__ = None  # so that `ndarray @ Tiled` comes here

    def __init__(self, backend: OnDask, shape: tuple[int, int], tiles: Grid) -> None:
        self.backend, self.shape, self.tiles = backend, shape, tiles

    def __matmul__(self, other: Tiled | Sparse | Array) -> Any:
        if isinstance(other, np.ndarray):
            thin = self.backend.product(self, other.reshape(len(other), -1), whole_columns=True)
            return np.vstack([row[0] for row in thin.fetch()]).reshape(-1, *other.shape[1:])
        return self.backend.product(self, other)

    def __rmatmul__(self, other: Sparse | Array) -> Any:
        if isinstance(other, np.ndarray):
            thin = self.backend.product(np.atleast_2d(other), self, whole_rows=True)
            return np.hstack(thin.fetch()[0]).reshape(*other.shape[:-1], -1)
        return self.backend.product(other, self)

    def __add__(self, other: Any) -> Tiled:
        return self.backend.map(operator.add, self, other)

    def __sub__(self, other: Any) -> Tiled:
        return self.backend.map(operator.sub, self, other)

    def __mul__(self, other: Any) -> Tiled:
        return self.backend.map(operator.mul, self, other)

    __radd__, __rmul__ = __add__, __mul__

    @property
    def T(self) -> Tiled:
        graph = Graph("transpose")
        grid = [[graph.call(np.transpose, a) for a in row] for row in zip(*self.tiles, strict=True)]
        return self.backend.submit(graph, self.shape[::-1], grid)

    def fetch(self) -> Grid:
        """Wait for the tiles and bring them here. For thin matrices only."""
        return self.backend.client.gather(self.tiles)


class OnDask:
    """The `Backend` of a `distributed.Client`, with the tiles and terms of a `Tiling`."""

    def __init__(self, client: Client, tile: int, terms: int) -> None:
        self.client, self.tile, self.terms = client, tile, terms

    @property
    def cores(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def require(self, size: float, what: str) -> None:
        """Workers spill to disk, so memory sets no limit here."""

    def submit(self, graph: Graph, shape: Sequence[int], grid: Grid) -> Tiled:
        return Tiled(self, (shape[0], shape[1]), graph.submit(self.client, grid))

    def _cut(self, A: Any, rows: list[slice], columns: list[slice]) -> Grid:
        """The pieces of A that meet each tile, with NumPy's broadcasting."""
        if isinstance(A, Tiled):
            return A.tiles
        if sp.issparse(A):
            return [[band[:, j] for j in columns] for band in (sp.csr_array(A)[i] for i in rows)]
        A, whole = np.atleast_2d(A), slice(None)
        tall, wide = A.shape[0] > 1, A.shape[1] > 1
        return [[A[i if tall else whole, j if wide else whole] for j in columns] for i in rows]

    def _operand(self, graph: Graph, A: Any, rows: list[slice], columns: list[slice]) -> Grid:
        """As `_cut`, for a factor of a product. An empty sparse piece is None."""
        if isinstance(A, Tiled):
            return A.tiles
        return [
            [graph.shared(piece) if piece.size else None for piece in row]
            for row in self._cut(A, rows, columns)
        ]

    def product(
        self, A: Any, B: Any, whole_rows: bool = False, whole_columns: bool = False
    ) -> Tiled:
        graph = Graph("product")
        (height, inner), width = A.shape, B.shape[1]
        rows = spans(height, height if whole_rows else self.tile)
        columns = spans(width, width if whole_columns else self.tile)
        left = self._operand(graph, A, rows, spans(inner, self.tile))
        right = self._operand(graph, B, spans(inner, self.tile), columns)

        def tile(i: int, j: int) -> TaskRef:
            pairs = [(a, row[j]) for a, row in zip(left[i], right, strict=True)]
            pairs = [(a, b) for a, b in pairs if a is not None and b is not None]
            if pairs:
                return graph.sum_of_products(
                    [a for a, _ in pairs], [b for _, b in pairs], self.terms
                )
            shape = rows[i].stop - rows[i].start, columns[j].stop - columns[j].start
            return graph.call(np.zeros, shape)

        grid = [[tile(i, j) for j in range(len(columns))] for i in range(len(rows))]
        return self.submit(graph, (height, width), grid)

    def outer(self, left: Array, right: Array) -> Tiled:
        graph, shape = Graph("outer"), (len(left), right.shape[1])
        tall = [graph.shared(left[i]) for i in spans(shape[0], self.tile)]
        wide = [graph.shared(right[:, j]) for j in spans(shape[1], self.tile)]
        return self.submit(
            graph, shape, [[graph.call(np.matmul, a, b) for b in wide] for a in tall]
        )

    def matrix(self, A: Sparse | Array | Tiled) -> Tiled:
        return A if isinstance(A, Tiled) else self.map(np.array, A)

    def from_columns(self, source: ColumnSource, sizes: Sequence[int]) -> list[list[Tiled]]:
        recipe = Graph("source")
        [[maker]] = recipe.submit(self.client, [[recipe.shared(source)]])
        offsets = np.cumsum([0, *sizes]).tolist()
        cuts = [
            [(offset + span.start, offset + span.stop) for span in spans(size, self.tile)]
            for offset, size in zip(offsets, sizes, strict=False)
        ]
        graph = Graph("panel")
        panels = [[graph.call(_panel, maker, *span) for span in cut] for cut in cuts]
        grid = [
            [graph.call(_rows, panel, *span) for group in panels for panel in group]
            for cut in cuts
            for span in cut
        ]
        tiles = graph.submit(self.client, grid)
        sides = [slice(*edge) for edge in pairwise(np.cumsum([0, *map(len, cuts)]))]
        return [
            [
                Tiled(self, (height, width), [row[j] for row in tiles[i]])
                for j, width in zip(sides, sizes, strict=True)
            ]
            for i, height in zip(sides, sizes, strict=True)
        ]

    def inverse(self, N: Tiled | Sparse, slack: Array) -> Tiled:
        graph, N = Graph("inverse"), self.matrix(N)
        if (group := pivot_tiles(len(N.tiles), self.terms)) > 1:
            return self._inverse_by_groups(N, slack, group)
        grid = [list(row) for row in N.tiles]
        parts = [slack[i] for i in spans(len(slack), self.tile)]
        dense.gauss_jordan(grid, parts, dense.inverse, graph.call)
        return self.submit(graph, N.shape, grid)

    def _inverse_by_groups(self, N: Tiled, slack: Array, group: int) -> Tiled:
        """The same elimination on blocks of several tiles, which takes far fewer tasks."""
        sides = list(
            zip(spans(len(N.tiles), group), spans(len(slack), group * self.tile), strict=True)
        )
        blocks = [
            [
                Tiled(self, (slack[rows].size, slack[columns].size), [r[j] for r in N.tiles[i]])
                for j, columns in sides
            ]
            for i, rows in sides
        ]
        dense.gauss_jordan(blocks, [slack[rows] for _, rows in sides], self.inverse)
        lines = (line for row in blocks for line in zip(*(b.tiles for b in row), strict=True))
        return Tiled(self, N.shape, [list(chain(*line)) for line in lines])

    def _each_tile(self, task: Callable[..., Any], function: Any, arguments: Any) -> Tiled:
        graph = Graph(getattr(function, "__name__", "map").strip("_<>"))
        shape = np.broadcast_shapes(*(getattr(a, "shape", ()) for a in arguments))
        rows, columns = (spans(size, self.tile) for size in shape)
        pieces = [self._cut(a, rows, columns) for a in arguments]
        grid = [
            [graph.call(task, function, *(p[i][j] for p in pieces)) for j in range(len(columns))]
            for i in range(len(rows))
        ]
        return self.submit(graph, shape, grid)

    def map(self, function: Callable[..., Array], *arguments: Any) -> Tiled:
        return self._each_tile(_entrywise, function, arguments)

    def rescale(self, A: Tiled, factors: Array) -> Tiled:
        return self.map(_rescale, A, factors[:, None])

    def largest(self, function: Callable[..., Array], *arguments: Any) -> float:
        return float(np.max(self._each_tile(_largest, function, arguments).fetch()))

    def visit(self, function: Callable[[Array, slice, slice], Any], A: Tiled) -> list[Any]:
        graph, (rows, columns) = Graph("visit"), (spans(size, self.tile) for size in A.shape)
        grid = [
            [graph.call(function, tile, i, j) for tile, j in zip(row, columns, strict=True)]
            for row, i in zip(A.tiles, rows, strict=True)
        ]
        return [result for row in self.submit(graph, A.shape, grid).fetch() for result in row]

    def assemble(self, function: Callable[[slice, slice], Array], shape: Sequence[int]) -> Tiled:
        graph, (rows, columns) = Graph("assemble"), (spans(size, self.tile) for size in shape)
        return self.submit(
            graph, shape, [[graph.call(function, i, j) for j in columns] for i in rows]
        )

    def export(self, A: Tiled | Array) -> Any:
        import dask.array as da

        if not isinstance(A, Tiled):
            return da.from_array(A)
        name = f"largefluid-{uuid.uuid4().hex}"
        graph = {(name, i, j): a for i, row in enumerate(A.tiles) for j, a in enumerate(row)}
        chunks = tuple(tuple(s.stop - s.start for s in spans(n, self.tile)) for n in A.shape)
        array = da.Array(graph, name, chunks, dtype=float)
        array.__dask_scheduler__ = self.client.get  # its client need not be the default one
        return array
