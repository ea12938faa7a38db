"""Several runs side by side."""

import math
from collections.abc import Mapping

import pandas as pd

from medmatch_dist.report.text import Number, cell
from medmatch_dist.result import Result

_PANELS = {"parameters": "", "willingness_to_pay": "dollars for ", "elasticities": "elasticity of "}


def tidy_comparison(results: Mapping[str, Result]) -> pd.DataFrame:
    """A row for each run and quantity, at full precision."""
    rows = []
    for run, result in results.items():
        for name, lead in _PANELS.items():
            for row in result.tables.get(name, pd.DataFrame()).to_dict("records"):
                rows.append((run, lead + row["name"], row["estimate"], row["std_error"]))
    for run, result in results.items():
        figures = {
            "objective": result.objective,
            "log likelihood": result.log_likelihood,
            "markets": len(result.tables.get("markets", ())),
            "warnings": len(result.warnings),
        }
        rows += [(run, k, float(v), math.nan) for k, v in figures.items() if not math.isnan(v)]
    return pd.DataFrame(rows, columns=["run", "name", "estimate", "std_error"])


def side_by_side(tidy: pd.DataFrame) -> pd.DataFrame:
    """A column for each run, with standard errors in parentheses under the estimates."""
    runs, rows = list(dict.fromkeys(tidy["run"])), []
    for name, part in tidy.groupby("name", sort=False):
        values = part.set_index("run").reindex(runs)
        for label, column, form in (name, "estimate", "{}"), ("", "std_error", "({})"):
            if values[column].notna().any():
                texts = ["" if math.isnan(v) else form.format(cell(v)) for v in values[column]]
                rows.append([label, *map(Number, texts)])
    return pd.DataFrame(rows, columns=["", *runs], dtype=object)
