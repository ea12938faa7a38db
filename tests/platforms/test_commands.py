"""The command line, with the consoles, signals and paths of Windows and macOS."""

import io
import os
import signal
import sys

import numba
import pytest

import medmatch_dist as mm
from medmatch_dist.cli import commands
from medmatch_dist.cli.main import main
from medmatch_dist.cli.progress import Display
from medmatch_dist.data.sources import Sources
from medmatch_dist.runtime import jit, kernel_cache
from medmatch_dist.runtime.progress import Progress
from tests.match import economy


def redirected_output(monkeypatch):
    """Make standard output what it is on Windows after ``> file``, and return its bytes."""
    written = io.BytesIO()
    stream = io.TextIOWrapper(written, "cp1252", newline="\r\n", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    return written


def test_a_letter_outside_the_code_page_is_escaped(monkeypatch):
    written = redirected_output(monkeypatch)
    monkeypatch.setitem(commands.COMMANDS, "status", lambda _: print("Łódź"))
    assert main(["status", "folder"]) == 0
    assert written.getvalue().decode("cp1252") == "\\u0141ód\\u017a\r\n"


def test_a_completion_script_has_the_line_ends_that_bash_reads(monkeypatch):
    written = redirected_output(monkeypatch)
    assert main(["completion", "bash"]) == 0
    assert b"\n" in written.getvalue() and b"\r" not in written.getvalue()


def test_ctrl_break_interrupts_as_ctrl_c_does(monkeypatch, capsys):
    # By default SIGURG is ignored, so a missing handler fails this test and ends no process.
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGURG, raising=False)
    monkeypatch.setitem(commands.COMMANDS, "status", lambda _: signal.raise_signal(signal.SIGBREAK))
    before = signal.getsignal(signal.SIGBREAK)
    assert main(["status", "folder"]) == 1 and "Interrupted" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGBREAK) == before


def test_the_linear_algebra_of_macos_is_held_to_one_thread(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    main(["completion", "bash"])
    assert os.environ["VECLIB_MAXIMUM_THREADS"] == "1"


def test_progress_covers_its_last_line_without_an_escape_code():
    class Console(io.StringIO):
        def isatty(self):
            return True

    display = Display(console := Console(), iter(range(9)).__next__)
    for objective in 123456.0, 1.0:
        display(Progress("search", objective=objective))
    _, first, second = console.getvalue().split("\r")
    assert len(second) == len(first) and second.rstrip() == "[0:02] search, objective 1.0"


def test_a_name_that_windows_forbids_is_refused_before_any_work(job, on_windows):
    job.write_text(economy.JOB + '[[analysis]]\nkind = "tuition"\nname = "aux"')
    with pytest.raises(mm.InputError, match=r"'aux' for a device. Change analysis\.name"):
        mm.load_job(job, {"moments.weight_replicates": 200})


def test_a_frame_has_the_same_hash_on_windows(request):
    sources = Sources()
    name = sources.as_job_keys({"data": economy.tables()[0]})["data"]
    on_linux = sources.read(name)[1]
    request.getfixturevalue("on_windows")
    assert sources.read(name)[1] == on_linux


def test_numba_is_not_left_to_try_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_BESIDE_SOURCE", tmp_path / "cannot/be/made")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert jit.kernel(redirected_output).stats.cache_path.startswith(str(tmp_path / "numba"))
    assert numba.config.CACHE_DIR == ""
