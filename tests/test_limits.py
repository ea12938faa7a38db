"""The memory and cores that a process may use, and the guards that rest on them."""

import bz2
import gzip
import lzma
import os
import random
import resource
from types import SimpleNamespace

import pytest

from medmatch_dist import InputError, limits
from medmatch_dist.workflow.forecast import Forecast
from tests.data.readers.files import opened

GB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine of 64 GB and 64 cores. The function puts the process in control groups."""
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * GB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (-1, -1))
    monkeypatch.setattr(limits, "_PROCESS", tmp_path / "proc")
    for name in "MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE":
        monkeypatch.delenv(f"SLURM_{name}", raising=False)

    def enter(version, group, files, root="/"):
        kind = "cgroup2 cgroup2 rw" if version == 2 else "cgroup cgroup rw,cpu,memory"
        contents = {f"groups/{name}": content for name, content in files.items()} | {
            "proc/cgroup": f"0::{group}"
            if version == 2
            else f"5:pids:/\n4:cpu,memory:{group}\n0::/",
            "proc/mountinfo": f"1 0 8:1 / / rw - ext4 /dev/sda rw\n"
            f"36 32 0:33 {root} {tmp_path}/groups rw shared:9 - {kind}",
        }
        for name, content in contents.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return enter


@pytest.mark.parametrize("seed", range(20))
def test_the_lowest_limit_counts(seed, machine, monkeypatch):
    rng = random.Random(seed)
    own, above, slurm, ulimit = (rng.choice([None, rng.randint(1, 99) * GB]) for _ in range(4))
    version = rng.choice([1, 2])
    name, none = ("memory.max", "max") if version == 2 else ("memory.limit_in_bytes", 2**63 - 4096)
    files = {f"job/step/{name}": own or none, f"job/{name}": above or none, f"other/{name}": 1}
    machine(version, "/job/step", files)
    if slurm and rng.random() < 0.5:
        monkeypatch.setenv("SLURM_MEM_PER_CPU", str(slurm // 2**22))
        monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    else:
        monkeypatch.setenv("SLURM_MEM_PER_NODE", str((slurm or 0) // 2**20))
    kind = rng.choice([resource.RLIMIT_AS, resource.RLIMIT_DATA])
    monkeypatch.setattr(
        resource, "getrlimit", lambda k: (ulimit if ulimit and k == kind else -1, -1)
    )
    shared = min(filter(None, [64 * GB, own, above, slurm]))
    assert limits.shared_memory() == shared
    assert limits.memory() == min(shared, ulimit or shared)


def test_a_container_sees_its_own_group_at_the_top(machine):
    files = {"memory.limit_in_bytes": GB, "cpu.cfs_quota_us": 250_000, "cpu.cfs_period_us": 100_000}
    machine(1, "/docker/abc", files, root="/docker/abc")
    assert (limits.memory(), limits.cores()) == (GB, 3)
    with pytest.raises(InputError, match=r"its cgroup\) allows 1\.0 GB"):
        limits.check_terms(200, 10**6, "key")


@pytest.mark.parametrize(("quota", "cores"), [("max 100000", 64), ("200000 100000", 2)])
def test_a_quota_of_cores(machine, quota, cores):
    machine(2, "/", {"cpu.max": quota})
    assert limits.cores() == cores


def test_a_system_with_no_control_groups(machine):
    assert (limits.memory(), limits.cores()) == (64 * GB, 64)


def test_ulimit_holds_for_each_worker_and_slurm_for_all(machine, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (3 * GB, -1))
    Forecast(1, GB, GB).check_room(16)
    with pytest.raises(InputError, match=r"ulimit -v allows 3\.0 GB"):
        Forecast(1, GB, 8 * GB).check_room(1)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    with pytest.raises(InputError, match=r"on 16 workers, and Slurm allows 4\.0 GB"):
        Forecast(1, GB, GB).check_room(16)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_unpacking_stops_long_before_memory_runs_out(module, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**25)
    # Streams that are joined unpack as one. The damage at the end shows if it is ever reached.
    packed = module.compress(b"1,2\n" * 2**16)
    (tmp_path / "t.csv.gz").write_bytes(packed * 400 + packed[:20])
    with pytest.raises(InputError, match="too large to read"):
        opened(tmp_path / "t.csv.gz")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"x\n" + b"1\n" * 2000, "1,000 rows"),
        (b"x\r" + b"1\r" * 2000, "1,000 rows"),
        (b"x,y\n" + b"1," * 50_000, "40,000 columns"),
        (b"x,y\n" + b"1," * 2**21, "a line of more than 1 MB"),
    ],
    ids=["rows", "old line ends", "columns", "line"],
)
def test_text_past_a_limit_is_not_parsed(content, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 1000)
    monkeypatch.setattr(limits, "LINE_BYTES", 2**20)
    monkeypatch.delattr("medmatch_dist.data.readers.delimited.read_body")
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(content, 1))
    with pytest.raises(InputError, match=expected):
        opened(tmp_path / "t.csv.gz")
