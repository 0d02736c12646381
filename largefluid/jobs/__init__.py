"""Job files, and one solve of a job: its plan, its report and its stored result."""

import os
from typing import Any

from ..errors import memory_guard
from ..model import FluidModel


@memory_guard()
def load_model(path: str | os.PathLike[str], rates: Any = None, **keywords: Any) -> FluidModel:
    """Read a model from a job file, or from a generator's file and its rates.

    The keywords are `capacity`, `buffer` and the others that docs/files.md lists.
    """
    from .job import load_job

    return load_job(path, rates, **keywords).build()
