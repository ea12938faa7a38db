"""An estimate's time and memory, from the size of its data.

The models' constants were measured on the machine of docs/benchmarks.md.
"""

from typing import NamedTuple

from medmatch_dist import limits
from medmatch_dist.errors import InputError

_START = 15.0  # seconds for imports, Ray and the report
_RAY, _PROCESS = 0.5 * 2**30, 0.25 * 2**30


class Forecast(NamedTuple):
    """`seconds` are one core's. `shared` bytes are held once, and `each` by every worker."""

    seconds: float
    shared: float
    each: float

    def memory(self, workers: int) -> float:
        return _RAY + _PROCESS + self.shared + workers * (_PROCESS + self.each)

    def describe(self, workers: int) -> str:
        seconds = _START + self.seconds / workers
        unit, length = next(
            u for u in [("hours", 3600), ("minutes", 60), ("seconds", 1)] if seconds >= 2 * u[1]
        )
        return (
            f"About {seconds / length:,.0f} {unit} and {limits.gigabytes(self.memory(workers))} on "
            f"{workers} core{'s' * (workers > 1)}, before any analysis. Either may be out by a "
            "factor of two or three, and a model's first run also compiles."
        )

    def check_room(self, workers: int) -> None:
        """Before that many workers start on this machine."""
        if (needed := self.memory(workers)) > 2 * limits.memory():
            raise InputError(
                f"The job needs about {limits.gigabytes(needed)} on {workers} workers, and this "
                f"machine has {limits.gigabytes(limits.memory())}. Use fewer workers, a smaller "
                "model or a cluster."
            )
