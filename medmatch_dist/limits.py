"""Sizes beyond which input is refused at once, and the memory and cores that may be used.

The fixed sizes are far above real use. Memory is often far below the machine's own: a container,
a batch scheduler or ``ulimit`` can each set a lower limit, and a process that passes it is usually
killed with no message. So the lowest of them is the one that counts.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

from medmatch_dist.errors import InputError

FILE_BYTES = 4 * 2**30  # of one table, unpacked
LINE_BYTES = 2**24  # of one line of a text file
JOB_BYTES = 2**20
ROWS = 100_000_000
COLUMNS = 40_000
LEVELS = 1_000
FORMULA_CHARACTERS = 20_000
TERMS = 5_000  # of one formula, with its categories expanded
MOMENTS = 500_000  # that the match model's traits give, before any are left out

# The counts of a job. These limits stop a slip of the finger. Whether a count within them is
# practical on the data at hand is for the forecast to say.
REPETITIONS = 100_000_000  # draws, replicates, simulations and the like
GENERATIONS = 1_000_000_000  # a search can stop early, so a large number may stand for "no limit"
PEOPLE = 10**12  # in a threshold, such as the fewest that a cell may hold
LISTED = 10_000  # numbers in a list of which each is worked through, such as subsidies
SCENARIOS = 1_000_000  # of one policy: its subsidies times its changes in seats
WORKERS = 1_000_000
SEED = 10**200  # enough for a hash of 512 bits

_PROCESS = Path("/proc/self")


def memory() -> int:
    """Return the most bytes that this process may use."""
    return min(size for size, _ in _memory_limits(shared_only=False))


def shared_memory() -> int:
    """Return the most bytes that this process and its workers may use together.

    ``ulimit`` is left out, because it gives each process an allowance of its own.
    """
    return min(size for size, _ in _memory_limits(shared_only=True))


def describe_memory(size: int) -> str:
    """Say what sets a limit that `memory` or `shared_memory` returned: "Slurm allows 2.0 GB"."""
    setters = (setter for limit, setter in _memory_limits(shared_only=False) if limit == size)
    return f"{next(setters, 'this machine has')} {gigabytes(size)}"


def cores() -> int:
    """Return the number of cores that this process may keep busy.

    It is the least of its CPU affinity, Slurm's allocation on this node, and any cgroup's quota.
    """
    counts = [_allowed_cores()]
    if allotted := _slurm_number("CPUS_ON_NODE"):  # not every cluster enforces it by affinity
        counts.append(allotted)
    for folder in _control_groups("cpu", _PROCESS):
        # Version 2 has the quota and its period in one file, and version 1 has a file for each.
        quota = _numbers_in(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


def gigabytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GB"


def check_terms(count: float, rows: int, key: str, copies: float = 1, squares: int = 0) -> None:
    """Refuse a formula whose `count` columns would be too many, or would not fit in memory.

    The caller will hold so many `copies` of the columns at once, and so many `squares`, which are
    matrices with a row and a column for each term.
    """
    if count > TERMS:
        raise InputError(
            f"{key} expands to more than {TERMS:,} terms, which is the limit. Remove interactions, "
            "or merge categories."
        )
    if rows:
        needed = 8 * count * (copies * rows + squares * count)
        subject = f"{key}: {count:,.0f} terms on {rows:,} rows"
        check_fits(needed, subject, "Use fewer terms, or more memory.")


def check_fits(needed: float, subject: str, advice: str) -> None:
    """Refuse to build arrays of `needed` bytes, if they cannot fit beside what is held already."""
    allowed = memory()
    if needed <= allowed / 4:
        return
    limit, held = describe_memory(allowed), psutil.Process().memory_info()
    used = held.vms if limit.startswith("ulimit -v") else held.rss
    if needed + used > allowed:
        raise InputError(
            f"{subject} need {gigabytes(needed)}, and {limit}, of which {gigabytes(used)} is in "
            f"use. {advice}"
        )


def _allowed_cores() -> int:
    """Return the number of cores that the system lets this process run on."""
    if hasattr(os, "sched_getaffinity"):  # Linux
        return len(os.sched_getaffinity(0))
    if hasattr(psutil.Process, "cpu_affinity"):  # Windows
        return len(psutil.Process().cpu_affinity()) or os.cpu_count() or 1
    return os.cpu_count() or 1  # macOS has no affinity


def _memory_limits(shared_only: bool) -> Iterator[tuple[int, str]]:
    """Yield each limit in bytes, with the words that introduce it in a message."""
    yield int(psutil.virtual_memory().total), "this machine has"
    if granted := _slurm_memory():
        yield granted, "Slurm allows"
    for folder in _control_groups("memory", _PROCESS):
        for size in _numbers_in(folder, "memory.max", "memory.limit_in_bytes"):
            yield size, "the container or batch job (its cgroup) allows"
    if not shared_only and sys.platform != "win32":
        import resource

        for kind, flag in (resource.RLIMIT_AS, "-v"), (resource.RLIMIT_DATA, "-d"):
            if (size := resource.getrlimit(kind)[0]) > 0:  # -1 stands for no limit
                yield size, f"ulimit {flag} allows"


def _slurm_memory() -> int:
    """Return the bytes that Slurm grants on this node, or 0 if it sets no limit."""
    by_cores = _slurm_number("MEM_PER_CPU") * _slurm_number("CPUS_ON_NODE")
    return 2**20 * (_slurm_number("MEM_PER_NODE") or by_cores)


def _slurm_number(name: str) -> int:
    """Return the number in one of Slurm's environment variables, or 0 if it is not set."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


@cache
def _control_groups(controller: str, process: Path) -> list[Path]:
    """Return the folders of the Linux control groups (cgroups) that can limit this process.

    They are its own group and every group above it, in version 1 and in version 2.
    """
    try:
        memberships, mounts = (
            (process / name).read_text("utf-8", "replace").splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return []
    groups = {}  # for each type of file system, the process's group in it
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    folders = []
    for fields in map(str.split, mounts):
        root, mounted_at, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1]
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            # A container sees only part of the tree: the mount's top is then the group `root`.
            group = groups[kind]
            below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            folders += [mounted_at / each for each in (below, *below.parents)]
    return folders


def _numbers_in(folder: Path, *names: str) -> list[int]:
    """Return the positive numbers in those of these files that exist. "max" and -1 are no limit."""
    words = []
    for name in names:
        with suppress(OSError):
            words += (folder / name).read_text("ascii").split()
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]
