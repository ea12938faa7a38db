"""Reports of a run's progress, and the rate of work that they imply."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

_MIN_WINDOW, _MAX_WINDOW = 1.0, 60.0  # seconds of recent work over which a rate is measured


class Progress(NamedTuple):
    """One report of how far a run has come.

    Attributes:
        done: The work done in this stage, counted in `unit`.
        left: A forecast of the work that remains, in the same unit.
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


def begin_batch(
    listener: Listener, stage: str, size: int, unit: str, before: int = 0
) -> Callable[[int], None]:
    """Report that `size` units of work are to follow those done `before` in this stage.

    Returns the function for a pool to call with the number of them that are done.
    """

    def report(done: int) -> None:
        listener(Progress(stage, before + done, size - done, unit=unit))

    report(0)
    return report


class Throughput:
    """The recent rate of work, which changes as workers come and go."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int]] = deque()

    def rate(self, progress: Progress, now: float) -> float | None:
        """Take in the newest report, and return the units done per second, or None if unknown."""
        samples = self._samples
        if progress.replaying or not progress.done or (samples and progress.done < samples[-1][1]):
            samples.clear()
            return None
        if not samples or now - samples[-1][0] >= _MIN_WINDOW / 2:
            samples.append((now, progress.done))
        while len(samples) > 2 and now - samples[1][0] > _MAX_WINDOW:
            samples.popleft()
        since, done = samples[0]
        is_measurable = now - since >= _MIN_WINDOW and progress.done > done
        return (progress.done - done) / (now - since) if is_measurable else None


def clock_time(seconds: float) -> str:
    """Format a duration as 1:05 or 2:00:30."""
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02d}:{rest:02d}" if hours else f"{minutes}:{rest:02d}"
