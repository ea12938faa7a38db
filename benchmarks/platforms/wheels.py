"""Whether every dependency has a wheel for each platform and Python that the manual names.

Nothing is installed: uv resolves `pyproject.toml` as if on each platform. Install uv first, and run
`python -m benchmarks.platforms.wheels`. `--unsupported` also shows what is missing on the others.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = Path(__file__).parents[2] / "pyproject.toml"
PLATFORMS = {
    "Linux on x86-64": "x86_64-manylinux_2_28",
    "Linux on ARM": "aarch64-manylinux_2_28",
    "macOS on Apple silicon": "aarch64-apple-darwin",
    "Windows on x86-64": "x86_64-pc-windows-msvc",
}
OTHER_PLATFORMS = {
    "macOS on Intel": "x86_64-apple-darwin",
    "Windows on ARM": "aarch64-pc-windows-msvc",
    "Linux with glibc 2.17": "x86_64-manylinux_2_17",
}
OLDEST_MACOS = "12.0"


def claimed_pythons() -> list[str]:
    """Return the versions that `requires-python` admits, which is written as ``>=3.a,<3.b``."""
    bounds = tomllib.loads(PROJECT.read_text("utf-8"))["project"]["requires-python"]
    first, end = (int(bound.rpartition(".")[2]) for bound in bounds.split(","))
    return [f"3.{minor}" for minor in range(first, end)]


def failure(platform: str, python: str, extras: list[str]) -> str | None:
    """Return uv's reason why these requirements cannot be met by wheels, if they cannot."""
    command = ["uv", "pip", "compile", str(PROJECT), "--only-binary=:all:", "--no-python-downloads"]
    command += [f"--python-platform={platform}", f"--python-version={python}", "--quiet"]
    command += [f"--extra={extra}" for extra in extras]
    variables = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    done = subprocess.run(command, env=variables, capture_output=True, encoding="utf-8")
    return " ".join(done.stderr.split()).rpartition("cause: ")[2] if done.returncode else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unsupported", action="store_true")
    arguments = parser.parse_args()
    if not shutil.which("uv"):
        parser.error("This needs uv. Install it with: pip install uv")
    pythons, has_failed = claimed_pythons(), False
    for name, platform in PLATFORMS.items():
        for python in pythons:
            for extras in [], ["cluster", "examples", "dev"]:
                reason = failure(platform, python, extras)
                has_failed |= reason is not None
                print(f"{name}, Python {python}, {'+'.join(extras) or 'plain'}: {reason or 'ok'}")
    if arguments.unsupported:
        next_python = f"3.{int(pythons[-1][2:]) + 1}"
        others = [(name, platform, pythons[1]) for name, platform in OTHER_PLATFORMS.items()]
        others += [(name, platform, next_python) for name, platform in PLATFORMS.items()]
        for name, platform, python in others:
            print(f"Unsupported: {name}, Python {python}: {failure(platform, python, []) or 'ok'}")
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
