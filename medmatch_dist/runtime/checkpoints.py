"""Checkpoints, as a record of what the workers have returned.

The driver is deterministic. So a resumed run starts from the top, is handed every answer that it
had before, and arrives where it stopped within seconds. No optimizer or analysis has to know how to
save itself. Answers are filed under what was asked, so a lost one is only computed again.
"""

import hashlib
import io
import itertools
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.storage import Location

_SOONEST, _LATEST = 2.0, 30.0  # seconds between saves, which grow with the run
_SUM = "sum"  # starts the names of the two files that hold an unfinished sum by turns


def digest(*parts: Any) -> str:
    """A key made of arrays, and of values whose text says all about them."""
    found = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        found.update(repr((part.shape, part.dtype.str) if is_array else part).encode() + b"\0")
        found.update(part.tobytes() if is_array else b"")
    return found.hexdigest()[:32]


class CheckpointStore:
    """Answers by key, in files of NumPy arrays under `folder`. With no folder it keeps nothing.

    Attributes:
        torn: The files that could not be read.
    """

    def __init__(
        self, folder: Location | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.torn: list[str] = []
        self._folder, self._clock = folder, clock
        self._began = self._saved = clock()
        self._known: dict[str, Floats] = {}
        self._fresh: dict[str, Floats] = {}
        self._sum: dict[str, Floats] = {}
        self._turn = itertools.cycle("ab")
        names = self._files()
        self._number = max((int(name[:-4]) for name in names if name[:-4].isdecimal()), default=0)
        for name in names:
            self._load(name)

    def __len__(self) -> int:
        """The number of answers that came from an earlier run."""
        return len(self._known)

    def answer(self, key: str) -> Floats | None:
        return self._known.get(key)

    def record(self, key: str, value: Floats) -> None:
        if self._folder is not None:
            self._fresh[key] = np.array(value)
            self._save_if_due()

    def unfinished(self, key: str) -> tuple[int, Floats] | None:
        """The most terms of this sum that were saved, and their total."""
        counts = [int(k.split("-")[1]) for k in self._known if k.startswith(f"{key}-")]
        return (max(counts), self._known[f"{key}-{max(counts)}"].copy()) if counts else None

    def hold(self, key: str, count: int, total: Floats) -> None:
        """Note a sum in progress. It is not copied: call `release` before changing it."""
        self._sum = {f"{key}-{count}": total}
        self._save_if_due()

    def release(self) -> None:
        self._sum = {}

    def save(self) -> None:
        """Write whatever is new."""
        if self._fresh:
            self._number += 1
            self._write(f"{self._number:06d}.npz", self._fresh)
            self._fresh = {}
        if self._sum:
            self._write(f"{_SUM}-{next(self._turn)}.npz", self._sum)
            self.release()
        self._saved = self._clock()

    def clear(self) -> None:
        """Forget everything, once what it led to is safely stored."""
        self._known, self._fresh, self._sum = {}, {}, {}
        for name in self._files():
            assert self._folder is not None
            (self._folder / name).remove()

    def _save_if_due(self) -> None:
        now = self._clock()
        if now - self._saved >= min(max((now - self._began) / 20, _SOONEST), _LATEST):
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
                self._known |= dict(archive)
        except Exception:  # zipfile and NumPy have many ways to say that bytes are wrong
            self.torn.append(name)

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self._folder is not None:
            np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
            (self._folder / name).write(buffer.getvalue())
