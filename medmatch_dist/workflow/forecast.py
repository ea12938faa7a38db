"""Forecasting a job's time and memory from the size of its data and from its counts.

The models' constants were measured on the machine of docs/benchmarks.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

from medmatch_dist import limits
from medmatch_dist.errors import InputError
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow import warning_kinds as kinds

TASK_BYTES = 500  # that the driver holds for each task of a batch
_FIXED_SECONDS = 15.0  # seconds for imports, Ray and the report
_RAY_BYTES = 0.5 * 2**30  # for Ray itself
_PROCESS_BYTES = 0.25 * 2**30  # for each Python process
_DAY = 24 * 3600
_UNITS = {"years": 365 * _DAY, "days": _DAY, "hours": 3600, "minutes": 60, "seconds": 1}


class Forecast(NamedTuple):
    """The rough cost of an estimate or an analysis.

    Attributes:
        seconds: The time that it would take on one core.
        shared: The bytes that are needed once, whatever the number of workers.
        each: The bytes that each worker needs.
        later_seconds: The time of the analyses that follow it.
    """

    seconds: float = 0.0
    shared: float = 0.0
    each: float = 0.0
    later_seconds: float = 0.0

    def then(self, analysis: "Forecast") -> "Forecast":
        """Add an analysis, which starts when the work before it has given back its memory."""
        shared, each = max(self.shared, analysis.shared), max(self.each, analysis.each)
        return Forecast(self.seconds, shared, each, self.later_seconds + analysis.seconds)

    def memory(self, workers: int) -> float:
        return _RAY_BYTES + _PROCESS_BYTES + self.shared + workers * (_PROCESS_BYTES + self.each)

    def describe(self, workers: int) -> str:
        later = self.later_seconds / workers
        analyses = f"The analyses add roughly {_duration(later)}. " if later >= 10 else ""
        return (
            f"About {_duration(_FIXED_SECONDS + self.seconds / workers)} and "
            f"{limits.gigabytes(self.memory(workers))} on {_cores(workers)}, before any analysis. "
            "Either may be out by a factor of two or three, and a model's first run also "
            f"compiles. {analyses}"
        ).rstrip()

    def warnings(self, workers: int) -> Iterator[CodedWarning]:
        """Warn if the job would not fit in memory on this many workers, or would take too long."""
        if (allowed := self._limit_passed(workers)) is not None:
            need = f"{limits.gigabytes(self.memory(workers))} on {_cores(workers)}"
            limit = limits.describe_memory(allowed)
            fitting = [count for count in range(1, workers) if self._limit_passed(count) is None]
            remedy = {"remedy": "smaller job"}
            if fitting:
                less = limits.gigabytes(self.memory(fitting[-1]))
                remedy = {"remedy": "fewer workers", "workers": str(fitting[-1]), "less": less}
            yield kinds.TOO_LITTLE_MEMORY(memory=need, limit=limit, **remedy)
        if (seconds := (self.seconds + self.later_seconds) / workers) > 30 * _DAY:
            yield kinds.OVER_A_MONTH(time=_duration(seconds), cores=_cores(workers))

    def check_room(self, workers: int) -> None:
        """Refuse to start this many workers here if they need over twice the memory allowed."""
        if (allowed := self._limit_passed(workers, margin=2)) is not None:
            raise InputError(
                f"The job needs about {limits.gigabytes(self.memory(workers))} on {workers} "
                f"workers, and {limits.describe_memory(allowed)}. Use fewer workers, a smaller "
                "model, more memory or a cluster."
            )

    def _limit_passed(self, workers: int, margin: float = 1) -> int | None:
        """Return a limit on memory of which these workers need over `margin` times, if any."""
        # What one process needs matters too, since ulimit applies to each of them separately.
        by_one = 2 * _PROCESS_BYTES + self.shared / workers + self.each
        needs = (self.memory(workers), limits.shared_memory()), (by_one, limits.memory())
        return next((allowed for size, allowed in needs if size > margin * allowed), None)


def _duration(seconds: float) -> str:
    unit = next(unit for unit, length in _UNITS.items() if seconds >= 2 * length)
    return f"{seconds / _UNITS[unit]:,.0f} {unit}"


def _cores(count: int) -> str:
    return f"{count} core{'s' * (count > 1)}"
