"""What an estimation gives back."""

import math
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Result:
    """Estimates with everything needed to judge and reproduce them.

    Attributes:
        model: The model's name.
        objective: The match model's minimised criterion, at the final number of draws. Else NaN.
        log_likelihood: At the estimate, for a model that has one. Else NaN.
        warnings: Reasons to doubt the numbers, each with what to do.
        notes: Choices made on the user's behalf, such as dropped moments.
        tables: Tidy frames by name. Each is a file under ``tables/`` in a run folder.
        work: What the run cost, such as ``simulated_matches``.
        diagnostics: Figures on convergence and on the standard errors.
        job: The settings, with defaults filled in.
        data_hashes: SHA-256 of each input file.
        versions: Versions of this package and of those that its numbers depend on.
        analyses: For each one by name, its settings, tables' captions, figures, warnings and notes.
        people_by_term: How many people determine each term's coefficient, for ``min_cell``. It is
            None in a run that was saved without these counts.
    """

    model: str
    objective: float
    warnings: list[str]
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

    @property
    def is_estimated(self) -> bool:
        """Whether the parameters were estimated, rather than given or absent."""
        return "covariance" in self.tables

    @property
    def parameters(self) -> pd.DataFrame:
        """``estimate``, ``std_error`` and ``status``, indexed by name."""
        return self.tables["parameters"].set_index("name")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates. NaN where there is no standard error."""
        return self.tables["covariance"].set_index("name")

    def _repr_html_(self) -> str:
        """Show the result in a notebook. The CSS classes stop $ from being read as TeX."""
        parts = [f"<h4>{escape(self.model.capitalize())} model</h4>"]
        parts += [f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings]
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
