"""What a run tells whoever is watching."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

_WARM_UP, _MEMORY = 1.0, 60.0  # seconds of work before a rate means anything, and at most


class Progress(NamedTuple):
    """`done` and `left` count `unit`, and `left` is a forecast.

    Attributes:
        replaying: Whether the latest work came from checkpoints.
        event: Something that has just happened, such as the loss of a worker.
    """

    stage: str
    done: int = 0
    left: int = 0
    objective: float | None = None
    unit: str = "matches"
    workers: int = 0
    replaying: bool = False
    event: str | None = None


Listener = Callable[[Progress], None]


class Pace:
    """The recent rate of work, which changes as workers come and go."""

    def __init__(self) -> None:
        self._seen: deque[tuple[float, int]] = deque()

    def rate(self, progress: Progress, now: float) -> float | None:
        """Units a second, given the newest report. None until there is enough to go on."""
        seen = self._seen
        if progress.replaying or not progress.done or (seen and progress.done < seen[-1][1]):
            seen.clear()
            return None
        if not seen or now - seen[-1][0] >= _WARM_UP / 2:
            seen.append((now, progress.done))
        while len(seen) > 2 and now - seen[1][0] > _MEMORY:
            seen.popleft()
        since, done = seen[0]
        known = now - since >= _WARM_UP and progress.done > done
        return (progress.done - done) / (now - since) if known else None


def clock_time(seconds: float) -> str:
    """As in 1:05 or 2:00:30."""
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02d}:{rest:02d}" if hours else f"{minutes}:{rest:02d}"
