"""write_example_job does what the example command does."""

import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main


def test_it_writes_the_same_files_as_the_command(tmp_path):
    job = mm.write_example_job("shortage", str(tmp_path / "python"), seed=3)
    assert main(["example", "shortage", str(tmp_path / "command"), "--seed", "3"]) == 0
    assert job == tmp_path / "python" / "job.toml"
    python, command = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}
        for name in ("python", "command")
    )
    assert python == command


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "mach"}, "Did you mean 'match'"),
        ({"size": "large"}, "There is no size 'large'"),
        ({"features": ["distances"]}, "Did you mean 'distance'"),
        ({"seed": -1}, "whole number"),
    ],
)
def test_a_wrong_argument_writes_nothing(arguments, message, tmp_path):
    with pytest.raises(mm.InputError, match=message):
        mm.write_example_job(**{"model": "match", "folder": tmp_path} | arguments)
    assert list(tmp_path.iterdir()) == []


def test_an_earlier_releases_example_is_kept_as_it_is(tmp_path):
    """Its job had no second step, and a demo's finished run belongs to that job."""
    job = mm.write_example_job("match", tmp_path)
    earlier, second_step = job.read_text().split("\n[estimate]\n")
    assert second_step == "two_step = true\n"
    job.write_text(earlier)
    assert mm.write_example_job("match", tmp_path).read_text() == earlier
