"""Oversized files, in a process whose memory is really capped."""

import gzip
import subprocess
import sys

import openpyxl
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")

JOB = """model = "shortage"
data.markets = "{}"
spec = {{ quantity = "fte", demand = "wage + need", supply = "wage + age" }}
"""


def check(table):
    """Check a job on this table, with 3 GB of memory and half a minute of CPU time."""
    (job := table.with_name("job.toml")).write_text(JOB.format(table.name))
    capped = 'ulimit -v 3000000 -t 30 && exec "$0" -m medmatch_dist check "$1"'
    command = ["bash", "-c", capped, sys.executable, job]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_five_gigabytes_of_compressed_text(tmp_path):
    rows = gzip.compress(b"1.5,2.5,3.5,4.5\n" * 2**20)
    (table := tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"fte,wage,need,age\n") + rows * 320)
    done = check(table)
    assert done.returncode == 2
    assert "t.csv.gz is too large to read, as ulimit -v allows 2.9 GB" in done.stderr


def test_a_stray_cell_in_the_last_corner_of_a_sheet(tmp_path):
    sheet = openpyxl.Workbook().active
    sheet.append(["fte", "wage", "need", "age"])
    for k in range(60):
        sheet.append([50 + k % 17, 9 + k % 7, k % 11, k % 13])
    sheet["XFD1048576"] = "x"
    sheet.parent.save(table := tmp_path / "t.xlsx")
    done = check(table)
    assert done.returncode == 0, done.stderr
    assert "XFD1048576" in done.stdout
