"""The markets before any model: summary statistics and a map (Table 2 and Figure 1)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.data.formulas.parsing import parse
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names
from medmatch_dist.shortage.analyses.maps import map_findings
from medmatch_dist.shortage.data.sample import wage_column
from medmatch_dist.shortage.model import Model
from medmatch_dist.shortage.people import of_everyone
from medmatch_dist.workflow.analysis import Caption, Findings
from medmatch_dist.workflow.maps import WithMap


class DescribeMarkets(WithMap):
    """Summarises the markets of the estimation. It needs no estimate.

    It writes the table `describe`, with each column's mean, standard deviation and range. With
    coordinates, it also writes `describe_map`. It follows the paper's Table 2 and Figure 1.
    """

    title = "Description"
    captions: ClassVar = {
        "": Caption("Summary statistics. Each market counts once in each year."),
        "map": Caption("The values on the map.", True),
    }

    kind: Literal["describe"] = "describe"
    columns: Names = Field(
        default=(),
        description="The columns to summarise. If you list none, they are the columns that "
        "`[spec]` reads as numbers.",
    )
    mapped: str | None = Field(
        default=None,
        description="The column to map. If you leave it out, it is the first indicator.",
    )

    def plan(self, model: Model) -> Findings:
        table, indicators = model.table, model.sections.spec.indicators
        names = self.columns or _columns_of_spec(model)
        values = pd.DataFrame({name: table.numbers(name) for name in names})
        summary = {
            "markets": values.count(),
            "mean": values.mean(),
            "sd": values.std(),
            "min": values.min(),
            "max": values.max(),
        }
        findings, mapped = Findings(), self.mapped or next(iter(indicators), None)
        if mapped is not None:
            values = pd.DataFrame({"value": table.numbers(mapped)})
            figure = {"value": "value", "value_label": mapped, "caption": "Each market's value."}
            findings = map_findings(model, self.coordinates(table), values, figure)
        if self.mapped is not None and not (findings.tables or findings.notes):
            raise InputError(
                "analysis.mapped needs a map. Name the markets' columns in analysis.latitude and "
                "analysis.longitude."
            )
        main = pd.DataFrame(summary).reset_index(names="variable")
        findings.tables = {"": main} | findings.tables
        findings.people[""] = of_everyone(model, main, spreads=("sd",))
        if model.setup.sample.scale.is_transformed:  # other tables have this sum in people
            own = np.flatnonzero(main["variable"] == model.sections.spec.quantity)
            findings.add_people(
                "", *of_everyone(model, main.iloc[own], rows=own, spreads=("mean",))
            )
        return findings


def _columns_of_spec(model: Model) -> list[str]:
    """The columns of numbers that the specification reads, other than as categories."""
    spec, table = model.sections.spec, model.table
    is_column = spec.quantity in table  # its name then need not be valid in a formula
    names: list[str | float | None] = [spec.quantity] if is_column else []
    for key in ("demand", "supply") if is_column else ("quantity", "demand", "supply"):
        factors = (factor for term in parse(getattr(spec, key), f"spec.{key}") for factor in term)
        names += [name for f in factors if f.kind != "category" for name in f.columns]
    if spec.supply_elasticity is not None:
        names += [wage_column(spec, table), spec.supply_elasticity]
    names += [spec.population, *spec.indicators]
    return [
        name
        for name in dict.fromkeys(names)
        if isinstance(name, str) and not table.is_text(name) and not table.missing(name).any()
    ]
