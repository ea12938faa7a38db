"""Who the physicians are, and what their panels are like (Tables 1 and 15, Figure 17)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import WithMarkets, members_by_group
from medmatch_dist.access.analyses.shared.context import ratio
from medmatch_dist.access.analyses.shared.figures import density_curves
from medmatch_dist.access.analyses.shared.smoothing import densities
from medmatch_dist.access.analyses.summaries.traits import (
    Trait,
    listed_factors,
    physicians_behind,
    read_trait,
    summary_table,
)
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.data.sample import Sample
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import Patients
from medmatch_dist.arrays import Floats, Labels
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names, Positive
from medmatch_dist.workflow.analysis import Analysis, Caption, Findings
from medmatch_dist.workflow.people import RowGroups
from medmatch_dist.workflow.small_cells import SmallCells


class PhysicianSummary(Analysis, WithMarkets):
    """Describes the physicians and their panels of patients. It needs no estimate.

    It writes the tables `physician_summary` (summary statistics, which always include the panel's
    size and the share of places open) and `physician_summary_density` (the density of panel size).
    It follows the paper's Tables 1 and 15.
    """

    title = "The physicians"
    captions: ClassVar = {
        "": Caption(
            "Physicians, counted once in each market. A panel's trait is the mean over her own "
            "patients.",
            small_cells=SmallCells(counts=("physicians",)),
        ),
        "density": Caption(
            "The density of panel size, with the number of physicians near each value.",
            True,
            SmallCells(counts=("physicians",), smooth=True),
        ),
    }

    kind: Literal["physician_summary"] = "physician_summary"
    traits: str | None = Field(
        default=None,
        description="The physicians' columns or expressions to summarise. Write `C(x)` for a "
        "category that is coded in numbers. You can also name `years_in_sample`, "
        "`last_payment_model`, or a patients' column that describes a location. If you leave "
        "it out, only the panels are described.",
    )
    panel: str | None = Field(
        default=None,
        description="Patients' columns or expressions to average over each physician's own "
        "patients. If you leave it out, none is averaged.",
    )
    by: Names = Field(
        default=(),
        description="The physicians' columns to group by. It accepts the same further names as "
        "`traits`. The group `all` is always reported.",
    )
    bandwidth: Positive | None = Field(
        default=None,
        description="The bandwidth of the Gaussian kernel for the density of panel size. If you "
        "leave it out, Silverman's rule sets it.",
    )

    def plan(self, model: Model) -> Findings:
        markets, findings, sample = self.chosen_markets(model), Findings(), model.sample
        names = [market.name for market in markets]
        rows = sample.physician_rows_of(names)
        factors = listed_factors(self.traits, "analysis.traits")
        table, ids = sample.tables.physician.take(rows), sample.physician_ids[rows]
        for column in [*self.by, *(column for factor in factors for column in factor.columns)]:
            if column not in table and (made := _derived(sample, names, column)) is not None:
                table = table.assign(column, made)
        groups = members_by_group(table, self.by)

        size = np.concatenate([market.matches.sum(axis=0) for market in markets])
        traits = [
            Trait("panel size", size),
            Trait("share of places open", 1 - size / sample.capacity[rows]),
            *(read_trait(table, factor, findings.notes) for factor in factors),
            *self._panel_means(sample.patients_of(names), markets, findings.notes),
        ]
        everyone = np.ones(len(rows))
        counted = Trait("physician-years", everyone)
        totals = summary_table([counted], everyone, groups, ids)
        parts = [
            totals.assign(mean=np.nan, sd=np.nan),
            summary_table(traits, everyone, groups, ids),
        ]
        findings.tables[""] = pd.concat(parts, ignore_index=True)
        # The panels' sizes, and the places that are open, each add up to the group's matches.
        panels, first = [*groups.values()] * 2, len(groups)
        findings.people[""] = [
            *physicians_behind(model, rows, [counted, *traits], groups),
            RowGroups(
                Patients(model, markets).panels,
                panels,
                rows=range(first, first + len(panels)),
                columns=("mean", "sd"),
            ),
        ]
        if np.ptp(size) > 0:
            density = densities(size, ids, groups, self.bandwidth)
            findings.tables["density"] = density[density["value"] >= 0].reset_index(drop=True)
            caption = "The distribution of panel size."
            findings.figures.append(density_curves("Patients in the panel", caption))
        return findings

    def _panel_means(self, patients: Table, markets: list[Market], notes: list[str]) -> list[Trait]:
        """Each physician's mean of the terms in `panel`. A category gives each level's share."""
        columns: dict[str, Floats] = {}
        for factor in listed_factors(self.panel, "analysis.panel"):
            trait = read_trait(patients, factor, notes)
            if not trait.levels:
                columns[trait.name] = trait.values.astype(float)
            elif set(trait.levels) <= {"no", "yes"}:
                columns[trait.name] = 1.0 * (trait.values == "yes")
            else:
                columns |= {f"{trait.name} {k}": 1.0 * (trait.values == k) for k in trait.levels}
        cuts, means = np.cumsum([len(market.patients) for market in markets])[:-1], []
        for name, values in columns.items():
            parts = [
                ratio(np.nan_to_num(own) @ market.matches, ~np.isnan(own) @ market.matches)
                for market, own in zip(markets, np.split(values, cuts), strict=True)
            ]
            means.append(Trait(f"panel's {name}", np.concatenate(parts)))
        return means


def _derived(sample: Sample, markets: list[str], column: str) -> Labels | Floats | None:
    """A column that the physicians' table lacks, for those of `markets`, if it can be made."""
    rows, every = sample.physician_rows_of(markets), sample.layouts
    if column in ("years_in_sample", "last_payment_model"):
        used = np.concatenate([layout.physician_rows for layout in every])
        years = np.concatenate([[layout.year] * len(layout.physician_rows) for layout in every])
        if not all(year.isdecimal() for year in set(years)):
            raise InputError(f"{column} needs whole years in a year column. Add one.")
        history = pd.DataFrame({"id": sample.physician_ids[used], "year": years.astype(int)}, used)
        if column == "years_in_sample":
            return history.groupby("id")["year"].transform("nunique")[rows].to_numpy(float)
        history["model"] = sample.tables.physician.take(used).labels(sample.columns.payment_model)
        models = history.groupby(["id", "year"])["model"]
        known = models.first().where(models.nunique() == 1)
        before = [history["id"][rows], history["year"][rows] - 1]
        return known.reindex(pd.MultiIndex.from_arrays(before)).fillna("").to_numpy(object)
    if column in sample.tables.patient and sample.location_column is not None:
        return _of_own_location(sample, markets, column)
    return None


def _of_own_location(sample: Sample, markets: list[str], column: str) -> Labels:
    """A patients' column in each physician's location. It is blank where no patient lives."""
    parts = []
    for layout in (layout for layout in sample.layouts if layout.name in markets):
        patients = sample.tables.patient.take(layout.patient_rows)
        values, by_location = patients.text(column), np.full(len(layout.locations), "", object)
        by_location[layout.home] = values
        if (differs := by_location[layout.home] != values).any():
            problem = "it differs within a location, so physicians have none. Use analysis.panel."
            raise patients.error(column, differs, problem)
        parts.append(by_location[layout.office])
    return np.concatenate(parts)
