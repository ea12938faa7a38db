"""What Ray is told at its start on each platform. No Ray is started here."""

import ntpath
import os
import signal
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from medmatch_dist import limits
from medmatch_dist.errors import RunError
from medmatch_dist.runtime import kernel_cache, ray_session


@pytest.fixture
def start(monkeypatch):
    """A function that opens a session, in which `inside` is called in place of `ray.init`."""
    import ray

    def start(inside, workers=None):
        found = []
        monkeypatch.setattr(ray, "init", lambda **options: found.append(inside(options)))
        with ray_session.ray_session(workers, None):
            return found[0]

    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    for name in "NUMBA_CACHE_DIR", "SLURM_CPUS_ON_NODE", "RAY_JOB_CONFIG_JSON_ENV_VAR":
        monkeypatch.delenv(name, raising=False)
    return start


@pytest.fixture
def long_temporary_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "Users/Ana Núñez/AppData/Local/Temp").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def cores_given(options):
    return options["num_cpus"]


def test_ray_is_given_the_allotted_cores(start, monkeypatch):
    monkeypatch.setattr(limits, "_PROCESS", Path("/no such folder"))
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert start(cores_given) == 16
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert (start(cores_given), start(cores_given, workers=6)) == (4, 6)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE")

    monkeypatch.delattr(os, "sched_getaffinity")  # as on Windows
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: [0, 2, 4], raising=False)
    assert start(cores_given) == 3
    monkeypatch.delattr(psutil.Process, "cpu_affinity")  # as on macOS
    assert start(cores_given) == 128


def test_on_windows_ray_finds_no_reason_to_probe(start, on_windows, tmp_path, monkeypatch):
    from ray._common.usage import usage_lib

    probes = []
    monkeypatch.setattr(usage_lib, "get_cloud_from_metadata_requests", lambda: probes.append(1))
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    monkeypatch.setenv("USERPROFILE", str(tmp_path))

    def as_the_dashboard_does(_):
        usage_lib.get_cluster_config_to_report(ntpath.expanduser("~/ray_bootstrap_config.yaml"))

    start(as_the_dashboard_does)
    assert probes == [] and os.environ["USERPROFILE"] == str(tmp_path)
    as_the_dashboard_does(None)  # in the user's own home it would probe
    assert probes == [1]


def test_on_windows_the_users_temporary_folder_is_used(start, on_windows, long_temporary_folder):
    assert start(lambda options: Path(options["_temp_dir"]).parent) == long_temporary_folder
    assert not list(long_temporary_folder.iterdir())


def test_on_macos_a_sockets_path_fits(start, long_temporary_folder, monkeypatch):
    from ray._private import utils

    folder = start(lambda options: options["_temp_dir"])
    longest = "session_2026-12-21_13-59-28_467159_4194304/sockets/plasma_store"
    monkeypatch.setattr(utils, "sys", SimpleNamespace(platform="darwin"))
    for path in folder, "a" * ray_session._MAX_FOLDER_PATH:
        utils.validate_socket_filepath(f"{path}/{longest}")
    with pytest.raises(OSError, match="cannot exceed 103"):
        utils.validate_socket_filepath(f"{long_temporary_folder}/{longest}")
    monkeypatch.setattr(ray_session, "_SHORT_FOLDER", "/no such folder")
    with pytest.raises(RunError, match="Set TMPDIR"):
        start(cores_given)


def test_on_windows_ctrl_break_keeps_its_handler(start, on_windows, monkeypatch):
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGUSR1, raising=False)
    before = signal.getsignal(signal.SIGBREAK)
    start(lambda _: signal.signal(signal.SIGBREAK, sys.exit))
    assert signal.getsignal(signal.SIGBREAK) == before


def test_a_process_that_denies_access_as_it_ends_does_not_fail_the_run(start):
    class Ending:
        def deny(self, *_, **__):
            raise psutil.AccessDenied

        children = kill = wait = deny

    ray_session._shut_down({Ending()})


def test_on_macos_the_workers_share_the_users_compiled_kernels(start, tmp_path, monkeypatch):
    def chosen(_):
        return os.environ["NUMBA_CACHE_DIR"]

    monkeypatch.setattr(kernel_cache, "_BESIDE_SOURCE", tmp_path / "writable")
    assert start(chosen) == "" and not list((tmp_path / "writable").iterdir())
    monkeypatch.setattr(kernel_cache, "_BESIDE_SOURCE", tmp_path / "cannot/be/made")
    monkeypatch.setattr("numba.misc.appdirs.system", "darwin")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert start(chosen) == str(tmp_path / "Library/Caches/numba")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "mine")
    assert start(chosen) == "mine"
