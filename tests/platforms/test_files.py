"""Files, paths and the lock on a run folder, on Windows and macOS."""

import json
import ntpath
from pathlib import Path, PureWindowsPath

import pytest

import medmatch_dist as mm
from medmatch_dist import windows
from medmatch_dist.errors import RunError
from medmatch_dist.runtime import run_lock
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.storage import Local, locate


@pytest.mark.parametrize("removing", [False, True])
def test_a_file_that_is_open_for_a_moment_is_waited_for(on_windows, tmp_path, removing):
    (path := tmp_path / "status.json").write_text("old")
    with path.open() as reader:
        on_windows.meanwhile = lambda: len(on_windows.seconds) == 3 and reader.close()
        locate(path).remove() if removing else locate(path).write("new")
    assert len(on_windows.seconds) == 3
    assert [file.read_text() for file in tmp_path.iterdir()] == ([] if removing else ["new"])


def test_a_file_that_stays_open_is_kept_and_named(on_windows, tmp_path):
    (path := tmp_path / "parameters.csv").write_text("old")
    with path.open(), pytest.raises(RunError, match=r"parameters\.csv: .*such as Excel, close it"):
        locate(path).write("new")
    assert 2 < sum(on_windows.seconds) < 10
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_is_read_once_it_has_been_replaced(on_windows, tmp_path, monkeypatch):
    def read_bytes(_):
        if not on_windows.seconds:
            raise PermissionError
        return b"new"

    monkeypatch.setattr(Path, "read_bytes", read_bytes)
    assert locate(tmp_path / "status.json").read() == b"new"
    with pytest.raises(mm.InputError, match="Is a directory"):
        locate(tmp_path).read()


@pytest.mark.parametrize("name", ["aux.csv", "CON", "nul.tar.gz", "com1/a.csv", "12:30/a", "a?"])
def test_a_forbidden_name_is_refused(on_windows, tmp_path, name):
    with pytest.raises(RunError, match=r"Windows (keeps the name|allows no)"):
        locate(tmp_path / name).write("x")
    with pytest.raises(mm.InputError, match=r"Windows (keeps the name|allows no)"):
        locate(tmp_path / name).read()
    assert not list(tmp_path.iterdir())


def test_other_systems_take_those_names(tmp_path):
    locate(tmp_path / "12:30/aux.csv").write("x")
    assert locate(tmp_path / "12:30").names() == ["aux.csv"]


@pytest.mark.parametrize(
    "path", [r"C:\runs\auxiliary.csv", "C:/runs/a", "c://runs/a", r"\\server\share\..\con_1.csv"]
)
def test_a_drive_is_neither_an_address_nor_a_forbidden_name(on_windows, path):
    assert windows.name_problem(path) is None
    assert locate(path) == locate("mock:///bucket/job") / path == Local(Path(path))


def test_a_long_path_is_given_in_the_form_that_has_no_limit(on_windows):
    name = "a" * 250
    for path, expected in {
        rf"C:\runs\..\{name}": rf"\\?\C:\{name}",
        f"C:/runs/{name}": rf"\\?\C:\runs\{name}",
        rf"\\server\share\{name}": rf"\\?\UNC\server\share\{name}",
        r"runs\a": r"runs\a",
    }.items():
        assert windows.without_length_limit(path) == expected
        assert windows.without_length_limit(expected) == expected
        assert windows.name_problem(expected) is None
        assert PureWindowsPath(expected).name == ntpath.basename(path)


def test_a_tilde_is_the_home_folder(on_windows, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert locate("~/runs") == locate(tmp_path / "runs")
    assert str(locate("~$book.xlsx")) == "~$book.xlsx"


def test_the_attribute_files_of_macos_are_no_checkpoints(tmp_path):
    (tmp_path / "._000001.npz").write_bytes(b"\x00\x05\x16\x07")
    assert CheckpointStore(locate(tmp_path)).damaged == []


def test_a_folder_in_use_is_refused_and_a_dead_runs_is_taken_at_once(
    on_windows, tmp_path, monkeypatch
):
    monkeypatch.setattr(run_lock.time, "sleep", lambda _: pytest.fail("waited"))
    folder = locate(tmp_path)
    with run_lock.RunLock(folder, None) as held:
        held.begin()
        running = run_lock.read_status(folder)
        with pytest.raises(mm.InputError, match="in use by another run"):
            run_lock.RunLock(folder, None).__enter__()
    (folder / run_lock.STATUS).write(json.dumps(running))  # as a killed run leaves it
    with run_lock.RunLock(folder, None) as held:
        held.begin()
    assert run_lock.read_status(folder)["state"] == "finished"


def test_a_run_resumes_and_writes_the_files_that_linux_does(tmp_path, request, blank_figures):
    job = tmp_path / "job.toml"
    job.write_text('model = "match"\n[study]\nreplications = 4\nprograms = 20\ndraws = 2')
    mm.run(job, tmp_path / "linux", serial=True)

    def interrupt(progress):
        if progress.done:
            raise KeyboardInterrupt

    request.getfixturevalue("on_windows")
    with pytest.raises(KeyboardInterrupt):
        mm.run(job, tmp_path / "windows", serial=True, progress=interrupt)
    assert list(tmp_path.glob("windows/checkpoints/*.npz"))
    mm.run(job, tmp_path / "windows", serial=True)
    ours, theirs = (
        {path.name: path.read_bytes() for path in (tmp_path / name / "tables").iterdir()}
        for name in ("windows", "linux")
    )
    assert ours == theirs and "misspecification.csv" in ours
    assert not list(tmp_path.glob("windows/checkpoints/*"))
