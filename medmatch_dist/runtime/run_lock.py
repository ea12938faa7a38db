"""The lock that keeps two runs from writing to one folder, and the status file of a run.

On one machine a file lock is enough, and the system releases it when its process dies. Between
machines, and in an object store, a run counts as alive for as long as its ``status.json`` keeps
changing.
"""

import json
import os
import secrets
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO, Self

from medmatch_dist.errors import InputError, RunError
from medmatch_dist.runtime.progress import Listener, Progress, Throughput
from medmatch_dist.storage import Local, Location, first_write, write_failure

STATUS = "status.json"
LEASE = 20.0  # a run whose status has not changed for this many seconds counts as dead
# The seconds between writes of the status, by whether the folder is on a local disk.
_STATUS_INTERVAL = {True: 1.0, False: 4.0}
_RACE_WAIT = 1.0  # seconds for a run that started at the same moment to write its own status


def read_status(folder: Location) -> dict[str, Any] | None:
    """Return the content of ``status.json``, or None if it is absent or damaged."""
    with suppress(ValueError):
        status = json.loads((folder / STATUS).read_if_present() or "null")
        if isinstance(status, dict) and {"state", "stage", "updated"} <= status.keys():
            return status
    return None


@contextmanager
def _locked(file: BinaryIO) -> Iterator[None]:
    """Lock an open file. If another process has locked it, raise `BlockingIOError`."""
    if sys.platform == "win32":
        import msvcrt

        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None
        try:
            yield
        finally:
            with suppress(OSError):  # closing the file would also unlock it, but not at once
                msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


class RunLock:
    """A context manager that reserves a run folder, and refuses one that another run is using.

    After `begin`, a background thread keeps writing the run's progress to ``status.json``.
    """

    def __init__(self, folder: Location, listener: Listener | None) -> None:
        self._folder, self._listener = folder, listener or (lambda _: None)
        self._stack, self._stop = ExitStack(), threading.Event()
        self._status_thread = threading.Thread(target=self._keep_status_current, daemon=True)
        self._identity = {
            "run": secrets.token_hex(8),
            "host": socket.gethostname(),
            "pid": os.getpid(),
        }
        self._began, self._throughput = time.time(), Throughput()
        self._latest: tuple[Progress, float | None] = Progress("starting"), None
        self._has_file_lock = self._is_taken_over = False

    def __enter__(self) -> Self:
        with ExitStack() as self._stack:
            self._has_file_lock = isinstance(self._folder, Local) and self._take_file_lock(
                self._folder
            )
            self._refuse_if_still_running(read_status(self._folder))
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._stack:
            if self._status_thread.ident is None:  # `begin` never started the thread
                return
            self._stop.set()
            self._status_thread.join()
            if error is None:
                state = "finished"
            else:
                state = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
            with suppress(RunError):  # the run's own error matters more
                if not self._is_taken_over:
                    self._write_status(state, error)

    def begin(self) -> None:
        """Mark the folder as in use by this run, and start to update its status."""
        with first_write():
            self._write_status("running")
        if not self._has_file_lock:
            time.sleep(_RACE_WAIT)
            if other := self._other_run_status():
                raise self._in_use_error(other)
        self._status_thread.start()

    def report(self, progress: Progress) -> None:
        """Note the run's progress for ``status.json``, and pass it on to the listener."""
        if self._is_taken_over:
            raise RunError(f"Another run has taken over {self._folder}, so this one stops.")
        self._latest = progress, self._throughput.rate(progress, time.monotonic())
        self._listener(progress)

    def _take_file_lock(self, folder: Local) -> bool:
        """Lock the folder's ``.lock`` file. Return False if the system has no file locks."""
        with first_write():
            try:
                file = self._stack.enter_context(Local(folder.path / ".lock").create("ab"))
            except OSError as error:
                raise write_failure(folder, error) from None
        try:
            self._stack.enter_context(_locked(file))
        except BlockingIOError:
            raise self._in_use_error(read_status(folder) or {}) from None
        except OSError:
            return False
        return True

    def _refuse_if_still_running(self, status: dict[str, Any] | None) -> None:
        """Wait to see whether a run whose status says "running" is alive, and raise if it is.

        The status is watched for a change. Its time stamp is not compared with the present, because
        two machines' clocks can differ.
        """
        if status is None or status["state"] != "running":
            return
        if self._has_file_lock and status.get("host") == self._identity["host"]:
            return  # a live run on this machine would still hold the file lock
        self._listener(Progress(f"checking whether the last run on {self._folder} is alive"))
        deadline = time.monotonic() + LEASE
        while time.monotonic() < deadline:
            time.sleep(LEASE / 40)
            now = read_status(self._folder)
            if now is None or now["state"] != "running":
                return
            if now != status:
                raise self._in_use_error(now)

    def _in_use_error(self, status: dict[str, Any]) -> InputError:
        owner = f" (process {status['pid']} on {status['host']})" if "pid" in status else ""
        return InputError(
            f"{self._folder} is in use by another run{owner}. Wait for it, stop it, or choose "
            "another folder."
        )

    def _other_run_status(self) -> dict[str, Any] | None:
        """Return the folder's status if a run other than this one wrote it."""
        status = read_status(self._folder)
        return status if status and status.get("run") != self._identity["run"] else None

    def _keep_status_current(self) -> None:
        interval = _STATUS_INTERVAL[isinstance(self._folder, Local)]
        while not self._stop.wait(interval):
            # A failed read or write is ignored here. If the folder stays unreachable, the run
            # stops when it next saves a checkpoint.
            with suppress(InputError, RunError):
                if self._other_run_status():
                    self._is_taken_over = True
                    return
                self._write_status("running")

    def _write_status(self, state: str, error: BaseException | None = None) -> None:
        progress, rate = self._latest
        status = {
            "state": state,
            "stage": progress.stage,
            "objective": progress.objective,
            "done": progress.done,
            "unit": progress.unit,
            "throughput": rate,
            "workers": progress.workers,
            "seconds_left": progress.left / rate if rate else None,
            "began": self._began,
            "updated": time.time(),
            "error": (str(error) or None) if error else None,
        }
        (self._folder / STATUS).write(json.dumps(status | self._identity, indent=1))
