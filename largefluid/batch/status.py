"""How the latest run in a folder stands, by its own record and by the batch scheduler's."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from ..errors import ResourceError
from ..files.folder import RunFolder
from ..files.store import is_finished
from .schedulers import SCHEDULERS
from .submission import Submission
from .submit import batch_state


def run_state(folder: RunFolder) -> dict[str, Any] | None:
    """The "state" (queued, running, failed, killed or done) and its details. None if never run."""
    status, submission = folder.status(), Submission.latest(folder.out)
    batch = {"batch": batch_state(folder)} if submission else {}
    if submission and not (status and status.started >= submission.job_file.stat().st_mtime):
        return _before_claiming(submission) | batch
    if status is None:
        return None
    published = is_finished(folder.out) and (folder.out / ".zgroup").stat().st_mtime
    if status.state == "killed" and published >= status.started:  # killed while tidying up
        return asdict(status) | {"state": "done"} | batch
    return asdict(status) | batch


def _before_claiming(submission: Submission) -> dict[str, Any]:
    """The state of a batch job that has left no record in the folder."""
    record, exit_status = submission.read(), submission.exit_status()
    if exit_status == 0:
        return {"state": "done"}
    try:
        alive = record.job and SCHEDULERS[record.cluster.scheduler].state(record.job).alive
    except ResourceError:
        alive = True  # `batch_state` says that the scheduler is silent
    if alive and exit_status is None:
        return {"state": "queued"}
    return {"state": "failed", "why": "The batch job ended before its work began."}
