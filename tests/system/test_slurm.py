"""cluster/slurm.sh under a real Slurm, whose nodes are network namespaces."""

import os
import re
import shutil

import pytest

import medmatch_dist as mm
from tests.run_folders import numbers
from tests.system.nodes import in_namespaces
from tests.system.slurm import KILL_WAIT


def test_a_job_is_cancelled_then_requeued_and_ends_with_the_serial_result(
    job, blank_figures, tmp_path
):
    path = f"{os.environ['PATH']}:/usr/sbin"
    if not all(shutil.which(name, path=path) for name in ("slurmctld", "slurmd", "srun", "munged")):
        pytest.skip("needs Debian's slurmctld, slurmd, slurm-client and munge")
    # So many generations and draws make the job outlast both of its stops.
    longer = job.read_text().replace("= 2\n", "= 60\n").replace("draws = 50", "draws = 10000")
    job.write_text(longer)
    mm.run(job, tmp_path / "serial", serial=True)
    seen = in_namespaces("tests.system.slurm", tmp_path)
    cancelled, requeued, finished = seen["cancelled"], seen["requeued"], seen["finished"]

    log = cancelled["log"]
    assert re.search(r"head is on node1, at 10\.99\.0\.1:\d+", log), log
    assert "Node node2 has joined" in log
    assert "node3 did not join" in log and re.search("node3: .*ray: command not found", log)
    assert "node4 has not joined after" in log and "node4 has joined" not in log

    for stopped in cancelled, requeued:
        assert stopped["run"] == "interrupted" and "Interrupted." in stopped["log"], stopped["log"]
        assert "Traceback" not in stopped["log"]
        assert stopped["seconds"] < KILL_WAIT / 2  # so it was not Slurm's SIGKILL that ended it
    # A run that is stopped just after a regular save has nothing new to write.
    assert cancelled["saved"] or requeued["saved"]
    assert cancelled["job"] == "CANCELLED"

    assert finished["job"] == "COMPLETED", finished["log"]
    assert finished["log"].count("resuming from checkpoints") == 2
    assert not finished["files left"]
    assert numbers(tmp_path / "out") == numbers(tmp_path / "serial")
    assert mm.load(tmp_path / "out").work["workers"] == 1  # node2's, as the head has none to spare
