"""Paths and addresses of files, and writing to them."""

import pytest

import medmatch_dist as mm
from medmatch_dist.storage import locate


def test_addresses(tmp_path):
    assert locate(f"file://{tmp_path}") / "a.csv" == locate(tmp_path / "a.csv")
    with pytest.raises(mm.InputError, match="holds a password") as refusal:
        locate("s3://name:secret@bucket/key")
    assert "secret" not in str(refusal.value)
    with pytest.raises(mm.InputError, match="Cannot open nowhere://"):
        locate("nowhere://bucket/key")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    locate(tmp_path / "a").write("old")
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        locate(tmp_path / "a").write("new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]
