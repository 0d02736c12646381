"""An output folder's bookkeeping: who is running in it, and how that went."""

from __future__ import annotations

import json
import os
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock, Timeout

from ..errors import InputError, StoreError
from .store import require_format
from .text import PathLike

FORMAT = 1

_PATIENCE = 1.0  # seconds to wait for the lock, which a reader of the status holds for a moment


@dataclass(frozen=True)
class Status:
    """The latest run in a folder. `note` is its last progress, and `why` the reason it failed."""

    state: Literal["running", "failed", "killed", "done"]
    note: str
    why: str
    host: str
    pid: int
    started: float
    updated: float


class RunFolder:
    """The folder `out`, whose subfolder `run` holds everything but the results."""

    def __init__(self, out: PathLike) -> None:
        self.out = Path(out).expanduser().absolute()
        self.run = self.out / ".run"
        self.checkpoints = self.run / "checkpoints"
        self._file = self.run / "status.json"
        self._record: dict[str, Any] = {}

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Be the folder's only run. The operating system frees the lock of one that is killed."""
        try:
            self.run.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{self.out} cannot be a folder: a file is in the way.") from None
        lock = self._lock()
        try:
            lock.acquire(timeout=_PATIENCE)
        except Timeout:
            other = self._read()
            who = f" (process {other['pid']} on {other['host']})" if other else ""
            raise StoreError(
                f"{self.out} is in use by another run{who}. Wait for it, or choose another --out."
            ) from None
        try:
            self._read()  # refuses a later format
            self._record = {"host": socket.gethostname(), "pid": os.getpid()}
            self._write(state="running", note="starting", why="", started=time.time())
            try:
                yield
            except BaseException as error:
                with suppress(OSError):  # a full disk must not hide the error that it caused
                    self._write(state="failed", why=_reason(error))
                raise
            self._write(state="done")
        finally:
            self._record = {}
            lock.release()

    def note(self, text: str) -> None:
        """Record the progress of the run that has claimed the folder."""
        if self._record:
            self._write(note=text)

    def status(self) -> Status | None:
        """How the latest run stands, or None if none has started."""
        record = self._read()
        if record and record["state"] == "running":
            # Without leave to write there is no testing the lock, and the record has to do.
            with suppress(Timeout, OSError), self._lock().acquire(timeout=0):
                record = self._read()  # it may have ended meanwhile
                if record and record["state"] == "running":
                    record["state"] = "killed"
        return Status(**record) if record else None

    def _lock(self) -> FileLock:
        return FileLock(self.run / "lock", thread_local=False)

    def _read(self) -> dict[str, Any] | None:
        try:
            record = json.loads(self._file.read_bytes())
            require_format(record["format"], FORMAT, self.out)
            return {field.name: record[field.name] for field in fields(Status)}
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None  # no result depends on it, so a damaged one is as good as none

    def _write(self, **changes: Any) -> None:
        self._record |= changes | {"format": FORMAT, "updated": time.time()}
        draft = self._file.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            draft.write_text(json.dumps(self._record, indent=1))
            draft.replace(self._file)
        finally:
            draft.unlink(missing_ok=True)


def _reason(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "Interrupted."
    return str(error) or type(error).__name__
