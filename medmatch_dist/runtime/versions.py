"""The software that a result depends on."""

import platform
from importlib.metadata import version

import medmatch_dist

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "formulaic", "nlopt", "highspy", "ray")


def package_versions() -> dict[str, str]:
    """Versions by name, without importing anything."""
    own = {"medmatch_dist": medmatch_dist.__version__, "python": platform.python_version()}
    return own | {package: version(package) for package in _PACKAGES}
