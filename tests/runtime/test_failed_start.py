"""What surrounds the start of a local Ray. No Ray is started here."""

import signal

import pytest
import ray

from medmatch_dist.errors import RunError
from medmatch_dist.runtime.ray_session import ray_session


def blocked_signals():
    return signal.pthread_sigmask(signal.SIG_BLOCK, [])


@pytest.mark.parametrize("under_slurm", [False, True])
def test_a_failed_start_gives_a_remedy_and_only_slurm_shields_rays_processes(
    monkeypatch, under_slurm
):
    inherited = []

    def time_out(**_):
        inherited.extend(blocked_signals())
        raise TimeoutError("The current node timed out during startup")

    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "init", time_out)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    if under_slurm:
        monkeypatch.setenv("SLURM_JOB_ID", "7")
    with pytest.raises(RunError, match=r"timed out.*serially"), ray_session(1, None):
        pass
    assert (signal.SIGTERM in inherited) == under_slurm
    assert signal.SIGTERM not in blocked_signals()
