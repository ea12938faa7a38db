"""The section ``[report]`` of a job. It changes how a result is shown, and never a number."""

from typing import Annotated

from pydantic import Field

from medmatch_dist.result import Result
from medmatch_dist.settings import Settings


class Report(Settings):
    """The keys of ``[report]``. See docs/how-to/tables-and-maps.md."""

    section = "report"

    min_cell: int = Field(default=0, ge=0)
    digits: int | None = Field(default=None, ge=0, le=10)
    labels: dict[str, Annotated[str, Field(min_length=1)]] = Field(default_factory=dict)

    @classmethod
    def of(cls, result: Result) -> "Report":
        """Return the settings of the job that produced this result."""
        return cls(**result.job.get("report", {}))
