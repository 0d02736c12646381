"""The login node's side of a batch run: send the driver, follow it, and ask how it stands."""

from __future__ import annotations

import codecs
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from ..errors import InputError, ResourceError, StoreError
from ..files.folder import RunFolder
from ..jobs.cluster_table import ClusterTable
from ..jobs.job import Job
from .schedulers import ENDED, SCHEDULERS, State
from .scripts import Scripts
from .submission import Record, Submission, digests, last_lines

_LONGEST_PAUSE = 30.0  # seconds between questions to the scheduler, which others share
_SILENCE = 600.0  # seconds for which `follow` bears with a scheduler that does not answer
_TICK = 0.2


def prepare(job: Job, out: Path, overwrite: bool = False) -> tuple[Submission, dict[str, str]]:
    """The folder's next submission and its scripts, by role. Nothing goes to disk."""
    previous = Submission.latest(out)
    submission = Submission(out, previous.number + 1 if previous else 1)
    scripts = Scripts(_table(job), submission, job.path)
    options = ["--out", str(RunFolder(out).out), "--batch", *["--overwrite"] * overwrite]
    return submission, {
        "driver": scripts.driver("solve" if job.sweep is None else "sweep", options),
        "worker": scripts.worker(),
        "cleanup": scripts.cleanup(),
    }


def submit(job: Job, out: Path, overwrite: bool = False) -> Submission:
    """Queue the driver of a job, unless another run is queued or running in the folder."""
    table, folder = _table(job), RunFolder(out)
    scheduler = SCHEDULERS[table.scheduler]
    record, text = Record(table, digests(_input_files(job))), job.path.read_bytes()
    # Better to hear now of workers that the scheduler will never grant than after the queue.
    for role, script in prepare(job, out)[1].items():
        try:
            scheduler.check(script)
        except ResourceError as error:
            raise ResourceError(f"The {role} job of [cluster] cannot be queued. {error}") from None
    try:
        folder.run.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder.out} cannot be a folder: a file is in the way.") from None
    with FileLock(folder.run / "submit.lock"):
        _refuse_if_busy(folder)
        submission, scripts = prepare(job, out, overwrite)
        submission.path.mkdir()
        try:
            submission.write(record)
            submission.job_file.write_bytes(text)
            for role, script in scripts.items():
                submission.script(role).write_text(script, errors="surrogateescape")
            driver = scheduler.submit(submission.script("driver"))
        except BaseException:
            shutil.rmtree(submission.path)
            raise
        submission.write(replace(record, job=driver))
    return submission


def follow(submission: Submission, echo: Callable[[str], None]) -> int:
    """Pass on the driver's log until its job has ended, and return its exit status."""
    record, log = submission.read(), _growth(submission.driver_log)
    state, pause = None, _TICK
    asked = answered = time.monotonic()
    while state is None or state.alive:
        time.sleep(_TICK)
        echo(next(log))
        if time.monotonic() < asked + (pause if submission.exit_status() is None else 1.0):
            continue
        asked, pause = time.monotonic(), min(1.3 * pause, _LONGEST_PAUSE)
        try:
            before, state, answered = state, _state(record), asked
        except ResourceError:
            if asked - answered > _SILENCE:
                raise
        else:
            if state.alive and state != before:
                echo(f"Job {record.job} is {state.words}.\n")
    echo(next(log))
    if (status := submission.exit_status()) is None:
        raise ResourceError(f"{_ending(submission, record, state)}\nSubmit again to resume.")
    return status


def batch_state(folder: Path | RunFolder) -> str | None:
    """What the batch scheduler says of the folder's latest submission, or None if there is none."""
    submission = Submission.latest(folder.out if isinstance(folder, RunFolder) else folder)
    if submission is None:
        return None
    record = submission.read()
    try:
        state = _state(record)
    except ResourceError as error:
        if submission.exit_status() is None:
            return f"{_name(record)} was submitted, but its state is unknown. {error}"
        state = ENDED
    return (
        f"{_name(record)} is {state.words}." if state.alive else _ending(submission, record, state)
    )


def _table(job: Job) -> ClusterTable:
    if job.cluster is None:
        raise InputError(
            f"{job.path} has no [cluster] table to say what to ask for. Add one, such as:\n"
            '[cluster]\nscheduler = "slurm"\nworkers = 2\ncores = 8\nmemory = "32GB"\n'
            'walltime = "01:00:00"'
        )
    return job.cluster


def _input_files(job: Job) -> Iterator[Path]:
    for table in (job.model, *(job.model.regimes or ())):
        yield from (value for _, value in table if isinstance(value, Path))
    if job.builder and job.builder.file:
        yield job.builder.file
    if job.sweep is not None:
        home = job.path.parent
        if isinstance(cases := job.sweep.root.get("cases"), str):
            yield home / cases
        for factor in job.sweep.factors(home):
            for name, values in factor.items():
                if name.endswith(("file", "generator", "rates")):
                    yield from (home / value for value in values if isinstance(value, str))


def _refuse_if_busy(folder: RunFolder) -> None:
    previous = Submission.latest(folder.out)
    if previous and (state := _state(record := previous.read())).alive:
        cancel = SCHEDULERS[record.cluster.scheduler].job_class.cancel_command
        raise StoreError(
            f"{folder.out} is in use: {_name(record)} is {state.words}. Wait for it, stop it with "
            f"`{cancel} {record.job}`, or choose another --out."
        )
    if (status := folder.status()) and status.state == "running":
        raise StoreError(
            f"{folder.out} is in use by process {status.pid} on {status.host}. Wait for it, or "
            "choose another --out."
        )


def _state(record: Record) -> State:
    return SCHEDULERS[record.cluster.scheduler].state(record.job) if record.job else ENDED


def _name(record: Record) -> str:
    return f"{SCHEDULERS[record.cluster.scheduler].title} job {record.job or '(id unknown)'}"


def _ending(submission: Submission, record: Record, state: State) -> str:
    status = submission.exit_status()
    if status == 0:
        return f"{_name(record)} has finished."
    facts = [state.words] * (state != ENDED) + [f"exit status {status}"] * (status is not None)
    text = f"{_name(record)} ended early ({', '.join(facts) or 'no exit status'})."
    for log in (submission.driver_log, submission.scheduler_log):
        if ending := last_lines(log, 4):
            text += f"\n{log} ends:\n{ending}"
    return text


def _growth(log: Path) -> Iterator[str]:
    """What a file has gained since the last look. It is opened afresh, for the sake of NFS."""
    decoder, position = codecs.getincrementaldecoder("utf-8")("replace"), 0
    while True:
        gained = b""
        if log.exists():
            with log.open("rb") as file:
                file.seek(position)
                gained = file.read()
        position += len(gained)
        yield decoder.decode(gained)
