import math
import os
import shutil
import subprocess
from contextlib import contextmanager, suppress

import matplotlib
import psutil
import pytest

from medmatch_dist.match.estimators.simulated_moments.checks.omitted_tastes import TasteTest
from medmatch_dist.runtime.ray_session import ray_session
from tests.system.sandbox import Sandbox


@pytest.fixture(scope="session")
def no_network():
    """A command prefix that gives a network namespace with loopback alone, or else None."""
    if not (shutil.which("unshare") and shutil.which("ip")):
        return None
    for user in ([], ["--map-root-user"]):
        prefix = ["unshare", *user, "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    return None


@contextmanager
def opened_sandbox(prefix, folder):
    (folder / "home").mkdir()
    box = Sandbox(prefix, folder / "home")
    # In a new home, matplotlib would read every font of the machine again.
    box.environment["MPLCONFIGDIR"] = matplotlib.get_cachedir()
    yield box
    for process in box.survivors():
        with suppress(psutil.NoSuchProcess):
            process.kill()
    shutil.rmtree(box.temporary, ignore_errors=True)


@pytest.fixture
def sandbox(no_network, tmp_path):
    with opened_sandbox(no_network, tmp_path) as box:
        yield box


@pytest.fixture(scope="module")
def shared_ray():
    """The address of one private Ray with two cores, for a file whose subject is not Ray itself."""
    with ray_session(2, None):
        import ray

        yield ray.get_runtime_context().gcs_address


@pytest.fixture
def ray_client(shared_ray, tmp_path):
    """A sandbox whose commands can join `shared_ray`: they have its network and its token."""
    with opened_sandbox(None, tmp_path) as box:
        box.environment |= {k: v for k, v in os.environ.items() if k.startswith("RAY_")}
        yield box


@pytest.fixture
def without_test_for_tastes(monkeypatch):
    """Skip the test for idiosyncratic tastes, which follows an estimate and cannot change it."""
    unknown = TasteTest(math.nan, math.nan)
    monkeypatch.setattr(
        "medmatch_dist.match.estimators.simulated_moments.estimation.taste_test", lambda *_: unknown
    )
