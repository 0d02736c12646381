"""The batch scripts of a submission.

Every value is quoted for the shell, so it stays text. Only the `setup` lines are the user's code.
"""

from __future__ import annotations

import hashlib
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from ..jobs.cluster_table import ClusterTable, seconds
from .cluster import DASK_SETTINGS, LOOPBACK_HTTP, WORKER_ENVIRONMENT
from .schedulers import SCHEDULERS, Request
from .submission import Submission

_CLEANUP_MEMORY, _CLEANUP_SECONDS = 100 * 2**20, 120
_DEATH_TIMEOUT = 120  # seconds for which a new worker tries to reach the driver


class Scripts:
    """The scripts for one [cluster] table. Their jobs work in the job file's directory."""

    def __init__(self, table: ClusterTable, submission: Submission, job_file: Path) -> None:
        self.table, self.submission, self.job_file = table, submission, job_file
        self.scheduler = SCHEDULERS[table.scheduler]
        tag = hashlib.sha256(bytes(submission.path)).hexdigest()[:12]
        self.job_copy = job_file.with_name(f".submitted-{tag}.toml")

    def driver(self, command: str, options: Sequence[str]) -> str:
        """Run a `largefluid` command on the job as submitted, and clean up however it ends."""
        table, files = self.table, self.submission
        exit_file, cleanup = _quote(files.exit_file), f"bash {_quote(files.script('cleanup'))}"
        saved, original = _quote(files.job_file), _quote(self.job_file)
        arguments = " ".join(map(_quote, options))
        return _lines(
            self._header("driver", table.driver_cores, table.driver_bytes, table.driver_directives),
            f"exec >>{_quote(files.driver_log)} 2>&1",
            "",
            "# A job that the scheduler has requeued may have left workers behind.",
            f"rm -f {exit_file}",
            cleanup,
            f"finish() {{ echo $? >{exit_file}; {cleanup}; }}",
            "trap finish EXIT",
            "trap 'exit 143' TERM  # put off until the driver, also signalled, has ended",
            "",
            "# The job as submitted goes beside the original, for the sake of its relative paths.",
            "# Where nothing can be written, the original serves if it is unchanged.",
            f"job_file={_quote(self.job_copy)}",
            f'if ! cp {saved} "$job_file" 2>/dev/null; then',
            f"    job_file={original}",
            f"    cmp {saved} \"$job_file\" || {{ echo 'The job file has changed.'; exit 2; }}",
            "fi",
            "",
            *self._setup(),
            f'{self._python("largefluid", command)} "$job_file" \\',
            f"    {arguments} >{_quote(files.output)}",
        )

    def worker(self) -> str:
        """Run a single-threaded Dask worker on each core, each restarted if it dies."""
        table, files = self.table, self.submission
        options = {
            "--scheduler-file": files.address_file,
            "--nworkers": table.cores,
            "--nthreads": 1,
            "--memory-limit": table.process_bytes,
            "--death-timeout": _DEATH_TIMEOUT,
            "--dashboard-address": LOOPBACK_HTTP,
            "--protocol": "tls" if table.tls else "tcp",
            "--interface": table.interface,
            "--local-directory": table.scratch,
        }
        # Dask gets the keys' text, because it would take a path with a newline in it for a key.
        keys = {
            "ca-file": files.certificate,
            "worker.cert": files.certificate,
            "worker.key": files.key,
        }
        tls = [
            f'export {_variable("distributed.comm.tls." + key)}="$(cat {_quote(path)})"'
            for key, path in keys.items()
        ]
        environment = WORKER_ENVIRONMENT | {
            _variable(key): repr(value) for key, value in DASK_SETTINGS.items()
        }
        command = [
            self._python("distributed.cli.dask_worker", "--no-dashboard"),
            *(f"{option} {_quote(value)}" for option, value in options.items() if value),
        ]
        return _lines(
            self._header(
                "worker", table.cores, table.process_bytes * table.cores, table.worker_directives
            ),
            f"job=${self.scheduler.id_variable}",
            f'exec >>{_quote(files.path)}/"worker-${{job%%.*}}.log" 2>&1',
            f"[ -e {_quote(files.address_file)} ] || {{ echo 'The driver has ended.'; exit 0; }}",
            "",
            *self._setup(),
            *(f"export {name}={_quote(value)}" for name, value in environment.items()),
            *(tls if table.tls else []),
            "exec " + " \\\n    ".join(command),
        )

    def cleanup(self) -> str:
        """Cancel the driver's jobs, and remove its keys.

        The driver runs this as it ends. It is also queued as a job that waits for the driver's end,
        which is all that is left to act when the driver's node dies.
        """
        files, cancel = self.submission, self.scheduler.job_class.cancel_command
        return _lines(
            self._header(
                "cleanup", 1, _CLEANUP_MEMORY, self.table.driver_directives, _CLEANUP_SECONDS
            ),
            f"rm -f {_quote(files.address_file)}  # stops a driver that has outlived its job",
            "# The first in the list is this script's own job, so it is cancelled last.",
            f"set -- $(cat {_quote(files.jobs_file)} 2>/dev/null)",
            f'for job in "${{@:2}}"; do {cancel} "$job" >/dev/null 2>&1; done',
            f"rm -rf {_quote(files.private)} {_quote(self.job_copy)}",
            f'[ $# = 0 ] || {cancel} "$1" >/dev/null 2>&1',
            "exit 0",
        )

    def _header(
        self, role: str, cores: int, memory: int, directives: Sequence[str], limit: int = 0
    ) -> str:
        table = self.table
        # No quoting is common to all schedulers, and Slurm expands % even in the working directory.
        # So the scripts open their own logs, and an awkward path never enters a directive.
        output = str(self.submission.scheduler_log)
        request = Request(
            name=f"largefluid-{role}",
            cores=cores,
            memory=memory,
            seconds=limit or seconds(table.walltime),
            partition=table.partition,
            account=table.account,
            directives=[*table.directives, *directives],
            output=output if re.fullmatch(r"[\w./+-]+", output, re.ASCII) else "/dev/null",
        )
        return f"#!/bin/bash\n{self.scheduler.header(request)}\n"

    def _setup(self) -> list[str]:
        return [f"cd {_quote(self.job_file.parent)} || exit 1", *self.table.setup]

    def _python(self, module: str, *arguments: str) -> str:
        # -P, or a file of the user's named random.py would be imported in place of Python's.
        python = self.table.python or sys.executable
        return " ".join(map(_quote, [python, "-P", "-m", module, *arguments]))


def _variable(setting: str) -> str:
    """The environment variable that gives Dask a setting."""
    return "DASK_" + setting.upper().replace(".", "__").replace("-", "_")


def _quote(value: object) -> str:
    """Quote for bash, on one line: some schedulers take a directive from any line of a script."""
    return "$'\\n'".join(map(shlex.quote, str(value).split("\n"))).replace("\r", "'$'\\r''")


def _lines(*lines: str) -> str:
    return "\n".join(lines) + "\n"
