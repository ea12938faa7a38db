"""Runs on real Ray workers. How Ray starts, stops and fails is tested in tests/system."""

import pytest

import medmatch_dist as mm
from medmatch_dist.runtime.ray_session import ray_session
from tests.run_folders import numbers

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def ray():
    """One private Ray with two cores, which every run of this file finds and uses."""
    with ray_session(2, None):
        import ray

        yield ray


@pytest.mark.parametrize("workers", [1, 2])
def test_workers_give_the_serial_result(finished_run, ray, job, tmp_path, workers, blank_figures):
    result = mm.run(job, tmp_path / "out", workers=workers)
    assert result.work["workers"] == workers
    assert numbers(tmp_path / "out") == numbers(finished_run)
    assert ray.is_initialized()
