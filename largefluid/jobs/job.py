"""A job: a model, how to solve it, what to report, and where to run."""

from __future__ import annotations

import os
import re
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.text import PathLike, blaming, read_bytes, read_text
from .builder import Builder
from .cluster_table import ClusterTable
from .model_table import ModelTable
from .report import Report
from .solver_table import SolverTable
from .sweep_table import SweepTable
from .tables import Table, nearest, validated


class _JobFile(Table):
    model: ModelTable
    solver: SolverTable = SolverTable()
    report: Report = Report()
    sweep: SweepTable | None = None
    cluster: ClusterTable | None = None


@dataclass(frozen=True)
class Job:
    """The checked tables of a job file. `path` is that file, or a generator given without one."""

    path: Path
    model: ModelTable
    builder: Builder | None
    solver: SolverTable
    report: Report
    sweep: SweepTable | None
    cluster: ClusterTable | None

    def build(self, **overrides: Any) -> Any:
        """The FluidModel or RegimeModel, with some parameters changed."""
        if self.builder:
            return self.builder(self._parameters | overrides, self.path.parent)
        self.check_parameters(*overrides)
        table = validated(_JobFile, {"model": dict(self.model) | overrides}).model
        return table.located(self.path.parent).build()

    def check_parameters(self, *names: str) -> None:
        """Refuse names that `build` would not take, or too few of them, without building."""
        if self.builder:
            self.builder.check([*self._parameters, *names])
        elif unknown := set(names) - set(self.model.adjustable):
            hint = nearest(min(unknown), self.model.adjustable, "parameter")
            raise InputError(f"This model has no parameter {min(unknown)!r}. {hint}")

    @property
    def _parameters(self) -> dict[str, Any]:
        buffer = self.model.buffer
        return self.model.parameters | ({} if buffer is None else {"buffer": buffer})

    def with_options(self, levels: list[float] | None = None, **solver: Any) -> Job:
        """The job with other [solver] keys and report levels. None changes nothing."""
        report = dict(self.report) | _given({"levels": levels})
        tables = {"model": self.model, "solver": dict(self.solver) | _given(solver)}
        checked = validated(_JobFile, tables | {"report": report})
        return replace(self, solver=checked.solver, report=checked.report)


def load_job(path: PathLike, rates: Any = None, **keywords: Any) -> Job:
    """Read a job file, or make the plain job of a generator's file and its rates.

    The keywords are keys of [model], and override the job file's. Paths among them are relative to
    the working directory.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path of a file is needed, not a {type(path).__name__}.")
    file = Path(path).expanduser().absolute()
    given = {key: _from_here(key, v) for key, v in _given({"rates": rates, **keywords}).items()}
    is_job = ".toml" in (suffix.lower() for suffix in file.suffixes) or (
        not given.keys() & {"rates", "service_rates"} and _looks_like_job(path)
    )
    content = _parsed(path) if is_job else {"model": {"generator": file}}
    with blaming(path):
        if isinstance(table := content.get("model"), dict):
            _override(table, given)
        tables = validated(_JobFile, content)
        model = tables.model.located(file.parent)
        builder = None if model.builder is None else Builder.find(model.builder, file.parent)
        cluster = tables.cluster and tables.cluster.with_profile(file.parent)
    return Job(file, model, builder, tables.solver, tables.report, tables.sweep, cluster)


def _looks_like_job(path: PathLike) -> bool:
    with blaming(path):
        return bool(re.search(rb"(?m)^(\xef\xbb\xbf)?\s*\[model[].]", read_bytes(path)[: 2**16]))


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _from_here(key: str, value: Any) -> Any:
    if key.endswith(("rates", "generator", "states")) and isinstance(value, str | os.PathLike):
        return Path(value).expanduser().absolute()
    return value.item() if isinstance(value, np.generic) else value


def _override(table: dict[str, Any], given: dict[str, Any]) -> None:
    parameters = table.setdefault("parameters", {})
    for key, value in given.items():
        if "builder" in table and key in ("buffer", "capacity") and isinstance(parameters, dict):
            table.pop(key, None)
            parameters[key] = value
        else:
            table[key] = value


def _parsed(path: PathLike) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: Its arrays or tables are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        hint = next((f" {hint}" for slip, hint in _SLIPS.items() if re.search(slip, line)), "")
        shown = f": {line!r:.100}" if line else ""
        raise InputError(f"{path}: This is not valid TOML. {error}{shown}.{hint}") from None


_SLIPS = {
    "[“”„‘’]": "Use straight quotes.",
    "[\u00a0\u200b\u202f\ufeff]": "The line has an invisible or non-breaking space: retype it.",
    "[−–]": "Use a plain hyphen as the minus sign.",
    r"\\": "Write paths with forward slashes.",
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point and no thousands separator.",
    r"\d[dD][-+]?\d": "Write exponents with e, as in 1.5e-3.",
    r"[^\d\w]\.\d|\d\.(?!\d)": "A decimal point needs a digit on each side, as in 0.5 and 1.0.",
    r"(?i)=\s*(true|false)": "Write true and false in lower case.",
    r"=\s*[A-Za-z]": "Text goes in quotes.",
}
