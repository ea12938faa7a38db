"""Who the patients are, who has no physician, and whom the others have (Tables 2 and 14)."""

from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import (
    EVERYONE,
    PatientGroups,
    WithMarkets,
    by_group,
    members_by_group,
)
from medmatch_dist.access.analyses.shared.sites import Sites, WithSites
from medmatch_dist.access.analyses.shared.smoothing import equal_bins
from medmatch_dist.access.analyses.summaries.traits import (
    Trait,
    listed_factors,
    mean_and_sd,
    read_trait,
    summary_table,
)
from medmatch_dist.access.data.market import Market, variables_read
from medmatch_dist.access.model import Model
from medmatch_dist.access.payment.choices import TASTE
from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names
from medmatch_dist.workflow.analysis import Caption, Findings
from medmatch_dist.workflow.small_cells import SmallCells


class PatientSummary(WithSites, WithMarkets):
    """Describes the patients, and who among them has no physician. It needs no estimate.

    It writes the tables `patient_summary` (summary statistics) and `patient_summary_without_care`
    (the share without a physician in each group, and at each level of each category). The keys
    `matched`, `along` and `mapped` add `patient_summary_matches`, `patient_summary_bins` and
    `patient_summary_map`. It follows the paper's Tables 2 and 14.
    """

    title = "The patients"
    captions: ClassVar = {
        "": Caption(
            "Patients, counted once in each market. A standard deviation is that between types, "
            "as the tables do not show how a type's patients differ.",
        ),
        "without_care": Caption(
            "The observed share of patients who have no physician.",
            small_cells=SmallCells(("unmatched",), adds_up=True, within=("variable",)),
        ),
        # Its counts would give away a small number without a physician, so it has those too.
        "matches": Caption(
            "Means over the patients who have a physician.", small_cells=SmallCells(("unmatched",))
        ),
        "bins": Caption(
            "Means in bins of patients.", True, SmallCells(adds_up=True, within=("variable",))
        ),
        "map": Caption(
            "The observed share without a physician, by location.",
            True,
            SmallCells(adds_up=True, within=("market",)),
        ),
    }

    kind: Literal["patient_summary"] = "patient_summary"
    traits: str | None = Field(
        default=None,
        description="The patients' columns or expressions to summarise, as in `\"female + "
        'age_group + I(100 * revenue_ffs)"`. Write `C(x)` for a category that is coded in '
        "numbers. If you leave it out, the patients are only counted.",
    )
    matched: str | None = Field(
        default=None,
        description='Numbers from any table to average over the observed matches, as in `"hours + '
        'female_doctor"`. If you leave it out, the matches are not described.',
    )
    by: PatientGroups = ()
    along: str | None = Field(
        default=None,
        description="A patients' column against which to plot the mean of each number in `traits`, "
        "in bins. If you leave it out, there is no plot.",
    )
    bins: int = Field(
        default=20,
        ge=2,
        le=1000,
        description="The number of bins of `along`. Each has about as many patients, and types "
        "with the same value share a bin.",
    )
    mapped: Names = Field(
        default=(),
        description="The patients' columns to map. The share without a physician is then mapped "
        "too.",
    )

    def plan(self, model: Model) -> Findings:
        markets, findings = self.chosen_markets(model), Findings()
        table = model.sample.patients_of([market.name for market in markets])
        patients = np.concatenate([market.patients for market in markets])
        unmatched = np.concatenate([_unmatched(market) for market in markets])
        groups = members_by_group(table, self.by)
        factors = listed_factors(self.traits, "analysis.traits")
        traits = [read_trait(table, factor, findings.notes) for factor in factors]

        parts = [_totals(patients, unmatched, groups), summary_table(traits, patients, groups)]
        findings.tables[""] = pd.concat(parts, ignore_index=True)
        findings.tables["without_care"] = self._without_care(traits, patients, unmatched, groups)
        if len(findings.tables["without_care"]) > 1:
            findings.figures.append(
                {
                    "kind": "bars",
                    "table": "without_care",
                    "x": "observed",
                    "y": "group",
                    "x_label": "Share without a physician",
                    "y_label": "",
                    "caption": "Who has no physician.",
                }
            )
        if self.matched is not None:
            findings.tables["matches"] = matches = _matches(model, markets, self.matched, groups)
            matches["unmatched"] = [unmatched @ groups[name] for name in matches["group"]]
        if self.along is not None:
            self._add_bins(findings, table.numbers(self.along), traits, patients)
        if self.mapped or self.latitude or self.longitude:
            if (sites := self.sites(model, markets, findings.notes)) is None:
                raise InputError(
                    "A map needs columns of degrees. Name them in analysis.latitude and "
                    f"analysis.longitude. {' '.join(findings.notes)}".strip()
                )
            self._add_map(findings, model, sites)
        return findings

    def _without_care(
        self, traits: list[Trait], patients: Floats, unmatched: Floats, groups: Mapping[str, Flags]
    ) -> pd.DataFrame:
        """The share without a physician in each group, and then at each level of each category."""
        cells = {
            name: ("" if name == EVERYONE else ", ".join(self.by), members)
            for name, members in groups.items()
        }
        for trait in (trait for trait in traits if [trait.name] != list(self.by)):
            cells |= {
                f"{trait.name} {level}": (trait.name, trait.values == level)
                for level in trait.levels
            }
        rows = [
            (variable, name, patients @ members, unmatched @ members)
            for name, (variable, members) in cells.items()
        ]
        table = pd.DataFrame(rows, columns=["variable", "group", "patients", "unmatched"])
        return table.assign(observed=table["unmatched"] / table["patients"])

    def _add_bins(
        self, findings: Findings, along: Floats, traits: list[Trait], patients: Floats
    ) -> None:
        numbers = [trait for trait in traits if not trait.levels and trait.name != self.along]
        if not numbers:
            raise InputError("analysis.along needs an amount to plot. Add one to analysis.traits.")
        codes, parts = np.unique(equal_bins(along, patients, self.bins), return_inverse=True)[1], []
        for name, values in numbers:
            known = ~np.isnan(values)
            weighted = patients * np.array([np.ones(len(along)), along, values])
            size, total, sums = by_group(codes[known], weighted[:, known])
            columns = {"patients": size, "value": total / size, "mean": sums / size}
            parts.append(
                pd.DataFrame({"variable": name, "bin": np.unique(codes[known]) + 1, **columns})
            )
        findings.tables["bins"] = pd.concat(parts, ignore_index=True)
        findings.figures.append(
            {
                "kind": "curves",
                "table": "bins",
                "x": "value",
                "y": "mean",
                "group": "variable",
                "x_label": self.along,
                "caption": f"Means in bins of patients by {self.along}.",
            }
        )

    def _add_map(self, findings: Findings, model: Model, sites: Sites) -> None:
        table, markets = sites.inhabited, [model.markets[name] for name in sites.codes]
        types = model.sample.patients_of(sites.codes)
        patients = np.concatenate([market.patients for market in markets])
        own = [np.unique(codes, return_inverse=True)[1] for codes in sites.codes.values()]
        firsts = np.cumsum([0, *(codes.max() + 1 for codes in own[:-1])])
        site = np.concatenate([codes + first for codes, first in zip(own, firsts, strict=True)])
        unmatched = np.concatenate([_unmatched(market) for market in markets])
        table["observed"] = np.bincount(site, unmatched) / table["patients"]
        caption = "The share of patients without a physician"
        findings.figures.append(sites.figure("observed", "Share", caption, unit="share"))
        for column in self.mapped:
            if types.is_text(column):
                name, labels = f"level({column})", types.labels(column)
                table[name] = pd.Series(labels).groupby(site).first()
                if (differs := table[name].to_numpy()[site] != labels).any():
                    problem = "it differs within a location. Remove it from analysis.mapped."
                    raise types.error(column, differs, problem)
            else:
                name = f"mean({column})"
                table[name] = (
                    np.bincount(site, patients * types.numbers(column)) / table["patients"]
                )
            findings.figures.append(sites.figure(name, column, f"Locations by {column}"))
        findings.tables["map"] = table


def _unmatched(market: Market) -> Floats:
    return np.maximum(market.patients - market.matches.sum(axis=1), 0.0)


def _totals(patients: Floats, unmatched: Floats, groups: Mapping[str, Flags]) -> pd.DataFrame:
    """The rows for the numbers of patients and of types, and for who has a physician."""
    cells = {
        ("patients", ""): (patients, None),
        ("patient types", ""): (np.ones(len(patients)), None),
        ("has a physician", "no"): (unmatched, unmatched / patients),
        ("has a physician", "yes"): (patients - unmatched, 1 - unmatched / patients),
    }
    rows = []
    for (variable, level), (counts, shares) in cells.items():
        for group, members in groups.items():
            figures = (np.nan, np.nan)
            if shares is not None:
                figures = mean_and_sd(shares[members], patients[members])
            rows.append((group, variable, level, counts @ members, *figures))
    return pd.DataFrame(rows, columns=["group", "variable", "level", "count", "mean", "sd"])


def _matches(
    model: Model, markets: list[Market], formula: str, groups: Mapping[str, Flags]
) -> pd.DataFrame:
    """The `summary_table` of terms that read any of the tables, over the observed matches."""
    key = "analysis.matched"
    factors, regressors = listed_factors(formula, key), list(model.variables.levels(formula, key))
    if not factors or [r.name for r in regressors] != [factor.text for factor in factors]:
        raise InputError(f"{key} takes numbers. For a category, write I(column == 'level').")
    if any(variable.column == TASTE for variable in variables_read(regressors)):
        raise InputError(f'{key}: {TASTE} is an estimate. Use the analysis "tastes" for it.')
    layouts = {layout.name: layout for layout in model.sample.layouts}
    types, weights, values, first = [], [], [], 0
    for market in markets:
        pairs = np.nonzero(market.matches)
        known = market.with_values(
            model.values_in(layouts[market.name], variables_read(regressors))
        )
        terms = (known.evaluate(regressor.factors[0]) for regressor in regressors)
        values.append([np.broadcast_to(term, market.matches.shape)[pairs] for term in terms])
        weights.append(market.matches[pairs])
        types.append(first + pairs[0])
        first += len(market.patients)
    traits = []
    for regressor, column in zip(regressors, np.hstack(values), strict=True):
        if not np.isfinite(column).all():
            raise InputError(f"{key}: {regressor.name} has no finite value in some matches.")
        traits.append(Trait.of_numbers(regressor.name, column))
    of_pairs = {name: members[np.concatenate(types)] for name, members in groups.items()}
    return summary_table(traits, np.concatenate(weights), of_pairs)
