"""Progress on a terminal, or as plain lines in a log."""

import time
from collections.abc import Callable
from typing import Self, TextIO

from medmatch_dist.runtime.progress import Progress

_TERMINAL_INTERVAL, _LOG_INTERVAL = 0.25, 15.0  # seconds
_WARM_UP = 1.0  # seconds of work before a rate means anything


class Display:
    """Shows each new stage at once, and its advance at intervals."""

    def __init__(self, stream: TextIO, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream, self._clock = stream, clock
        self._terminal = stream.isatty()
        self._began = self._shown = clock()
        self._first_work: tuple[float, int] | None = None
        self._stage = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal and self._stage:
            print(file=self._stream)

    def __call__(self, progress: Progress) -> None:
        now = self._clock()
        if not progress.done:  # a new piece of work, counted in its own unit
            self._first_work = None
        elif self._first_work is None:
            self._first_work = now, progress.done
        interval = _TERMINAL_INTERVAL if self._terminal else _LOG_INTERVAL
        if progress.stage == self._stage and now - self._shown < interval:
            return
        line = f"[{_clock_time(now - self._began)}] {progress.stage}"
        if progress.objective is not None:
            line += f", objective {progress.objective:.1f}"
        if self._first_work and now - self._first_work[0] >= _WARM_UP:
            since, done = self._first_work
            pace = (now - since) / max(progress.done - done, 1)
            line += f", about {_clock_time(progress.left * pace)} left"
        if self._terminal:
            lead = "\n" if self._stage not in ("", progress.stage) else ""
            print(f"{lead}\r{line}\x1b[K", end="", file=self._stream, flush=True)
        else:
            print(line, file=self._stream, flush=True)
        self._stage, self._shown = progress.stage, now


def _clock_time(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02d}:{rest:02d}" if hours else f"{minutes}:{rest:02d}"
