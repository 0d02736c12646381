"""How one point of a sweep becomes a model, and the model a row."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ... import api
from ..._version import __version__
from ...errors import InputError, LargeFluidError, ModelNotice, UnstableError
from ...linalg.backend import InProcess
from ...measures.queue import Queue
from ...measures.queue_level import QueueLevel, with_any_buffer
from ...model import FluidModel
from ...solvers.problem import Problem
from ...solvers.routes import dense_bytes
from ..builder import Builder
from ..job import Job, SolverTable
from ..model_table import ModelTable
from ..report import Measures, Report, flatten, measure, measure_unstable
from ..tables import validated
from .grid import Grid, Point
from .identity import Identity
from .inputs import Digests, file_digest, watching

_COLUMNS = ("status", "mean", "reason")
_LABEL = "label"


@dataclass
class Row:
    """A point's outcome, and the files behind it: those that it names, and any others."""

    status: str
    reason: str = ""
    measures: dict[str, float] = field(default_factory=dict)
    own_inputs: Digests = field(default_factory=dict)
    shared_inputs: Digests = field(default_factory=dict)
    unsolved: Any = None  # a model that was too large for the worker that built it


@dataclass(frozen=True)
class _Loaded(Builder):
    """A builder that holds its function, so that a worker runs just what was fingerprinted."""

    loaded: Any = None

    @property
    def function(self) -> Callable[..., Any]:
        return self.loaded


class _TooLarge(Exception):
    """Not a LargeFluidError, which a route would take for a reason to try another."""


@dataclass
class _Bounded(InProcess):
    room: float

    def require(self, size: float, what: str) -> None:
        if size > self.room:
            raise _TooLarge
        super().require(size, what)


class Recipe:
    """All that the points of a sweep have in common."""

    def __init__(self, job: Job) -> None:
        if builder := job.builder:
            loaded = _Loaded(builder.name, builder.file, builder.source, builder.function)
            job = replace(job, builder=loaded)
        self.job = replace(job, sweep=None, cluster=None)
        self._over_files = bool(job.sweep and isinstance(job.sweep.root.get("files"), str))
        self.keywords = job.solver.keywords
        identity = Identity(
            [
                __version__,
                job.builder and [job.builder.function, job.builder.source],
                job.model.model_dump(exclude_none=True),
                job.report.model_dump(exclude_defaults=True),
                job.solver.model_dump(exclude={"psi", "tile"}, exclude_defaults=True),
            ]
        )
        self.digest = identity.digest
        self._mentioned = {p for p in self._paths(identity.texts) if os.path.isfile(p)}
        if not job.builder:
            self._mentioned.clear()  # largefluid's own readers are always seen

    @classmethod
    def of_job(cls, job: Job) -> tuple[Recipe, Grid]:
        if job.sweep is None:
            raise InputError(f"{job.path} has no [sweep] table. Add one, or use `solve`.")
        recipe = cls(job)
        return recipe, recipe.fitted(Grid(job.sweep.factors(job.path.parent)))

    @classmethod
    def of_function(
        cls, function: Any, report: Mapping[str, Any], keywords: Mapping[str, Any]
    ) -> Recipe:
        if not callable(function):
            raise InputError(f"The builder must be a function, such as models.on_off: {function!r}")
        name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        file = getattr(getattr(function, "__code__", None), "co_filename", None)
        builder = _Loaded(name, file and Path(file), loaded=function)
        solver = validated(SolverTable, dict(keywords))
        lists = {key: _as_list(value) for key, value in report.items()}
        table, asked = ModelTable(builder=name), validated(Report, lists)
        return cls(Job(Path("sweep").absolute(), table, builder, solver, asked, None, None))

    def fitted(self, grid: Grid) -> Grid:
        """The grid with its names as the model spells them, once they are known to be valid."""
        grid = grid.respelled([*dict.fromkeys([*self._parameters, "buffer", _LABEL])])
        if taken := set(grid.names) & set(_COLUMNS):
            raise InputError(f"{min(taken)!r} is a column of the results. Rename that parameter.")
        self.job.check_parameters(*self._arguments(next(iter(grid))))
        api.make_options(1, **self.keywords)  # a missing PETSc should not fail every point in turn
        return grid

    @property
    def _parameters(self) -> list[str]:
        return list(self.job.builder.parameters if self.job.builder else self.job.model.adjustable)

    def key(self, point: Point) -> str:
        """Equal keys mean equal rows, as long as the input files stay as they are."""
        return Identity([self.digest, sorted(self._arguments(point).items())]).digest

    def _arguments(self, point: Point) -> Point:
        arguments = dict(point)
        if _LABEL in point and _LABEL not in self._parameters:
            del arguments[_LABEL]
        if self._over_files:
            file = self.job.path.parent / arguments.pop("file")
            arguments |= {"file": str(file)} if self.job.builder else self._companions(file)
        return arguments

    def _companions(self, file: Path) -> Point:
        """If [model] has a.mtx with a.csv, then b.mtx goes with b.csv."""
        example = self.job.model.generator
        found = {"generator": str(file)}
        for key, path in self.job.model:
            if isinstance(path, Path) and isinstance(example, Path) and path.stem == example.stem:
                found[key] = str(file if path == example else path.with_stem(file.stem))
        return found

    def _named(self, point: Point) -> set[str]:
        return self._paths(Identity(self._arguments(point)).texts)

    def _paths(self, texts: set[str]) -> set[str]:
        """Where files of these names might be."""
        homes = self.job.path, self.job.builder and self.job.builder.file
        folders = {"", *(str(home.parent) for home in homes if isinstance(home, Path))}
        return {os.path.join(folder, text) for text in texts for folder in folders}

    def build(self, point: Point) -> Any:
        return self.job.build(**self._arguments(point))

    def row(self, point: Point, room: float = math.inf) -> Row:
        """Build and solve. A model whose blocks need more than `room` bytes comes back unsolved."""
        named = self._named(point)
        with warnings.catch_warnings(action="ignore", category=ModelNotice):  # they go in the row
            try:
                with watching(named | self._mentioned) as read:
                    model = self.build(point)
            except Exception as error:
                row = _failure(error)
            else:
                row = self.solved(model, room)
        for path, digest in read.items():
            (row.own_inputs if path in named else row.shared_inputs)[path] = digest
        return row

    def lost(self, point: Point, reason: str) -> Row:
        """The row of a point that never reported back."""
        files = {path: file_digest(path) for path in self._named(point) if os.path.isfile(path)}
        return Row("failed", reason, own_inputs=files)

    def solved(self, model: Any, room: float = math.inf, **keywords: Any) -> Row:
        try:
            status, why, found = self._measured(model, room, self.keywords | keywords)
        except _TooLarge:
            return Row("failed", unsolved=model)
        except Exception as error:
            return _failure(error)
        unanswered = [f"No {name}: {text}" for name, text in found.get("unanswered", {}).items()]
        remarks = [why, *unanswered, *getattr(model, "notices", ())]
        measures = {name: float(value) for name, value in flatten(found).items()}
        return Row(status, " ".join(remarks).strip(), measures)

    def _measured(self, model: Any, room: float, keywords: Any) -> tuple[str, str, Measures]:
        report = self.job.report
        report.check(model)
        if not isinstance(model, FluidModel):
            _Bounded(room).require(64.0 * model.phases**2, "A model with regimes")
            try:
                return "ok", "", measure(model, api.stationary(model, **keywords), report, keywords)
            except UnstableError as error:
                return "unstable", str(error), {}

        problem = api.make_problem(model, **keywords)
        if room < math.inf:
            # The routes say what they need, and a thin model needs little however large it is.
            problem = Problem(model, replace(problem.options, backend=_Bounded(room)))
            solves_again = report.delay or report.delay_times or report.transform or report.reach
            if solves_again and dense_bytes(model) > room:
                raise _TooLarge
        queue, load = Queue(problem), {"load": problem.balance.load}
        if model.buffer is None and problem.balance.recurrence != "positive":
            found = measure_unstable(model, lambda: with_any_buffer(queue), report, keywords)
            return "unstable", f"The mean drift is {problem.balance.drift:.6g}.", found | load
        return "ok", "", measure(model, QueueLevel(queue, model.buffer), report, keywords) | load


def _failure(error: Exception) -> Row:
    kind = "" if isinstance(error, LargeFluidError) else f"{type(error).__name__}: "
    return Row("failed", f"{kind}{error}"[:2000])


def _as_list(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, tuple | range) else value
