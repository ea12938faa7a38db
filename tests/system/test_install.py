"""The package as users get it, run outside the checkout."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from numba.core.caching import UserWideCacheLocator

import medmatch_dist as mm
from manual.tutorials.agreement import disagreements
from tests.manual import block

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]


def installed(requirement, target):
    subprocess.run(
        [*PIP, "install", *OFFLINE, "--no-compile", "-t", target, requirement], check=True
    )
    files = (target / "medmatch_dist").rglob("*.*")
    return {path.relative_to(target): path.read_bytes() for path in files if path.is_file()}


def lend_compiled_kernels(site, cache):
    """Put the match kernels that other tests have compiled into the cache of the installed package.

    The ranking kernel, which is the quickest to compile, is left out. Returns where it will go.
    """

    def folder_for(source):
        return cache / UserWideCacheLocator.get_suitable_cache_subpath(site / source)

    # The indexes go first. Another test may be compiling, and no index may name a missing file.
    for pattern in "*.nbi", "*.nbc":
        for path in (ROOT / "medmatch_dist/match").rglob(f"__pycache__/{pattern}"):
            if not path.name.startswith("ranking_kernel"):
                folder = folder_for(path.parents[1].relative_to(ROOT) / "any.py")
                folder.mkdir(parents=True, exist_ok=True)
                shutil.copy(path, folder)
    return folder_for("medmatch_dist/match/model/assignment/ranking_kernel.py")


def test_a_wheel_and_a_git_url_install_the_same_working_package(tmp_path, sandbox, small):
    source, site = tmp_path / "source", tmp_path / "site"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "medmatch_dist", source / "medmatch_dist", ignore=ignored)
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in ["init", "-q"], ["add", "."], ["commit", "-qm", "all"]:
        subprocess.run([*git, *words], check=True)
    subprocess.run([*PIP, "wheel", *OFFLINE, "-w", tmp_path, source], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert "medmatch_dist/py.typed" in zipfile.ZipFile(wheel).namelist()
    files = installed(f"git+{source.as_uri()}", tmp_path / "from-git")
    assert installed(wheel, site) == files

    # Permissions do not stop root, but a read-only mount does.
    subprocess.run(["chmod", "-R", "a-w", site], check=True)
    mount = f"mount --bind {site} {site} && mount -o remount,ro,bind {site} &&"
    if sandbox.prefix:
        command = ["unshare", "--mount", "sh", "-c", f'{mount} cd {tmp_path} && exec "$@"', "sh"]
    else:
        command = ["sh", "-c", f'cd {tmp_path} && exec "$@"', "sh"]
    where = "import medmatch_dist; print(medmatch_dist.__file__)"
    variables = {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}
    assert sandbox.run(*command, sys.executable, "-c", where, **variables).startswith(str(site))
    variables |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    kernels = lend_compiled_kernels(site, tmp_path / "cache/numba")
    lines = sandbox.run(*command, site / "bin/medmatch", "demo", **variables).splitlines()
    subprocess.run(["chmod", "-R", "u+w", site], check=True)

    assert not sandbox.prefix or list(kernels.glob("ranking_kernel*.nbc"))
    assert lines[0].split() == ["name", "truth", "estimate", "std_error"]
    estimates = mm.load(tmp_path / "medmatch-demo").parameters.estimate
    for line, (name, truth) in zip(lines[1:], small.truth.items(), strict=False):
        shown = [float(cell) for cell in line.removeprefix(name).split()[:2]]
        assert shown == pytest.approx([truth, estimates[name]], rel=1e-3)
    in_readme = block("../README.md", "text").splitlines()
    printed = lines[lines.index(in_readme[0]) :][: len(in_readme)]
    assert disagreements("\n".join(in_readme), "\n".join(printed)) == [], "Run make tutorials."
