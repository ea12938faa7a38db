"""One run to a folder, and the status that it keeps there.

On one machine a file lock decides, which the system lifts when its process dies. Between machines,
and in an object store, the sign of life is that ``status.json`` keeps changing.
"""

import json
import os
import secrets
import socket
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any, Self

from medmatch_dist.errors import InputError, RunError
from medmatch_dist.runtime.progress import Listener, Pace, Progress
from medmatch_dist.storage import Local, Location, first_write, write_failure

STATUS = "status.json"
LEASE = 20.0  # seconds of silence after which a run counts as dead
_BEAT = {True: 1.0, False: 4.0}  # seconds between writes, on a disk and elsewhere
_SETTLE = 1.0  # seconds for a simultaneous start to show


def read_status(folder: Location) -> dict[str, Any] | None:
    """None if no run has left a readable one."""
    with suppress(ValueError):
        status = json.loads((folder / STATUS).read_if_present() or "null")
        if isinstance(status, dict) and {"state", "stage", "updated"} <= status.keys():
            return status
    return None


class RunLock:
    """Entering refuses a folder that is in use. `begin` then starts to publish progress."""

    def __init__(self, folder: Location, listener: Listener | None) -> None:
        self._folder, self._listener = folder, listener or (lambda _: None)
        self._stack, self._stop = ExitStack(), threading.Event()
        self._beat = threading.Thread(target=self._keep_alive, daemon=True)
        self._own = {"run": secrets.token_hex(8), "host": socket.gethostname(), "pid": os.getpid()}
        self._began, self._pace = time.time(), Pace()
        self._latest: tuple[Progress, float | None] = Progress("starting"), None
        self._is_locked = self._is_lost = False

    def __enter__(self) -> Self:
        with ExitStack() as self._stack:
            self._is_locked = isinstance(self._folder, Local) and self._lock(self._folder)
            self._outwait(read_status(self._folder))
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._stack:
            if self._beat.ident is None:
                return
            self._stop.set()
            self._beat.join()
            state = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
            with suppress(RunError):  # the run's own error matters more
                if not self._is_lost:
                    self._publish("finished" if error is None else state, error)

    def begin(self) -> None:
        with first_write():
            self._publish("running")
        if not self._is_locked:
            time.sleep(_SETTLE)
            if other := self._rival():
                raise self._in_use(other)
        self._beat.start()

    def report(self, progress: Progress) -> None:
        """Note the run's progress for ``status.json``, and pass it on to the listener."""
        if self._is_lost:
            raise RunError(f"Another run has taken over {self._folder}, so this one stops.")
        self._latest = progress, self._pace.rate(progress, time.monotonic())
        self._listener(progress)

    def _lock(self, folder: Local) -> bool:
        """False where the system has no such locks."""
        with first_write():
            try:
                folder.path.mkdir(parents=True, exist_ok=True)
                file = self._stack.enter_context((folder.path / ".lock").open("a"))
            except OSError as error:
                raise write_failure(folder, error) from None
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise self._in_use(read_status(folder) or {}) from None
        except (ImportError, OSError):
            return False
        return True

    def _outwait(self, status: dict[str, Any] | None) -> None:
        """Watch rather than compare times, as two machines' clocks can differ."""
        if status is None or status["state"] != "running":
            return
        if self._is_locked and status.get("host") == self._own["host"]:
            return
        self._listener(Progress(f"checking whether the last run on {self._folder} is alive"))
        deadline = time.monotonic() + LEASE
        while time.monotonic() < deadline:
            time.sleep(LEASE / 40)
            now = read_status(self._folder)
            if now is None or now["state"] != "running":
                return
            if now != status:
                raise self._in_use(now)

    def _in_use(self, status: dict[str, Any]) -> InputError:
        owner = f" (process {status['pid']} on {status['host']})" if "pid" in status else ""
        return InputError(
            f"{self._folder} is in use by another run{owner}. Wait for it, stop it, or choose "
            "another folder."
        )

    def _rival(self) -> dict[str, Any] | None:
        status = read_status(self._folder)
        return status if status and status.get("run") != self._own["run"] else None

    def _keep_alive(self) -> None:
        while not self._stop.wait(_BEAT[isinstance(self._folder, Local)]):
            # A store that stays out of reach stops the run at its next checkpoint.
            with suppress(InputError, RunError):
                if self._rival():
                    self._is_lost = True
                    return
                self._publish("running")

    def _publish(self, state: str, error: BaseException | None = None) -> None:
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
        (self._folder / STATUS).write(json.dumps(status | self._own, indent=1))
