"""Progress on a terminal, or as plain lines in a log."""

import time
from collections.abc import Callable
from typing import Self, TextIO

from medmatch_dist.report.text import printable
from medmatch_dist.runtime.progress import Pace, Progress, clock_time

_TERMINAL_INTERVAL, _LOG_INTERVAL = 0.25, 15.0  # seconds


class Display:
    """Shows each new stage and each event at once, and a stage's advance at intervals."""

    def __init__(self, stream: TextIO, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream, self._clock = stream, clock
        self._terminal = stream.isatty()
        self._began = self._shown = clock()
        self._pace = Pace()
        self._text = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal and self._text:
            print(file=self._stream)

    def __call__(self, progress: Progress) -> None:
        now, text = self._clock(), progress.event or progress.stage
        rate = self._pace.rate(progress, now)
        interval = _TERMINAL_INTERVAL if self._terminal else _LOG_INTERVAL
        if text == self._text and now - self._shown < interval and not progress.event:
            return
        line = f"[{clock_time(now - self._began)}] {printable(text)}"
        if progress.objective is not None and not progress.event:
            line += f", objective {progress.objective:,.1f}"
        if rate and not progress.event:
            line += f", about {clock_time(progress.left / rate)} left"
        if self._terminal:
            lead = "\n" if self._text not in ("", text) else ""
            print(f"{lead}\r{line}\x1b[K", end="", file=self._stream, flush=True)
        else:
            print(line, file=self._stream, flush=True)
        self._text, self._shown = text, now
