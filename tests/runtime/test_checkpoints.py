"""The store of checkpoints, apart from any model."""

import itertools

import numpy as np
import pytest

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
