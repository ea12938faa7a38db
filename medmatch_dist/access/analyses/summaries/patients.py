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
from medmatch_dist.access.analyses.shared.figures import group_bars
from medmatch_dist.access.analyses.shared.sites import Sites, WithSites
from medmatch_dist.access.analyses.shared.smoothing import equal_bins
from medmatch_dist.access.analyses.summaries.traits import (
    Trait,
    listed_factors,
    mean_and_sd,
    read_trait,
    summary_groups,
    summary_people,
    summary_table,
)
from medmatch_dist.access.data.market import Market, variables_read
from medmatch_dist.access.model import Model
from medmatch_dist.access.payment.choices import TASTE
from medmatch_dist.access.people import CARE, TRAITS, Patients
from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names
from medmatch_dist.workflow.analysis import Caption, Findings
from medmatch_dist.workflow.people import People, RowGroups, members_by_code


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
        "without_care": Caption("The observed share of patients who have no physician."),
        "matches": Caption("Means over the patients who have a physician."),
        "bins": Caption("Means in bins of patients.", True),
        "map": Caption("The observed share without a physician, by location.", True),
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
        people = Patients(model, markets)
        findings.people[""] = _behind_summary(people, traits, groups)
        findings.tables["without_care"], members = self._without_care(
            traits, patients, unmatched, groups
        )
        findings.people["without_care"] = [people.with_care(members)]
        if len(findings.tables["without_care"]) > 1:
            label, caption = "Share without a physician", "Who has no physician."
            findings.figures.append(group_bars(label, caption, table="without_care", x="observed"))
        if self.matched is not None:
            matches, behind = _matches(model, markets, self.matched, groups, people.matches)
            matches["unmatched"] = [unmatched @ groups[name] for name in matches["group"]]
            members = [groups[name] for name in matches["group"]]
            behind.append(people.with_care(members, columns=("unmatched",)))
            findings.tables["matches"], findings.people["matches"] = matches, behind
        if self.along is not None:
            self._add_bins(findings, table.numbers(self.along), traits, patients, people)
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
    ) -> tuple[pd.DataFrame, list[Flags]]:
        """The share without a physician in each group and at each level, and each row's types."""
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
        table["observed"] = table["unmatched"] / table["patients"]
        return table, [members for _, members in cells.values()]

    def _add_bins(
        self,
        findings: Findings,
        along: Floats,
        traits: list[Trait],
        patients: Floats,
        people: Patients,
    ) -> None:
        numbers = [trait for trait in traits if not trait.levels and trait.name != self.along]
        if not numbers:
            raise InputError("analysis.along needs an amount to plot. Add one to analysis.traits.")
        codes, parts = np.unique(equal_bins(along, patients, self.bins), return_inverse=True)[1], []
        members = []
        for name, values in numbers:
            known = ~np.isnan(values)
            members += [own for own in members_by_code(np.where(known, codes, -1)) if len(own)]
            weighted = patients * np.array([np.ones(len(along)), along, values])
            size, total, sums = by_group(codes[known], weighted[:, known])
            columns = {"patients": size, "value": total / size, "mean": sums / size}
            parts.append(
                pd.DataFrame({"variable": name, "bin": np.unique(codes[known]) + 1, **columns})
            )
        findings.tables["bins"] = pd.concat(parts, ignore_index=True)
        findings.people["bins"] = [people.of_types(members, topics=(TRAITS,))]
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
        people, members = sites.patients(model), sites.members()
        behind = [people.with_care(members, topics=(CARE, TRAITS) if self.mapped else (CARE,))]
        for column in self.mapped:
            if types.is_text(column):
                name, labels = f"level({column})", types.labels(column)
                table[name] = pd.Series(labels).groupby(site).first()
                if (differs := table[name].to_numpy()[site] != labels).any():
                    problem = "it differs within a location. Remove it from analysis.mapped."
                    raise types.error(column, differs, problem)
            else:
                name, values = f"mean({column})", types.numbers(column)
                table[name] = np.bincount(site, patients * values) / table["patients"]
                if np.isin(values, (0, 1)).all():  # its mean is a share
                    parts = [own[values[own] == 1] for own in members]
                    behind.append(people.of_types(members, parts, columns=(name,)))
            findings.figures.append(sites.figure(name, column, f"Locations by {column}"))
        findings.tables["map"], findings.people["map"] = table, behind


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


def _behind_summary(
    people: Patients, traits: list[Trait], groups: Mapping[str, Flags]
) -> list[RowGroups]:
    """Who is behind the rows of `_totals`, and those of the `summary_table` that follow them."""
    twice, count = [*groups.values()] * 2, len(groups)
    numbers, levels = summary_groups(traits, groups, 4 * count)
    return [
        people.of_types(twice),
        people.with_care(twice, rows=range(2 * count, 4 * count), spreads=("sd",)),
        people.of_types(numbers.groups, rows=numbers.rows, spreads=("sd",), topics=(TRAITS,)),
        people.of_types(levels.groups, levels.parts, rows=levels.rows),
    ]


def _matches(
    model: Model, markets: list[Market], formula: str, groups: Mapping[str, Flags], people: People
) -> tuple[pd.DataFrame, list[RowGroups]]:
    """The `summary_table` of terms that read any table, over the matches, and who is behind it."""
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
    table = summary_table(traits, np.concatenate(weights), of_pairs)
    return table, summary_people(people, traits, of_pairs)
