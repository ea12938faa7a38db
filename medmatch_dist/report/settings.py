"""The section ``[report]`` of a job. It changes how a result is shown, and never a number."""

from typing import Annotated

from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.result import Result
from medmatch_dist.settings import Settings


class Report(Settings):
    """How the results are shown. Changing these keys estimates nothing again."""

    section = "report"

    min_cell: int = Field(
        default=0,
        ge=0,
        le=limits.PEOPLE,
        description="Hide every figure that rests on fewer people than this, in the tables, the "
        "figures, the report and the terminal. 0 hides nothing. `result.json` and `checkpoints/` "
        "keep the true figures.",
    )
    digits: int | None = Field(
        default=None,
        ge=0,
        le=10,
        description="The number of decimals in the LaTeX and Markdown tables and in the report. "
        "Without this key it is 3, or 4 if a quarter of the standard errors are below 0.005. CSV "
        "files always have full precision.",
    )
    labels: dict[str, Annotated[str, Field(min_length=1)]] = Field(
        default_factory=dict,
        description="Your own labels for tables and figures, by the name of a column, a level, a "
        "term, a parameter or a heading. Write them under `[report.labels]`, as in `mcat = "
        '"Median MCAT"`.',
    )

    @classmethod
    def of(cls, result: Result) -> "Report":
        """Return the settings of the job that produced this result."""
        return cls(**result.job.get("report", {}))
