"""Windows, simulated on Linux as far as medmatch's own code can tell.

Only medmatch is told that the platform is Windows. Python, pathlib and Ray stay as they are, and
the ways in which Windows differs are put in by hand, from Python's and Microsoft's documentation.
"""

import errno
import fcntl
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from medmatch_dist import limits, windows
from medmatch_dist.runtime import run_lock

UNLOCK, LOCK_WITHOUT_WAITING = 0, 2


def locking(descriptor, mode, length):
    """Stands in for `msvcrt.locking`, which reports another's lock as a lack of permission."""
    assert length > 0
    operation = {UNLOCK: fcntl.LOCK_UN, LOCK_WITHOUT_WAITING: fcntl.LOCK_EX | fcntl.LOCK_NB}[mode]
    try:
        fcntl.flock(descriptor, operation)
    except BlockingIOError:
        raise PermissionError(errno.EACCES, "Permission denied") from None


def unless_open(method):
    """Make a method of `Path` fail, as on Windows, if a file that it names is open."""

    def guarded(*paths, **options):
        opened = {file.path for file in psutil.Process().open_files()}
        if opened & {os.path.realpath(path) for path in paths}:
            raise PermissionError(errno.EACCES, "Access is denied")
        return method(*paths, **options)

    return guarded


@pytest.fixture
def on_windows(monkeypatch):
    """Returns a record of the pauses for a file in use. Its `meanwhile` is called in each."""
    for module in windows, run_lock, limits:
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))
    msvcrt = SimpleNamespace(locking=locking, LK_UNLCK=UNLOCK, LK_NBLCK=LOCK_WITHOUT_WAITING)
    for name, module in {"fcntl": None, "resource": None, "msvcrt": msvcrt}.items():
        monkeypatch.setitem(sys.modules, name, module)
    for name in "sched_getaffinity", "getpgrp", "setpgid", "killpg", "getloadavg":
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setattr(os, "linesep", "\r\n")
    monkeypatch.setattr(limits, "_PROCESS", Path("/no such folder"))
    for name in "replace", "unlink":
        monkeypatch.setattr(Path, name, unless_open(getattr(Path, name)))
    pauses = SimpleNamespace(seconds=[], meanwhile=lambda: None)

    def sleep(seconds):
        pauses.seconds.append(seconds)
        pauses.meanwhile()

    monkeypatch.setattr(windows, "time", SimpleNamespace(sleep=sleep))
    return pauses
