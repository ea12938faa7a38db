"""Progress on a terminal, or as plain lines in a log."""

import time
from collections.abc import Callable
from typing import Self, TextIO

from medmatch_dist.report.text import printable
from medmatch_dist.runtime.progress import Progress, Throughput, clock_time

_TERMINAL_INTERVAL, _LOG_INTERVAL = 0.25, 15.0  # seconds


class Display:
    """A listener that prints each new stage and event at once, and other progress at intervals."""

    def __init__(self, stream: TextIO, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream, self._clock = stream, clock
        self._is_terminal = stream.isatty()
        self._began = self._last_shown = clock()
        self._throughput = Throughput()
        self._text, self._width = "", 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_terminal and self._text:
            print(file=self._stream)

    def __call__(self, progress: Progress) -> None:
        now, text = self._clock(), progress.event or progress.stage
        rate = self._throughput.rate(progress, now)
        interval = _TERMINAL_INTERVAL if self._is_terminal else _LOG_INTERVAL
        if text == self._text and now - self._last_shown < interval and not progress.event:
            return
        line = f"[{clock_time(now - self._began)}] {printable(text)}"
        if progress.objective is not None and not progress.event:
            line += f", objective {progress.objective:,.1f}"
        if rate and not progress.event:
            line += f", about {clock_time(progress.left / rate)} left"
        if self._is_terminal:
            line_break = "\n" if self._text not in ("", text) else ""
            # Spaces cover the last line, since an old Windows console has no code to erase one.
            padded = line if line_break else line.ljust(self._width)
            print(f"{line_break}\r{padded}", end="", file=self._stream, flush=True)
            self._width = len(line)
        else:
            print(line, file=self._stream, flush=True)
        self._text, self._last_shown = text, now
