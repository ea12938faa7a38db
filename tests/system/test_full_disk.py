"""A run on a disk that fills up, which takes a mount of its own."""

import shutil
import subprocess
import sys

import pytest

from tests.run_folders import numbers

FULL_DISK = """
mount -t tmpfs -o size=40k small "$1"
"$0" -m medmatch_dist run "$2" --out "$1/out" --serial
echo "exit $?"
mount -o remount,size=20m "$1"
"$0" -m medmatch_dist run "$2" --out "$1/out" --serial && cp -r "$1/out" "$3"
"""


def test_a_full_disk_is_named_and_the_run_resumes(job, finished_run, tmp_path):
    (tmp_path / "disk").mkdir()
    probe = ["unshare", "--mount", "mount", "-t", "tmpfs", "probe", tmp_path / "disk"]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs the right to mount")
    arguments = [sys.executable, tmp_path / "disk", job, tmp_path / "out"]
    command = ["unshare", "--mount", "sh", "-c", FULL_DISK, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "exit 1" in done.stdout and "the disk is full. Free some space" in done.stderr
    assert "Traceback" not in done.stderr
    assert numbers(tmp_path / "out") == numbers(finished_run)
