"""The keys that release 0.1 gave its rows, so that its sweeps can be resumed.

Those keys hash the release's number, and the bytecode of any of `lf.models` that the job uses.
builders-0.1.json has what each of these added to the hash under Python 3.11. If a key cannot be
made again, its point is merely solved again.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from types import FunctionType
from typing import Any

from .. import models
from ..jobs.job import Job
from .identity import Identity

_RELEASE = "0.1.0"


class _Earlier(Identity):
    def _visit(self, value: Any) -> None:
        is_ours = isinstance(value, FunctionType) and value is vars(models).get(value.__name__)
        if is_ours and id(value) not in self._seen:
            recorded = json.loads(Path(__file__).with_name("builders-0.1.json").read_bytes())
            if builder := recorded.get(value.__name__):
                self._hash.update(builder["text"].encode())
                for each in [value, *(object() for _ in range(builder["objects"] - 1))]:
                    self._seen[id(each)] = len(self._seen), each
                return
        super()._visit(value)

    def _parts(self, value: Any) -> list[Any]:
        is_package = value is sys.modules["largefluid"]
        return ["largefluid", _RELEASE] if is_package else super()._parts(value)


def recipe_digest(job: Job) -> str | None:
    """None for a job that asks what that release could not answer."""
    if job.target or job.measures:
        return None
    return _Earlier(
        [
            _RELEASE,
            job.builder and [job.builder.function, job.builder.source],
            job.model.model_dump(exclude_none=True),
            job.report.model_dump(exclude_defaults=True),
            job.solver.model_dump(exclude={"psi", "tile"}, exclude_defaults=True),
        ]
    ).digest


def key(recipe: str, arguments: dict[str, Any]) -> str:
    return _Earlier([recipe, sorted(arguments.items())]).digest
