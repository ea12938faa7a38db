"""The software that a result depends on."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

from medmatch_dist.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "formulaic", "nlopt", "highspy", "ray")
_installed = cache(version)  # reading a package's metadata is slow


def package_versions() -> dict[str, str]:
    """Return the versions of Python and the main packages, without importing those packages."""
    own = {"medmatch_dist": __version__, "python": platform.python_version()}
    return own | {package: _installed(package) for package in _PACKAGES}


@cache
def code_identity() -> dict[str, str]:
    """Return the versions that two processes must share before their results are combined.

    medmatch itself is identified by a hash of its source files.
    """
    source = hashlib.sha256()
    # A name that starts with a dot is no module: macOS and some editors leave such files.
    for path in sorted(Path(__file__).parents[1].rglob("[!.]*.py")):
        source.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return {"medmatch": source.hexdigest()[:16]} | {p: version(p) for p in ("numpy", "numba")}
