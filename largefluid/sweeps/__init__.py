"""Parameter sweeps. Importing this package loads neither pandas nor Dask."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client
    from pandas import DataFrame

    from ..jobs.job import Job


def sweep(
    builder: Callable[..., Any],
    grid: Any,
    client: Client | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    report: Mapping[str, Any] | None = None,
    retry_failed: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **keywords: Any,
) -> DataFrame:
    """Solve ``builder(**point)`` at each point of a grid, and return a row for each.

    The columns are the parameters, `status` ("ok", "unstable" or "failed"), the measures and
    `reason`. Any further keywords are those of `solve`.

    Args:
        builder: A function that returns a model. `buffer` can be swept even if it takes none.
        grid: A dict of lists, for their product; or cases, as a list of dicts or a DataFrame.
        client: A `distributed.Client`, whose workers build and solve the models.
        out: A folder for results.csv, in which the sweep also keeps its progress and resumes.
        fixed: Parameters that are the same at every point, such as lists that are not to be swept.
        report: What to measure besides the mean, with the keys of a job's [report] table.
        retry_failed: Solve again the points that `out` records as failed.
        progress: Called with the number of points done and the number in all.
    """
    import pandas as pd

    from .grid import Grid
    from .recipe import Recipe
    from .run import run

    recipe = Recipe.of_function(builder, fixed or {}, report or {}, keywords)
    points = recipe.fitted(Grid.of(grid))
    with run(
        recipe, points, lambda say: nullcontext(client), out, retry_failed, progress
    ) as journal:
        table = pd.DataFrame(journal.columns())
    # The journal has only a description of a value that is neither a number nor text.
    return table.assign(**{name: [point[name] for point in points] for name in points.names})


def first_model(job: Job) -> tuple[Any, int]:
    """Check a job's [sweep] table, and return its first point's model and its number of points."""
    from .recipe import Recipe

    recipe, grid = Recipe.of_job(job)
    return recipe.build(next(iter(grid))), len(grid)


def describe(folder: str | os.PathLike[str] | Any) -> str | None:
    """A summary of the sweep in a folder (a path or a `RunFolder`), or None if it holds none."""
    from .journal import Journal
    from .output import summary

    out = Path(getattr(folder, "out", folder)).expanduser()
    if not Journal.path_in(out).exists():
        return None
    with Journal.open(out, writing=False) as journal:
        return summary(journal, out)
