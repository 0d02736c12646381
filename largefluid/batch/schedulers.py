"""Slurm, PBS, LSF and SGE behind one small interface.

dask-jobqueue knows each scheduler's directives, and its commands to submit and to cancel. This adds
what it lacks: asking after a job, and holding one job until another has ended.
"""

from __future__ import annotations

import math
import re
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from dask_jobqueue.core import Job
from dask_jobqueue.lsf import LSFJob
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.sge import SGEJob
from dask_jobqueue.slurm import SLURMJob

from ..errors import ResourceError

_COMMAND_TIMEOUT = 120  # seconds


class Request(NamedTuple):
    """What one job asks for, on one node."""

    name: str
    cores: int
    memory: int  # bytes
    seconds: int
    partition: str | None
    account: str | None
    directives: Sequence[str]
    output: str  # the file for the scheduler's own messages

    @property
    def walltime(self) -> str:
        return f"{self.seconds // 3600:02}:{self.seconds // 60 % 60:02}:{self.seconds % 60:02}"


class State(NamedTuple):
    """How a job stands. `alive` means queued or running."""

    alive: bool
    words: str


QUEUED, RUNNING, ENDED = State(True, "queued"), State(True, "running"), State(False, "ended")


class Scheduler(ABC):
    """A batch scheduler, reached through its commands."""

    title: ClassVar[str]
    job_class: ClassVar[type[Job]]
    id_variable: ClassVar[str]  # tells a job its own id
    after: ClassVar[tuple[str, str]]  # the option that holds a job until job {} has ended
    id_pattern: ClassVar[str] = r"(\d+)"

    @abstractmethod
    def keywords(self, request: Request) -> dict[str, Any]:
        """What dask-jobqueue needs for this scheduler, beyond what all of them share."""

    @abstractmethod
    def states(self) -> dict[str, State]:
        """The user's jobs that the scheduler still knows of, by id."""

    def header(self, request: Request) -> str:
        keywords: dict[str, Any] = {
            "job_name": request.name,
            "cores": request.cores,
            "memory": request.memory,
            "queue": request.partition,
            "walltime": request.walltime,
        } | self.keywords(request)
        # Last, so that the user's directives prevail.
        keywords["job_extra_directives"] += request.directives
        return self.job_class(name=request.name, **keywords).job_header

    def check(self, script: str) -> None:  # noqa: B027
        """Raise if the scheduler would refuse the script. Only Slurm can be asked."""

    def submit(self, script: Path, after: str | None = None) -> str:
        """Queue a script, and return the job's id."""
        options = [part.format(after) for part in self.after] if after else []
        answer = self.run(str(self.job_class.submit_command), *options, text=script.read_bytes())
        if match := re.search(self.id_pattern, answer, re.MULTILINE):
            return match[1]
        raise ResourceError(f"{self.title} took {script}, but its answer has no job id: {answer}")

    def state(self, job: str) -> State:
        return self.states().get(job, ENDED)

    def run(self, *command: str, text: bytes = b"") -> str:
        try:
            done = subprocess.run(
                command, input=text, capture_output=True, timeout=_COMMAND_TIMEOUT
            )
        except FileNotFoundError:
            raise ResourceError(
                f"{self.title}'s command {command[0]} is not on the PATH. Run this on a login "
                "node of the cluster, or use `largefluid solve --workers N` on this machine."
            ) from None
        except subprocess.TimeoutExpired:
            raise ResourceError(f"{self.title} did not answer {command[0]} in time.") from None
        if done.returncode:
            said = (done.stderr or done.stdout).decode(errors="replace").strip()
            raise ResourceError(f"{command[0]} failed: {said}")
        return done.stdout.decode(errors="replace")


class Slurm(Scheduler):
    title, job_class, id_variable = "Slurm", SLURMJob, "SLURM_JOB_ID"
    after = "--dependency", "afterany:{}"
    id_pattern = r"^(?:Submitted batch job )?(\d+)\b"
    _ENDS = (
        "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT"
    )

    def keywords(self, request: Request) -> dict[str, Any]:
        own = ["--nodes=1", f"--output={request.output}", "--open-mode=append"]
        return {
            "account": request.account,
            "job_mem": f"{math.ceil(request.memory / 2**20)}M",
            "job_extra_directives": own,
        }

    def check(self, script: str) -> None:
        self.run("sbatch", "--test-only", text=script.encode(errors="surrogateescape"))

    def states(self) -> dict[str, State]:
        listing = self.run("squeue", "--me", "--all", "--states=all", "-h", "-o", "%A %T %r")
        rows = (line.split(maxsplit=2) for line in listing.splitlines())
        return {job: self._state(code, reason) for job, code, reason in rows}

    def _state(self, code: str, reason: str) -> State:
        if code == "PENDING":
            return QUEUED if reason == "None" else State(True, f"queued ({reason})")
        words = "out of walltime" if code == "TIMEOUT" else code.lower().replace("_", " ")
        return State(code not in self._ENDS.split(), words)


class PBS(Scheduler):
    title, job_class, id_variable = "PBS", PBSJob, "PBS_JOBID"
    after = "-W", "depend=afterany:{}"

    def keywords(self, request: Request) -> dict[str, Any]:
        own = ["-V", "-j oe", f"-o {request.output}"]
        return {"account": request.account, "job_extra_directives": own}

    def states(self) -> dict[str, State]:
        known = {"R": RUNNING, "E": RUNNING, "C": ENDED, "F": ENDED}
        rows = re.findall(r"^(\d+)\S* .* ([A-Z]) +\S+ *$", self.run("qstat"), re.MULTILINE)
        return {job: known.get(code, QUEUED) for job, code in rows}


class LSF(Scheduler):
    title, job_class, id_variable = "LSF", LSFJob, "LSB_JOBID"
    after = "-w", "ended({})"
    id_pattern = r"Job <(\d+)>"

    def keywords(self, request: Request) -> dict[str, Any]:
        minutes = math.ceil(request.seconds / 60)
        return {
            "project": request.account,
            "walltime": f"{minutes // 60}:{minutes % 60:02}",
            "job_extra_directives": [f"-o {request.output}"],
        }

    def states(self) -> dict[str, State]:
        known = {"RUN": RUNNING, "DONE": ENDED, "EXIT": ENDED}
        listing = self.run("bjobs", "-a", "-noheader", "-o", "jobid stat")
        return {job: known.get(code, QUEUED) for job, code in re.findall(r"(\d+) +(\w+)", listing)}


class SGE(Scheduler):
    title, job_class, id_variable = "SGE", SGEJob, "JOB_ID"
    after = "-hold_jid", "{}"

    def keywords(self, request: Request) -> dict[str, Any]:
        # Sites name their own parallel environments and memory resources. These are the usual ones.
        own = ["-V", "-S /bin/bash", f"-o {request.output}"]
        if request.cores > 1 and not any(line.startswith("-pe ") for line in request.directives):
            own.append(f"-pe smp {request.cores}")
        return {
            "project": request.account,
            "resource_spec": f"mem_free={math.ceil(request.memory / request.cores / 2**20)}M",
            "job_extra_directives": own,
        }

    def states(self) -> dict[str, State]:
        known = {"r": RUNNING, "t": RUNNING, "Eqw": State(True, "held by an error")}
        rows = re.findall(r"^ *(\d+)(?: +\S+){3} +(\w+)", self.run("qstat"), re.MULTILINE)
        return {job: known.get(code, QUEUED) for job, code in rows}


SCHEDULERS: dict[str, Scheduler] = {"slurm": Slurm(), "pbs": PBS(), "lsf": LSF(), "sge": SGE()}
