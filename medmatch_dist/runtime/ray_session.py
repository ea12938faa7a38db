"""Starting, joining and leaving Ray.

Left to its defaults, Ray binds every interface, probes cloud metadata addresses and joins any
cluster that it finds. Users hold confidential records, so local mode switches all of that off.
Some of the switches are internals of Ray: its version is bounded, and tests trace the system calls.
"""

import logging
import os
import secrets
import shutil
import signal
import site
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from medmatch_dist import limits, windows
from medmatch_dist.errors import InputError, RunError
from medmatch_dist.runtime.kernel_cache import cache_folder

_NO_UPLOADS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or `uv run` uploads the working folder
}
# A process keeps to one token, because Ray caches the first that it reads.
_TOKEN = secrets.token_hex(32)
_OBJECT_STORE_SIZE = 256 * 2**20  # bytes; only parameters and sums pass through it
# In bytes. Ray adds up to 70, and a socket's path holds at most 103 on macOS and 107 on Linux.
_MAX_FOLDER_PATH = 30
_SHORT_FOLDER = "/tmp"


@contextmanager
def ray_session(workers: int | None, address: str | None) -> Iterator[None]:
    """Make Ray available for the duration of the block.

    A Ray that the caller has already started is used as it is. Otherwise this joins the cluster at
    `address`, or the one that the job was submitted to, or else starts a private local Ray.
    """
    if address is None and "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ:
        address = "auto"
    if address in ("local", ""):  # Ray would start itself, with its own defaults
        address = None
    with _environment(_NO_UPLOADS), ExitStack() as stack:
        import ray

        if not ray.is_initialized():
            with _keep_signal_handlers(), _keep_process_group():
                stack.enter_context(
                    _start_local_ray(workers) if address is None else _join_cluster(address)
                )
        yield


@contextmanager
def _join_cluster(address: str) -> Iterator[None]:
    import ray

    try:
        ray.init(address=address, logging_level=logging.ERROR)
    except ConnectionError as error:
        raise InputError(f"Cannot join Ray at {address!r}. Check the address. ({error})") from None
    try:
        yield
    finally:
        ray.shutdown()


@contextmanager
def _start_local_ray(workers: int | None) -> Iterator[None]:
    """Start a Ray that only this machine can reach, and stop it on leaving.

    Ray is told how many cores it has. Its own count would be all the cores of the machine, even in
    a batch job that was allotted a few.
    """
    import ray
    from ray._private import ray_constants
    from ray._private.node import Node

    with ExitStack() as stack:
        folder = stack.enter_context(_private_folder())
        # It is Ray's dashboard that probes the metadata addresses, and it is left out below. As a
        # second guard, it would not probe them on finding this file in its home folder.
        (folder / "ray_bootstrap_config.yaml").write_bytes(b"{}\n")
        # Ray reads RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER once, on import, which may have happened
        # already. So the constant that it sets is changed too, and restored on leaving.
        stack.enter_context(_replaced(ray_constants, "ENABLE_RAY_CLUSTER", False))
        private = {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": _TOKEN,
            # Ray would otherwise start a process for each core, before any is needed.
            "RAY_enable_worker_prestart": "0",
            "RAY_prestart_worker_first_driver": "0",
        }
        stack.enter_context(_environment(private))
        earlier_children = set(psutil.Process().children(recursive=True))
        started: set[psutil.Process] = set()
        stack.callback(_shut_down, started)
        try:
            # One machine needs neither the dashboard's process nor the autoscaler's. Each takes a
            # second or two to start, and `ray.init` has no option that leaves them out.
            with (
                _replaced(Node, "start_api_server", lambda *_, **__: None),
                _replaced(Node, "start_monitor", lambda *_, **__: None),
                _environment(_home_variables(folder)),
                _sigterm_blocked_under_slurm(),
            ):
                ray.init(
                    address="local",
                    num_cpus=workers or limits.cores(),
                    num_gpus=0,
                    resources={"TPU": 0},  # on finding one, Ray would ask the metadata server
                    include_dashboard=False,
                    object_store_memory=_OBJECT_STORE_SIZE,
                    logging_level=logging.ERROR,
                    _temp_dir=str(folder),
                )
        except Exception as error:  # Ray raises a bare Exception if its start takes 30 seconds
            raise RunError(
                f"Ray did not start, which can happen on a very busy machine ({error}). Run the "
                "job again, or run it serially."
            ) from error
        finally:
            started.update(set(psutil.Process().children(recursive=True)) - earlier_children)
        yield


def _home_variables(folder: Path) -> dict[str, str]:
    """Return the variables that make `folder` the home of Ray's processes.

    The user's own packages and compiled kernels are still looked for in their usual places.
    """
    return {
        "HOME": str(folder),
        "USERPROFILE": str(folder),  # on Windows, Python reads this and ignores HOME
        "PYTHONUSERBASE": site.getuserbase(),
        "NUMBA_CACHE_DIR": cache_folder(),
    }


def _shut_down(started: set[psutil.Process]) -> None:
    """Stop Ray, then the agents and workers that would outlive it by some seconds."""
    import ray

    # A process may have ended already. While one is ending, Windows denies access to it.
    for process in list(started):
        with suppress(psutil.Error):
            started.update(process.children(recursive=True))
    ray.shutdown()
    for process in started:
        with suppress(psutil.Error):
            process.kill()
    with suppress(psutil.Error):
        psutil.wait_procs(started, timeout=2)


@contextmanager
def _private_folder() -> Iterator[Path]:
    """Make a temporary folder whose path is short enough for Ray's sockets.

    On Windows any path will do, because there Ray uses ports on loopback in place of those sockets.
    """
    parent = tempfile.gettempdir()
    is_short = len(os.fsencode(parent)) + len("/mm-12345678") <= _MAX_FOLDER_PATH
    if not (is_short or windows.is_windows()):
        parent = _SHORT_FOLDER
    try:
        folder = Path(tempfile.mkdtemp(prefix="mm-", dir=parent))
    except OSError as error:
        raise RunError(
            f"Cannot make a folder for Ray in {parent}: {error.strerror}. Set TMPDIR to a folder "
            "with a short path, or run serially."
        ) from None
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set these environment variables, and restore the old values on leaving."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Replace an attribute, and restore it on leaving."""
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def _keep_signal_handlers() -> Iterator[None]:
    """Restore the handlers of SIGTERM and, on Windows, of Ctrl-Break on leaving.

    `ray.init` installs one that aborts the process, with no chance to clean up.
    """
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    handlers = {number: signal.getsignal(number) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)


@contextmanager
def _keep_process_group() -> Iterator[None]:
    """Move this process back to its process group on leaving.

    On macOS, `ray.init` moves it to a new group. Ctrl-C goes to the old one, and so would no longer
    reach a run that was started by make, by a script, or from R or Stata.
    """
    group = None if windows.is_windows() else os.getpgrp()
    try:
        yield
    finally:
        if group is not None and os.getpgrp() != group:
            with suppress(OSError):  # the old group no longer exists if all its members have ended
                os.setpgid(0, group)


@contextmanager
def _sigterm_blocked_under_slurm() -> Iterator[None]:
    """Keep SIGTERM from the processes that are started in this block.

    ``scancel`` signals every process of a job at once, and a driver whose Ray has died cannot end.
    """
    if "SLURM_JOB_ID" not in os.environ:
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
