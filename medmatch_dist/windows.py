"""Where files on Windows differ from files on Linux and macOS.

Windows refuses to replace or delete a file that any program has open, forbids some names, and by
default allows no path of 260 characters or more. On other systems these functions change nothing.
"""

import ntpath
import re
import sys
import time
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")

# The seconds between attempts on a file that is in use. They add up to about five.
_PAUSES = [0.01 * 2**attempt for attempt in range(9)]
_LONGEST_PATH = 247  # characters, of a folder. A file's path may have twelve more
_UNLIMITED = "\\\\?\\"  # a path that starts with this may be of any length
_DEVICE = re.compile(r"(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\..*)?", re.IGNORECASE)
_FORBIDDEN_CHARACTER = re.compile(r'[<>:"|?*]')


def is_windows() -> bool:
    return sys.platform == "win32"


def retry_while_in_use(action: Callable[[], Value]) -> Value:
    """Do something to a file, trying again for some seconds if Windows denies access to it.

    A virus scanner, a program that synchronises folders, and ``medmatch status`` each hold files
    open for a moment. Windows reports that as it reports a lack of permission.
    """
    for pause in _PAUSES if is_windows() else []:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def name_problem(path: str) -> str | None:
    """If this is Windows, and it forbids a name in this path, say why."""
    if not is_windows():
        return None
    for name in re.split(r"[/\\]", ntpath.splitdrive(path)[1]):
        if device := _DEVICE.fullmatch(name):
            return f"Windows keeps the name {device[1]!r} for a device"
        if character := _FORBIDDEN_CHARACTER.search(name):
            return f"Windows allows no {character[0]} in a name"
    return None


def has_drive(path: str) -> bool:
    """Whether this is Windows, and the path starts with a drive or a server, as in ``C:/data``."""
    return is_windows() and bool(ntpath.splitdrive(path)[0])


def without_length_limit(path: str) -> str:
    """Return the path, in the form that Windows needs if it is long."""
    if not is_windows() or path.startswith(_UNLIMITED):
        return path
    whole = ntpath.abspath(path)
    if len(whole) <= _LONGEST_PATH:
        return path
    is_on_server = whole.startswith("\\\\")
    return _UNLIMITED + (f"UNC{whole[1:]}" if is_on_server else whole)
