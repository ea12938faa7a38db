"""Forecasting an estimate's time and memory from the size of its data.

The models' constants were measured on the machine of docs/benchmarks.md.
"""

from typing import NamedTuple

from medmatch_dist import limits
from medmatch_dist.errors import InputError

_FIXED_SECONDS = 15.0  # seconds for imports, Ray and the report
_RAY_BYTES = 0.5 * 2**30  # for Ray itself
_PROCESS_BYTES = 0.25 * 2**30  # for each Python process


class Forecast(NamedTuple):
    """The rough cost of an estimate.

    Attributes:
        seconds: The time that it would take on one core.
        shared: The bytes that are needed once, whatever the number of workers.
        each: The bytes that each worker needs.
    """

    seconds: float
    shared: float
    each: float

    def memory(self, workers: int) -> float:
        return _RAY_BYTES + _PROCESS_BYTES + self.shared + workers * (_PROCESS_BYTES + self.each)

    def describe(self, workers: int) -> str:
        seconds = _FIXED_SECONDS + self.seconds / workers
        units = [("hours", 3600), ("minutes", 60), ("seconds", 1)]
        unit, length = next((unit, length) for unit, length in units if seconds >= 2 * length)
        cores = "cores" if workers > 1 else "core"
        return (
            f"About {seconds / length:,.0f} {unit} and {limits.gigabytes(self.memory(workers))} on "
            f"{workers} {cores}, before any analysis. Either may be out by a "
            "factor of two or three, and a model's first run also compiles."
        )

    def check_room(self, workers: int) -> None:
        """Refuse to start this many workers here if they need over twice the memory allowed."""
        needed = self.memory(workers)
        # What one process needs matters too, since ulimit applies to each of them separately.
        by_one = 2 * _PROCESS_BYTES + self.shared / workers + self.each
        for size, allowed in (needed, limits.shared_memory()), (by_one, limits.memory()):
            if size > 2 * allowed:
                raise InputError(
                    f"The job needs about {limits.gigabytes(needed)} on {workers} workers, and "
                    f"{limits.describe_memory(allowed)}. Use fewer workers, a smaller model, more "
                    "memory or a cluster."
                )
