"""`largefluid show`."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from ..errors import InputError
from . import options
from .progress import duration
from .summary import print_summary


def show(
    out: Annotated[Path, Argument(metavar="DIR", help="The --out folder of a solve or a sweep.")],
    as_json: options.Json = False,
) -> None:
    """Tell how a run stands, and print its results if it is done."""
    from ..files.folder import RunFolder
    from ..files.store import is_finished, load_result
    from ..runs.standing import how_it_stands
    from ..runs.sweep import describe

    folder = RunFolder(out)
    standing, sweep = how_it_stands(folder), describe(folder.out)
    summary = load_result(folder.out).summary if is_finished(folder.out) else None
    if standing is None:
        if summary is None and sweep is None:
            raise InputError(f"{out} is not the --out folder of a solve or a sweep.")
        standing = {"state": "done"}
    elif standing["state"] == "done" and summary is None and sweep is None:
        standing = {"state": "failed", "why": "The run ended, but its result has been removed."}
    if as_json:
        print(json.dumps(standing | ({"sweep": sweep} if sweep else {}) | (summary or {})))
        return
    print(f"{out}: {_sentence(standing)}")
    for more in filter(None, (standing.get("batch"), sweep)):
        print(more)
    if summary:
        print("" if standing["state"] == "done" else "\nThe result of an earlier run:\n")
        print_summary(summary, as_json=False)


def _sentence(standing: dict[str, Any]) -> str:
    match standing["state"]:
        case "running":
            age = duration(time.time() - standing["started"])
            return (
                f"running for {age} (process {standing['pid']} on {standing['host']}): "
                f"{standing['note']}"
            )
        case "failed":
            return f"failed: {standing['why']}"
        case "killed":
            return f"killed. The same command resumes. Last progress: {standing['note']}"
    return str(standing["state"])
