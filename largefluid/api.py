"""The two entry points, and the checking of their options."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, overload

import numpy as np

from .errors import InputError
from .linalg.backend import Backend, InProcess
from .linalg.sparse import LinearSolver, SciPySolver
from .measures.level import Level
from .measures.queue import Queue
from .measures.queue_level import QueueLevel
from .measures.regimes import RegimeLevel, regime_level
from .model import FluidModel
from .regimes import RegimeModel
from .solvers.problem import METHODS, Options, Problem, Step
from .solvers.routes import find_returns
from .solvers.solution import Solution

if TYPE_CHECKING:
    from distributed import Client


class Keywords(TypedDict, total=False):
    """The keywords that `solve` and `stationary` share."""

    method: str
    entrywise: bool
    alpha: float | None
    beta: float | None
    client: Client | None
    tile: int | None
    linear_solver: str
    petsc_options: Mapping[str, Any] | None
    callback: Callable[[Step], None] | None
    checkpoint: str | os.PathLike[str] | None


_KINDS: list[tuple[str, Any, str]] = [
    ("entrywise", int | np.bool_, "True or False"),
    ("callback", Callable, "a function of one Step"),
    ("checkpoint", str | os.PathLike, "a folder's path"),
]


def solve(model: FluidModel, **keywords: Unpack[Keywords]) -> Solution:
    """Compute the return matrices Ψ and Ψ̂. A buffer size plays no part in them.

    Keyword Args:
        method: "auto" takes the fastest route that meets the accuracy. "adda", "sda" and "sda-ss"
            are the paper's doubling algorithms; "cr" and "lr" are cyclic and logarithmic reduction.
        entrywise: Get every entry above 1e-100 to a relative 1e-11.
        alpha, beta: Doubling parameters of your own, within the paper's bounds.
        client: A `distributed.Client`, to run the dense work as tiles on its workers.
        tile: The edge of those tiles. By default it is chosen from the cluster.
        linear_solver: "scipy" or "petsc", for the sparse solves.
        petsc_options: Options for PETSc, such as ``{"pc_factor_mat_solver_type": "mumps"}``.
        callback: Called with a `Step` after each step.
        checkpoint: A folder in which doubling saves its progress, and from which it resumes.

    Raises:
        AccuracyError: The iteration did not converge, or the result failed its checks.
        NoStationaryLawError: The chain has several closed classes, or one whose rates are all zero.
    """
    problem = make_problem(model, **keywords)
    return Solution(problem, find_returns(problem))


@overload
def stationary(model: FluidModel, **keywords: Unpack[Keywords]) -> QueueLevel: ...
@overload
def stationary(model: RegimeModel, **keywords: Unpack[Keywords]) -> RegimeLevel: ...
def stationary(model: FluidModel | RegimeModel, **keywords: Unpack[Keywords]) -> Level:
    """Compute the stationary distribution of the level. The keywords are those of `solve`.

    Raises:
        UnstableError: The buffer is unlimited and the mean drift is not negative.
    """
    if isinstance(model, RegimeModel):
        return regime_level(model, make_options(model.phases, **keywords))
    return QueueLevel(Queue(make_problem(model, **keywords)), model.buffer)


def make_problem(model: FluidModel, **keywords: Unpack[Keywords]) -> Problem:
    """Check the keywords, and join them to the model."""
    if not isinstance(model, FluidModel):
        raise InputError(
            f"Expected a FluidModel, not a {type(model).__name__}. Make one with "
            "FluidModel(generator, rates) or load_model(path)."
        )
    options = make_options(max(model.rising.size, model.falling.size), **keywords)
    if (folder := keywords.get("checkpoint")) is not None:
        from .files.checkpoint import CheckpointFolder

        fingerprint = model.with_buffer(None).fingerprint
        options = replace(options, checkpoints=CheckpointFolder(folder, fingerprint))
    return Problem(model, options)


def make_options(side: int, **keywords: Unpack[Keywords]) -> Options:
    """Check the keywords, for dense blocks with about that many rows."""
    if unknown := keywords.keys() - Keywords.__annotations__.keys():
        known = ", ".join(Keywords.__annotations__)
        raise InputError(f"Unknown keyword {min(unknown)!r}. The keywords are: {known}.")
    for name, kind, what in _KINDS:
        if (given := keywords.get(name)) is not None and not isinstance(given, kind):
            raise InputError(f"{name} must be {what}, not {given!r}.")
    method = keywords.get("method", "auto")
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. The methods are: {', '.join(METHODS)}.")
    alpha, beta = keywords.get("alpha"), keywords.get("beta")
    for value in (alpha, beta):
        if value is not None and (method in ("cr", "lr") or not isinstance(value, numbers.Real)):
            raise InputError("alpha and beta are numbers, and only the doubling methods take them.")
    return Options(
        method=method,
        entrywise=bool(keywords.get("entrywise", False)),
        alpha=alpha,
        beta=beta,
        backend=_backend(side, keywords.get("client"), keywords.get("tile")),
        linear_solver=_linear_solver(
            keywords.get("linear_solver", "scipy"), keywords.get("petsc_options")
        ),
        callback=keywords.get("callback"),
    )


def _backend(side: int, client: Client | None, tile: int | None) -> Backend:
    if tile is not None and not (isinstance(tile, numbers.Integral) and tile > 0):
        raise InputError(f"The tile edge must be a positive whole number, not {tile!r}.")
    if client is None:
        return InProcess()
    from .linalg.tiled import on_client

    return on_client(client, side, tile and int(tile))


def _linear_solver(name: str, petsc_options: Mapping[str, Any] | None) -> LinearSolver:
    if name == "petsc":
        from .linalg.petsc import PETScSolver

        return PETScSolver(petsc_options or {})
    if name != "scipy":
        raise InputError(f"Unknown linear solver {name!r}. Choose 'scipy' or 'petsc'.")
    if petsc_options:
        raise InputError("PETSc options were given, but the linear solver is not 'petsc'.")
    return SciPySolver()


def load_model(path: str | os.PathLike[str], rates: Any = None, **keywords: Any) -> FluidModel:
    """Read a model from a job file, or from a generator's file and its rates.

    The keywords are `capacity`, `buffer` and the others that docs/files.md lists.
    """
    from .jobs.job import load_job

    return load_job(path, rates, **keywords).build()
