"""What an estimation gives back."""

import math
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd

from medmatch_dist.warning import CodedWarning, coded

MANUAL_HINT = "The manual's Warnings pages (docs/warnings/) explain each one, under its code."


@dataclass(frozen=True, eq=False)
class Result:
    """The estimates, with everything that is needed to judge and to reproduce them.

    `run`, `load`, `Problem.fit` and `Problem.analyze` each return one. In a notebook it shows its
    warnings and its main tables.

    Attributes:
        model: The model's name.
        objective: The match model's minimised criterion, at the final number of draws. It is NaN
            for a model that is estimated in another way.
        log_likelihood: The log-likelihood at the estimate, or NaN for a model that has none.
        warnings: Reasons to doubt the numbers, each with what to do. Read them first. Each is a
            string with a `code`, such as `"input-missing-code"`, which stays if its words change.
        notes: Choices that medmatch made for you, such as the moments that it dropped.
        tables: Every table, as a DataFrame under its name. Each is a file under `tables/` in a run
            folder.
        work: What the run cost, such as its `seconds` and `simulated_matches`.
        diagnostics: Figures on the convergence of the search and on the standard errors.
        job: The job's settings, with the defaults filled in.
        data_hashes: The SHA-256 hash of each input file.
        versions: The versions of medmatch and of the packages that its numbers depend on.
        analyses: For each analysis by name, its settings, its tables' captions, its figures, its
            warnings and its notes.
        people_by_term: How many people determine each term's coefficient, which `min_cell` needs.
            It is None in a run that was saved without these counts.
        people_by_row: Which people each row of each table rests on, in a packed form that only
            `min_cell` reads. It is None in a run that was saved without that.

    Examples:
        >>> import medmatch_dist as mm
        >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
        >>> result = problem.fit(serial=True)
        >>> result.is_estimated, result.warnings
        (True, [])
        >>> result.parameters.loc[["demand:log(wage)", "supply:log(wage)"]].round(0)
                          estimate  std_error     status
        name
        demand:log(wage)    -120.0       14.0  estimated
        supply:log(wage)      67.0       11.0  estimated
        >>> list(result.covariance.index) == problem.parameter_names
        True
        >>> "elasticities" in result.tables
        True
    """

    model: str
    objective: float
    warnings: list[CodedWarning]
    notes: list[str]
    tables: dict[str, pd.DataFrame] = field(repr=False)
    work: dict[str, Any]
    diagnostics: dict[str, Any]
    job: dict[str, Any] = field(repr=False)
    data_hashes: dict[str, str] = field(default_factory=dict, repr=False)
    versions: dict[str, str] = field(default_factory=dict, repr=False)
    analyses: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    log_likelihood: float = math.nan
    people_by_term: dict[str, float] | None = field(default=None, repr=False)
    people_by_row: dict[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", [coded(text) for text in self.warnings])

    @property
    def is_estimated(self) -> bool:
        """Whether the parameters were estimated. It is False if they were given or absent."""
        return "covariance" in self.tables

    @property
    def parameters(self) -> pd.DataFrame:
        """A DataFrame of each parameter's `estimate`, `std_error` and `status`, indexed by name.

        The status is `estimated`, `fixed`, `at bound`, `not identified` or `given`. A standard
        error that cannot be given is NaN.
        """
        return self.tables["parameters"].set_index("name")

    @property
    def covariance(self) -> pd.DataFrame:
        """A DataFrame of the estimates' covariance, with a row and a column for each parameter.

        It has NaN where there is no standard error, and exists only if `is_estimated` is True.
        """
        return self.tables["covariance"].set_index("name")

    def _repr_html_(self) -> str:
        """Show the result in a notebook. The CSS classes stop $ from being read as TeX."""
        parts = [f"<h4>{escape(self.model.capitalize())} model</h4>"]
        parts += [f"<p><strong>Warning:</strong> {escape(w.with_code)}</p>" for w in self.warnings]
        if self.warnings:
            parts.append(f"<p>{escape(MANUAL_HINT)}</p>")
        for name in "parameters", "willingness_to_pay", "totals":
            if len(table := self.tables.get(name, pd.DataFrame())):
                shown = table.to_html(
                    index=False, border=0, na_rep="", float_format="{:,.6g}".format
                )
                parts += [f"<h5>{name.replace('_', ' ').capitalize()}</h5>", shown]
        parts.append(f"<p>In <code>.tables</code>: {escape(', '.join(self.tables))}.</p>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def jsonable(value: Any) -> Any:
    """Convert a value to strict JSON, with null for NaN and ``"inf"`` or ``"-inf"`` as text."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
