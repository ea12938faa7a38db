"""Tables that put several runs side by side."""

import math
from collections.abc import Mapping

import pandas as pd

from medmatch_dist.report.text import Number, cell
from medmatch_dist.result import Result

# The tables that are compared, each with the words that go before the names of its rows.
_COMPARED = {
    "parameters": "",
    "willingness_to_pay": "dollars for ",
    "elasticities": "elasticity of ",
}


def tidy_comparison(results: Mapping[str, Result]) -> pd.DataFrame:
    """Return a table with a row for each run and quantity, at full precision."""
    rows = []
    for run, result in results.items():
        for name, prefix in _COMPARED.items():
            for row in result.tables.get(name, pd.DataFrame()).to_dict("records"):
                rows.append((run, prefix + row["name"], row["estimate"], row["std_error"]))
    for run, result in results.items():
        summary = {
            "objective": result.objective,
            "log likelihood": result.log_likelihood,
            "markets": len(result.tables.get("markets", ())),
            "warnings": len(result.warnings),
        }
        rows += [(run, k, float(v), math.nan) for k, v in summary.items() if not math.isnan(v)]
    return pd.DataFrame(rows, columns=["run", "name", "estimate", "std_error"])


def side_by_side(tidy: pd.DataFrame) -> pd.DataFrame:
    """Reshape the tidy table to a column for each run, with standard errors under the estimates."""
    runs, rows = list(dict.fromkeys(tidy["run"])), []
    for name, part in tidy.groupby("name", sort=False):
        values = part.set_index("run").reindex(runs)
        for label, column, template in (name, "estimate", "{}"), ("", "std_error", "({})"):
            if values[column].notna().any():
                texts = ["" if math.isnan(v) else template.format(cell(v)) for v in values[column]]
                rows.append([label, *map(Number, texts)])
    return pd.DataFrame(rows, columns=["", *runs], dtype=object)
