import os
import runpy
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.match.example import make_example
from tests.match.economy import write_job
from tests.run_folders import FIXTURES

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# These groups start first, so that no worker is left with a long one at the end.
SLOWEST_GROUPS = [
    "match_baseline",
    "shortage",
    "match_two_step",
    "tests/job/test_resume.py",
    "tests/runtime/test_ray.py",
    "tests/report/test_outputs.py",
    "tests/system/test_cluster.py",
    "tests/system/test_local_ray.py",
    "tests/system/test_slurm.py",
    "tests/system/test_recovery.py",
    "tests/system/test_tutorials.py",
    "tests/system/test_shipped_jobs.py",
    "tests/system/test_match_features.py",
    "tests/system/test_install.py",  # it borrows the kernels that the others have compiled
]


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: runs in make test-system, and not in make test")


def pytest_itemcollected(item):
    if item.nodeid.startswith("tests/system/"):
        item.add_marker(pytest.mark.slow)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Keep the tests of a file on one worker, so that the file's fixtures are computed once.

    Files that share a costly fixture name a common group with the `xdist_group` mark.
    """
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))
    rank = {group: position for position, group in enumerate(SLOWEST_GROUPS)}
    items.sort(key=lambda item: rank.get(group_of(item), len(rank)))


def group_of(item):
    mark = item.get_closest_marker("xdist_group")
    return mark.args[0] if mark.args else mark.kwargs["name"]


@pytest.fixture(scope="session")
def small():
    return make_example("small", seed=0)


@pytest.fixture
def job(tmp_path):
    """A job that takes a second or two to estimate."""
    return write_job(tmp_path / "job")


def leave_figures_blank(monkeypatch):
    monkeypatch.setattr("medmatch_dist.report.figures.render_figure", lambda *_: b"")


@pytest.fixture
def blank_figures(monkeypatch):
    """Leave a report's figures empty, because drawing them takes as long as a small estimate."""
    leave_figures_blank(monkeypatch)


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    """The folder of a serial run of `job`. A test that would change it must take a copy."""
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        leave_figures_blank(patch)
        mm.run(write_job(folder / "job"), folder / "out", serial=True)
    return folder / "out"


@pytest.fixture(scope="session")
def school_job(tmp_path_factory):
    """The real example, prepared as a user would."""
    source, folder = Path(__file__).parent.parent / "jobs/hsb82", tmp_path_factory.mktemp("hsb82")
    runpy.run_path(str(source / "prepare.py"))["main"](folder)
    return Path(shutil.copy(source / "job.toml", folder))


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("MEDMATCH_REFERENCE_DATA")
    if not folder:
        pytest.skip("MEDMATCH_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="module", params=["match", "access", "shortage"])
def reported_folder(request, tmp_path_factory):
    """A copy of each model's folder of format 1, after ``medmatch report``."""
    copy = tmp_path_factory.mktemp("saved") / request.param
    shutil.copytree(FIXTURES / f"{request.param}-format-1", copy)
    assert main(["report", str(copy)]) == 0
    return copy
