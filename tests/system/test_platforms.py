"""Whole processes under the conditions of other platforms. tests/platforms has the quick tests."""

import shutil
import sys

import pytest

from tests.run_folders import FIXTURES
from tests.system.nodes import until

# macOS cannot tie a process's life to its parent's, so there Ray uses a process group instead.
AS_ON_MACOS = """
import os, signal
import psutil
import ray
from medmatch_dist.runtime.ray_session import ray_session

ray._private.utils.detect_fate_sharing_support = lambda: False
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
group = os.getpgrp()
assert group != os.getpid()
with ray_session(None, None):
    commands = " ".join(" ".join(child.cmdline()) for child in psutil.Process().children())
    assert "ray_process_reaper.py" in commands and "dashboard.py" not in commands
    assert os.getpgrp() == group
    print(ray.cluster_resources()["CPU"], flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_without_the_help_of_linux_ctrl_c_reaches_a_run_and_ray_dies_with_it(sandbox):
    if not sandbox.prefix:
        pytest.skip("needs a network namespace")
    process = sandbox.start(sys.executable, "-c", AS_ON_MACOS)
    printed, errors = process.communicate(timeout=300)
    assert printed.split() == ["1.0"], errors
    until(lambda: not sandbox.survivors(), "the end of Ray's processes")


# Python warns of each file that is opened in the platform's own encoding, which is not UTF-8 on
# Windows. Here the warning is an error if medmatch opened the file.
IN_A_CODE_PAGE = """
import sys, warnings
warnings.filterwarnings("error", category=EncodingWarning, module="medmatch_dist")
from medmatch_dist.cli.main import main
from medmatch_dist.report import figures

figures.render_figure = lambda *_: b""
job, out, saved = sys.argv[1:]
quick = ["--set=estimate.budget=0", "--set=estimate.standard_errors=false", "--serial"]
commands = ["check", job], ["run", job, "--out", out, *quick], ["status", out], ["report", saved]
sys.exit(max(map(main, commands)))
"""


def test_names_outside_the_code_page_reach_the_files_and_stop_no_command(job, tmp_path, sandbox):
    for path in job, job.with_name("residents.csv"):
        path.write_text(path.read_text().replace("score", "Łódź"), "utf-8", newline="\r\n")
    saved = shutil.copytree(FIXTURES / "shortage-format-1", tmp_path / "saved")
    ascii_locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    python = [sys.executable, "-X", "warn_default_encoding", "-c", IN_A_CODE_PAGE]
    printed = sandbox.run(*python, job, tmp_path / "out", saved, **ascii_locale)
    assert r"human_capital:\u0141\xf3d\u017a" in printed
    for name in "tables/parameters.csv", "report.html":
        assert "Łódź" in (tmp_path / "out" / name).read_text("utf-8")
