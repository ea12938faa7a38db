import shutil
import subprocess
from contextlib import suppress

import psutil
import pytest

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


@pytest.fixture
def sandbox(no_network, tmp_path):
    (tmp_path / "home").mkdir()
    box = Sandbox(no_network, tmp_path / "home")
    yield box
    for process in box.survivors():
        with suppress(psutil.NoSuchProcess):
            process.kill()
    shutil.rmtree(box.temporary, ignore_errors=True)
