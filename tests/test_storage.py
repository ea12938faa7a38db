"""Paths and addresses of files, and writing to them."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import medmatch_dist as mm
from medmatch_dist.errors import RunError
from medmatch_dist.storage import Remote, locate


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


@given(st.text("ab #?é中%+&@:;,'[]()", min_size=1, max_size=8))
def test_every_character_of_an_address_is_part_of_its_name(word):
    name = f"run{word}z".replace("%", "%z")  # since % before two hex digits is an escape
    assert locate(f"file:///data/{name}") == locate(f"/data/{name}")
    # mock:// is pyarrow's store in memory.
    assert locate(f"mock:///bucket/{name}").key == f"bucket/{name}"


def test_escapes_and_options_keep_their_meaning():
    assert locate("MOCK:///bucket/a%20b#2?region=here").key == "bucket/a b#2"
    with pytest.raises(mm.InputError, match="Write s3:// and"):
        locate(Path("s3://bucket/run"))


@given(
    st.text("ab19/+#?=@:[% é", max_size=8),
    st.sampled_from(["mock://name:{}@bucket/key", "mock:///bucket/key?region=a&secret_key={}"]),
)
def test_no_secret_is_repeated(start, template):
    with pytest.raises(mm.InputError, match="holds a password") as refusal:
        locate(template.format(f"{start}hush"))
    assert "hush" not in str(refusal.value)


class StoreThatIsDown:
    def __getattr__(self, name):
        raise OSError("Could not connect to server")


def test_a_store_that_is_down():
    folder = Remote("s3", "bucket/run", StoreThatIsDown())
    for use in folder.names, folder.read, folder.read_if_present, lambda: mm.load(folder):
        with pytest.raises(mm.InputError, match=r"s3://bucket/run.* Check that the store is up"):
            use()
    for use in folder.remove, lambda: folder.write("x"):
        with pytest.raises(RunError, match="s3://bucket/run: Could not connect"):
            use()
