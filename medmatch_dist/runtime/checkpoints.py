"""Checkpoints, as a record of what the workers have returned.

The driver is deterministic. So a resumed run starts from the top, is handed every answer that it
had before, and arrives where it stopped within seconds. No optimizer or analysis has to know how to
save itself. Answers are filed under what was asked, so a lost one is only computed again.
"""

import hashlib
import io
import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.storage import Location

# The seconds between saves are a twentieth of the run's length so far, within these limits.
_MIN_SAVE_INTERVAL, _MAX_SAVE_INTERVAL = 2.0, 30.0
# An unfinished sum is written to sum-a.npz and sum-b.npz in turn, so that if one of them is damaged
# the other still holds an earlier state.
_SUM_PREFIX = "sum"
_STACK, _KEYS = "stack:", "keys:"  # how the names of a stack of answers and of its keys begin


def digest(*parts: Any) -> str:
    """Hash the parts into a key. Each is an array, or a value that its ``repr`` fully describes."""
    hasher = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        hasher.update(repr((part.shape, part.dtype.str) if is_array else part).encode() + b"\0")
        hasher.update(part.tobytes() if is_array else b"")
    return hasher.hexdigest()[:32]


class CheckpointStore:
    """The workers' answers, saved by key in files of NumPy arrays under `folder`.

    With no folder, the store saves nothing.

    Attributes:
        damaged: The names of the files that could not be read.
    """

    def __init__(
        self, folder: Location | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.damaged: list[str] = []
        self._folder, self._clock = folder, clock
        self._began = self._last_saved = clock()
        self._loaded: dict[str, Floats] = {}
        self._unsaved: dict[str, Floats] = {}
        self._partial_sum: dict[str, Floats] = {}
        self._sum_suffixes = itertools.cycle("ab")
        names = self._files()
        stems = [name.removesuffix(".npz") for name in names]
        self._file_number = max((int(stem) for stem in stems if stem.isdecimal()), default=0)
        for name in names:
            self._load(name)

    def __len__(self) -> int:
        """The number of answers that came from an earlier run."""
        return len(self._loaded)

    def answer(self, key: str) -> Floats | None:
        """Return the answer that an earlier run saved under `key`, if there is one."""
        return self._loaded.get(key)

    def record(self, key: str, value: Floats) -> None:
        """Add an answer, which is written to a file at the next save."""
        if self._folder is not None:
            self._unsaved[key] = np.array(value)
            self._save_if_due()

    def partial_sum(self, key: str) -> tuple[int, Floats] | None:
        """Return how many terms of this sum an earlier run had added up, and their total."""
        counts = [int(k.split("-")[1]) for k in self._loaded if k.startswith(f"{key}-")]
        if not counts:
            return None
        return max(counts), self._loaded[f"{key}-{max(counts)}"].copy()

    def record_partial_sum(self, key: str, count: int, total: Floats) -> None:
        """Note that the first `count` terms of a sum add up to `total`.

        The array is not copied, so call `forget_partial_sum` before changing it.
        """
        self._partial_sum = {f"{key}-{count}": total}
        self._save_if_due()

    def forget_partial_sum(self) -> None:
        self._partial_sum = {}

    def save(self) -> None:
        """Write whatever is new."""
        if self._unsaved:
            self._file_number += 1
            self._write(f"{self._file_number:06d}.npz", self._unsaved)
            self._unsaved = {}
        if self._partial_sum:
            self._write(f"{_SUM_PREFIX}-{next(self._sum_suffixes)}.npz", self._partial_sum)
            self.forget_partial_sum()
        self._last_saved = self._clock()

    def clear(self) -> None:
        """Delete all checkpoints. Call this once the result that they led to has been saved."""
        self._loaded, self._unsaved, self._partial_sum = {}, {}, {}
        for name in self._files():
            assert self._folder is not None
            (self._folder / name).remove()

    def _save_if_due(self) -> None:
        now = self._clock()
        if now - self._last_saved >= min(
            max((now - self._began) / 20, _MIN_SAVE_INTERVAL), _MAX_SAVE_INTERVAL
        ):
            self.save()

    def _files(self) -> list[str]:
        names = [] if self._folder is None else self._folder.names()
        return [name for name in names if name.endswith(".npz")]

    def _load(self, name: str) -> None:
        assert self._folder is not None
        content = (self._folder / name).read()
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                if archive.zip.testzip() is not None:
                    raise ValueError("a checksum is wrong")
                self._loaded |= _unstacked(dict(archive))
        except Exception:  # zipfile and NumPy have many ways to say that bytes are wrong
            self.damaged.append(name)

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self._folder is not None:
            buffer = io.BytesIO()
            np.savez(buffer, allow_pickle=False, **_stacked(arrays))
            (self._folder / name).write(buffer.getvalue())


def _stacked(answers: Mapping[str, Any]) -> dict[str, Any]:
    """Stack the answers of each shape and type, because each array in a file is slow to write."""
    arrays, alike = {}, defaultdict(list)
    for key, value in answers.items():
        if value.flags.c_contiguous:
            alike[value.shape, value.dtype].append(key)
        else:  # stacking would change its layout, and so perhaps the order of a later sum
            arrays[key] = value
    for number, keys in enumerate(alike.values()):
        arrays[f"{_KEYS}{number}"] = np.array(keys, dtype=bytes)
        arrays[f"{_STACK}{number}"] = np.array([answers[key] for key in keys])
    return arrays


def _unstacked(arrays: Mapping[str, Any]) -> dict[str, Floats]:
    answers: dict[str, Floats] = {}
    for name, value in arrays.items():
        if name.startswith(_STACK):
            keys = arrays[_KEYS + name.removeprefix(_STACK)].astype(str).tolist()
            answers |= {key: np.array(row) for key, row in zip(keys, value, strict=True)}
        elif not name.startswith(_KEYS):
            answers[name] = value
    return answers
