"""The software that a result depends on."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

import medmatch_dist

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "formulaic", "nlopt", "highspy", "ray")


def package_versions() -> dict[str, str]:
    """Versions by name, without importing anything."""
    own = {"medmatch_dist": medmatch_dist.__version__, "python": platform.python_version()}
    return own | {package: version(package) for package in _PACKAGES}


@cache
def code_identity() -> dict[str, str]:
    """What must agree before two processes' answers are mixed. Ours is a hash of the source."""
    source = hashlib.sha256()
    for path in sorted(Path(medmatch_dist.__file__).parent.rglob("*.py")):
        source.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return {"medmatch": source.hexdigest()[:16]} | {p: version(p) for p in ("numpy", "numba")}
