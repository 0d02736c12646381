"""How one point of a sweep becomes a model."""

from __future__ import annotations

import math
import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import InputError, ModelNotice
from ..jobs.builder import Builder
from ..jobs.job import Job
from ..jobs.model_table import ModelTable
from ..jobs.report import Report
from ..jobs.solver_table import SolverTable
from ..jobs.sweep_table import is_remark_title
from ..jobs.tables import validated
from ..keywords import make_options
from ..notices import collecting, give_notice
from .grid import Grid, Point, known_length
from .identity import Identity
from .inputs import file_digest, watching
from .row import Row, failure, solved

_COLUMNS = ("status", "mean", "reason")
_LABEL = "label"
_LONGEST_REPORT = 10**6


@dataclass(frozen=True)
class _Loaded(Builder):
    """A builder that holds its function, so that a worker runs just what was fingerprinted."""

    loaded: Any = None

    @property
    def function(self) -> Callable[..., Any]:
        return self.loaded


class Recipe:
    """All that the points of a sweep have in common."""

    def __init__(self, job: Job) -> None:
        if builder := job.builder:
            loaded = _Loaded(
                builder.name, builder.file, builder.source, builder.fixed_in, builder.function
            )
            job = replace(job, builder=loaded)
        self.job = replace(job, sweep=None, cluster=None)
        self._over_files = bool(job.sweep and isinstance(job.sweep.root.get("files"), str))
        self._remarks: set[str] = set()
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
        return recipe, recipe.fitted(Grid(job.sweep.factors(job.path.parent, recipe._is_remark)))

    @classmethod
    def of_function(
        cls,
        function: Any,
        fixed: Mapping[str, Any],
        report: Mapping[str, Any],
        keywords: Mapping[str, Any],
    ) -> Recipe:
        if not callable(function):
            raise InputError(f"The builder must be a function, such as models.on_off: {function!r}")
        name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        file = getattr(getattr(function, "__code__", None), "co_filename", None)
        builder = _Loaded(name, file and Path(file), loaded=function, fixed_in="in fixed=")
        if "workers" in keywords or "scheduler" in keywords:
            raise InputError(
                "From Python, a sweep runs on the workers of a client, as in "
                "client=distributed.Client(n_workers=2), or Client(address) for a scheduler."
            )
        if (
            misplaced := keywords.keys()
            & builder.parameters.keys() - SolverTable.model_fields.keys()
        ):
            raise InputError(
                f"{min(misplaced)!r} is the builder's. Give it in the grid or in fixed=."
            )
        solver = validated(SolverTable, dict(keywords), "the keywords of sweep")
        lists = {key: _as_list(key, value) for key, value in report.items()}
        table = ModelTable(builder=name, parameters=dict(fixed))
        asked = validated(Report, lists, "report=")
        return cls(Job(Path("sweep").absolute(), table, builder, solver, asked, None, None))

    def fitted(self, grid: Grid) -> Grid:
        """The grid with its names as the model spells them, once they are known to be valid."""
        grid = grid.respelled([*dict.fromkeys([*self._parameters, "buffer", _LABEL])])
        self._remarks = set(filter(self._is_remark, grid.names))
        if taken := set(grid.names) & set(_COLUMNS):
            raise InputError(f"{min(taken)!r} is a column of the results. Rename that parameter.")
        self.job.check_parameters(*self._arguments(next(iter(grid))))
        make_options(1, **self.keywords)  # a missing PETSc should not fail every point in turn
        self._notice_split_classes(grid)
        return grid

    def _notice_split_classes(self, grid: Grid) -> None:
        """Lists meant as one entry for each class look just like lists of values to try."""
        parameters = self.job.builder.parameters if self.job.builder else {}
        listed = [name for name, p in parameters.items() if "| Sequence[" in str(p.annotation)]
        first = self.job.model.parameters | next(iter(grid))
        swept = [n for f in grid.factors for n in f if len(f) == 1 and n in listed and f[n][1:]]
        is_single = all(isinstance(first.get(name, 1), numbers.Real) for name in listed)
        if len(swept) > 1 and is_single and self.job.builder:
            give_notice(
                f"The lists of {', '.join(swept)} are swept, so each of the {len(grid):,} models "
                "has one class. To make them the classes of one model, give them "
                f"{self.job.builder.fixed_in}."
            )

    def _is_remark(self, title: str) -> bool:
        """Whether a column is only copied to the results, as no parameter goes by its title."""
        if title.casefold() in map(str.casefold, self._parameters):
            return False
        is_passed_on = self.job.builder and self.job.builder.takes(title)
        return title.casefold() == _LABEL or (is_remark_title(title) and not is_passed_on)

    @property
    def _parameters(self) -> list[str]:
        return list(self.job.builder.parameters if self.job.builder else self.job.model.adjustable)

    def key(self, point: Point) -> str:
        """Equal keys mean equal rows, as long as the input files stay as they are."""
        return Identity([self.digest, sorted(self._arguments(point).items())]).digest

    def _arguments(self, point: Point) -> Point:
        arguments = {name: value for name, value in point.items() if name not in self._remarks}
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
                with watching(named | self._mentioned) as read, collecting() as notices:
                    model = self.build(point)
            except Exception as error:
                row = failure(error)
            else:
                row = solved(self.job, model, room)
        untold = [notice for notice in dict.fromkeys(notices) if notice not in row.reason]
        row.reason = " ".join([row.reason, *untold]).strip()
        for path, digest in read.items():
            (row.own_inputs if path in named else row.shared_inputs)[path] = digest
        return row

    def lost(self, point: Point, reason: str) -> Row:
        """The row of a point that never reported back."""
        files = {path: file_digest(path) for path in self._named(point) if os.path.isfile(path)}
        return Row("failed", reason, own_inputs=files)


def _as_list(key: str, value: Any) -> Any:
    if known_length(value) > _LONGEST_REPORT:
        raise InputError(f"{key!r} in report= is past the limit of {_LONGEST_REPORT:,} values.")
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, tuple | range) else value
