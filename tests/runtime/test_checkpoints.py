"""The store of checkpoints, and sums that are cut into other tasks on other numbers of workers."""

import itertools

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime import checkpoints
from medmatch_dist.runtime.pool import SerialPool, Task
from medmatch_dist.storage import locate


def test_no_flipped_byte_passes_for_an_answer(tmp_path):
    book = checkpoints.CheckpointStore(locate(tmp_path))
    book.record("key", np.arange(5.0))
    book.save()
    whole = (tmp_path / "000001.npz").read_bytes()
    for at in range(len(whole)):
        (tmp_path / "000001.npz").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        answer = checkpoints.CheckpointStore(locate(tmp_path)).answer("key")
        assert answer is None or answer.tolist() == [0, 1, 2, 3, 4]


def test_answers_come_back_with_their_shapes_types_and_layouts(tmp_path):
    table = np.arange(6.0).reshape(2, 3) / 7
    answers = [table, -table, table.T, table.astype(np.float32), np.array(1.5), np.zeros((0, 2))]
    book = checkpoints.CheckpointStore(locate(tmp_path))
    for number, answer in enumerate(answers):
        book.record("k" * (number + 1), answer)
    book.save()
    book = checkpoints.CheckpointStore(locate(tmp_path))
    assert len(book) == len(answers)
    for number, answer in enumerate(answers):
        found = book.answer("k" * (number + 1))
        np.testing.assert_array_equal(found, answer, strict=True)
        assert found.flags.c_contiguous == answer.flags.c_contiguous


def one(market, cache):
    return np.ones(1)


def test_a_sum_is_saved_as_it_goes_and_never_half_added(tmp_path):
    clock, work = itertools.count(), [Task(one, "m", 0, ())] * 100

    def add(total, number, value):
        total += value
        if number == stop:
            raise KeyboardInterrupt

    book, stop = checkpoints.CheckpointStore(locate(tmp_path), lambda: next(clock)), 70
    with pytest.raises(KeyboardInterrupt):
        SerialPool({"m": None}, store=book).accumulate(("sum",), work, np.zeros(1), add, print)
    book.save()
    done, stop = [], None
    pool = SerialPool({"m": None}, store=checkpoints.CheckpointStore(locate(tmp_path)))
    assert pool.accumulate(("sum",), work, np.zeros(1), add, done.append).tolist() == [100]
    assert 60 <= done[0] <= 70


def test_a_sum_that_is_cut_into_other_tasks_starts_again(tmp_path):
    def add(total, number, value):
        total += value * share

    def stop(done):
        raise KeyboardInterrupt

    book, share = checkpoints.CheckpointStore(locate(tmp_path)), 1 / 4
    with pytest.raises(KeyboardInterrupt):
        pool = SerialPool({"m": None}, store=book)
        pool.accumulate(("sum",), [Task(one, "m", 0, ())] * 4, np.zeros(1), add, stop)
    book.save()
    pool, share = (
        SerialPool({"m": None}, store=checkpoints.CheckpointStore(locate(tmp_path))),
        1 / 8,
    )
    assert pool.accumulate(("sum",), [Task(one, "m", 0, ())] * 8, np.zeros(1), add, print) == 1


def test_moments_are_the_same_however_the_points_are_shared_out(job):
    problem = mm.load_job(job).problem
    model, found, tasks = problem._model, [], []
    points = np.random.default_rng(0).uniform(0.1, 1, (19, len(model.parameter_names)))
    for size in 1, 40, 512:
        pool = SerialPool(model.estimator.held_markets())
        pool.size, results = size, pool.results
        pool.results = lambda some, kind, run=results: tasks.append(len(some)) or run(some, kind)
        found.append(
            Simulator(model.design.markets, model.estimator.moments, pool, 0).means(points, 50)
        )
    assert tasks[0] < tasks[1] < tasks[2]
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])
