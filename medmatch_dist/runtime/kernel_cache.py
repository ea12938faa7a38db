"""The folder in which numba keeps the compiled kernels.

Numba keeps them beside the source or, if it may not write there, in the user's cache folder. Left
to itself it gets the second case wrong in two ways. Local Ray's workers have a temporary home, so
they would compile again in every run. And on Windows its test of a folder can go on for hours,
because Python's `tempfile` takes each refusal to mean that the name was taken, and tries another.
"""

import os
import secrets
from functools import cache
from pathlib import Path

_BESIDE_SOURCE = Path(__file__).with_name("__pycache__")


def cache_folder() -> str:
    """Return the value that ``NUMBA_CACHE_DIR`` should have. Empty means beside the source."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return chosen
    if _is_writable(_BESIDE_SOURCE):
        return ""
    from numba.misc.appdirs import AppDirs

    return str(AppDirs(appname="numba", appauthor=False).user_cache_dir)


@cache
def _is_writable(folder: Path) -> bool:
    """Try to make a file, because `os.access` ignores the permissions of Windows."""
    trial = folder / f"{secrets.token_hex(8)}.trial"
    try:
        folder.mkdir(exist_ok=True)
        trial.touch()
        trial.unlink()
    except OSError:
        return False
    return True
