"""Any regression on the observed matches or programs: Tables 2, 3, 5, 6, C.1, D.3 and D.5."""

from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Floats, Ints, Labels
from medmatch_dist.data.missing import Missing
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.analyses.base import OnMarkets
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.people import of_rows
from medmatch_dist.settings import Names
from medmatch_dist.stats.regression import regress
from medmatch_dist.workflow.analysis import Caption, Findings
from medmatch_dist.workflow.maps import WithMap
from medmatch_dist.workflow.people import KNOWN, People, RowGroups, members_by_code
from medmatch_dist.workflow.small_cells import people_by_term


class Regression(OnMarkets, WithMap):
    """Runs least squares on the observed matches or programs, with fixed effects and clusters.

    It needs no estimate, and its coefficients describe the data and are not preferences. A term
    that is a linear combination of others is left out and named in a note. It writes these tables:

    - `regression`: the coefficients and standard errors for each outcome.
    - `regression_residuals`, with `residuals_by`: each group's mean residual.
    - `regression_map`, if the programs also have coordinates: the same, placed at the centre of
      each group's programs.
    """

    title = "Regression"
    captions: ClassVar = {
        "": Caption("Least squares on the observed data. These are not preferences."),
        "residuals": Caption("The mean residual of each group."),
        "map": Caption("The same, at the mean latitude and longitude of each group's rows.", True),
    }

    kind: Literal["regression"] = "regression"
    outcomes: str = Field(
        description=(
            "A formula for the dependent variables. Each of its columns gets a regression of its "
            "own."
        )
    )
    terms: str = Field(description="A formula for the regressors. An intercept is added.")
    rows: Literal["matches", "programs"] = Field(
        default="matches",
        description=(
            "What one observation is. With `matches` it is a matched resident, with her program's "
            "columns and any pair covariates. With `programs` it is a program in one market."
        ),
    )
    where: str | None = Field(
        default=None,
        description=(
            "A condition that picks the observations. It can read the same columns as the "
            "formulas. If you leave it out, all count."
        ),
    )
    peers: bool = Field(
        default=False,
        description=(
            "Whether to replace each outcome by its mean over the other residents of the same "
            "program, among those that `where` picks."
        ),
    )
    effects: Names = Field(
        default=(),
        description=(
            "Columns that define fixed effects. Each combination of their values gets one, so "
            '`["market", "program"]` is an effect for each program in each market.'
        ),
    )
    cluster: Names = Field(
        default=(),
        description=(
            "Columns by which to cluster the standard errors, with Stata's small-sample factor. "
            "Each combination of their values is one cluster. If you list none, the errors are "
            "classical."
        ),
    )
    residuals_by: str | None = Field(
        default=None,
        description=(
            "A column, such as the state, by whose values to average the residuals. If you leave "
            "it out, no residuals are reported."
        ),
    )
    missing: Missing = Field(
        default="error",
        description=(
            "What to do if a formula meets missing values. `error` stops. With `drop`, each "
            "regression uses the rows that have its values, and a note counts the rest."
        ),
    )

    def plan(self, model: Model) -> Findings:
        if self.peers and self.rows != "matches":
            raise InputError('analysis.peers needs rows = "matches": only residents have peers.')
        rows = Rows.of(model.tables, self.rosters(model), self.rows)
        rows = rows.where(self.where, "analysis.where")
        outcomes = rows.values(self.outcomes, "analysis.outcomes", self.missing, every_level=True)
        if self.peers:
            outcomes = peer_means(outcomes, rows.positions["program"])
        terms = rows.values(self.terms, "analysis.terms", self.missing)
        findings = Findings(people_by_term=people_by_term(outcomes | terms))
        findings.tables[""], residuals = regressions(
            outcomes,
            terms,
            findings.notes,
            groups=rows.codes(self.effects, "analysis.effects") if self.effects else None,
            clusters=rows.codes(self.cluster, "analysis.cluster") if self.cluster else None,
        )
        people = of_rows(model.design, rows)
        findings.people[""] = behind_regressions(people, findings.tables[""], residuals)
        if self.residuals_by is not None:
            table, column = rows.column(self.residuals_by, "analysis.residuals_by")
            group = table.labels(column)
            long = residuals.assign(group=group).melt("group", var_name="outcome")
            means = long.groupby(["outcome", "group"])["value"].agg(residual="mean", rows="count")
            findings.tables["residuals"] = means.reset_index()
            caption = f"Mean residuals by {self.residuals_by}."
            findings.figures.append(
                {"kind": "bars", "table": "residuals", "x": "residual", "y": "group"}
                | {"group": "outcome", "caption": caption}
            )
            self._add_map(findings, model.tables.programs, rows, group)
            for suffix in {"residuals", "map"} & findings.tables.keys():
                own = findings.tables[suffix]
                findings.people[suffix] = _behind_means(people, own, residuals, group)
        elif self.latitude or self.longitude:
            raise InputError("A regression maps its groups' residuals. Set analysis.residuals_by.")
        return findings

    def _add_map(self, findings: Findings, programs: Table, rows: Rows, group: Labels) -> None:
        """Draw each group's mean residual at the centre of its rows' programs (Figure C.3)."""
        points, notes = self.coordinates(programs)
        findings.notes += notes
        if points is None:
            return
        latitude, longitude = points.to_numpy()[rows.positions["program"]].T
        # Longitudes are averaged as directions, so that a group can straddle the date line.
        x, y = np.cos(np.radians(longitude)), np.sin(np.radians(longitude))
        frame = pd.DataFrame({"group": group, "latitude": latitude, "x": x, "y": y})
        means = frame.groupby("group", as_index=False).mean()
        means["longitude"] = np.degrees(np.arctan2(means.pop("y"), means.pop("x")))
        findings.tables["map"] = findings.tables["residuals"].merge(means, on="group")
        caption = f"Mean residuals by {self.residuals_by}, each at the centre of its programs."
        findings.figures.append(
            {"kind": "map", "table": "map", "value": "residual", "group": "outcome"}
            | {"caption": caption}
        )


def regressions(
    outcomes: Mapping[str, Floats],
    terms: Mapping[str, Floats],
    notes: list[str],
    *,
    groups: Ints | None = None,
    clusters: Ints | Labels | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Regress each outcome on the terms, and return the coefficients and the residuals.

    Each regression uses the rows that have all its values. A sentence is appended to `notes` for
    any rows or terms that it leaves out. `groups` get fixed effects, and `clusters` cluster errors.
    """
    known = np.all([~np.isnan(values) for values in terms.values()], axis=0)
    tables, residuals = [], {}
    for name, outcome in outcomes.items():
        used = known & ~np.isnan(outcome)
        fit = regress(
            outcome[used],
            {term: values[used] for term, values in terms.items()},
            groups=None if groups is None else groups[used],
            clusters=None if clusters is None else clusters[used],
            where=f"The regression of {name}",
        )
        if not used.all():
            notes.append(f"The regression of {name} leaves out {(~used).sum()} rows with no value.")
        if fit.dropped:
            notes.append(f"In the regression of {name}, other terms span {listing(fit.dropped)}.")
        tables.append(fit.table())
        tables[-1].insert(0, "outcome", name)
        residuals[name] = np.full(len(used), np.nan)
        residuals[name][used] = fit.residuals
    return pd.concat(tables, ignore_index=True), pd.DataFrame(residuals)


def behind_regressions(people: People, table: pd.DataFrame, used: pd.DataFrame) -> list[RowGroups]:
    """Who is in each row's ``observations``: those with a value of its outcome in `used`."""
    known = {outcome: values.notna().to_numpy() for outcome, values in used.items()}
    groups = [known[outcome] for outcome in table["outcome"]]
    return [RowGroups(people, groups, columns=("observations",), hides_small_rows=True)]


def _behind_means(
    people: People, table: pd.DataFrame, residuals: pd.DataFrame, group: Labels
) -> list[RowGroups]:
    """Who is behind each mean residual. A regression's residuals are known to add up to zero."""
    codes, names = pd.factorize(group)
    members = dict(zip(names, members_by_code(codes), strict=True))
    known = {outcome: values.notna().to_numpy() for outcome, values in residuals.items()}
    own = zip(table["outcome"], table["group"].map(members), strict=True)
    return [
        RowGroups(people, [rows[known[outcome][rows]] for outcome, rows in own]),
        RowGroups(people, list(known.values()), rows=[KNOWN] * len(known)),
    ]


def peer_means(traits: Mapping[str, Floats], program: Ints) -> dict[str, Floats]:
    """Return each trait's mean over the other residents of each resident's program.

    Peers who lack the trait do not count, and the mean is NaN if none has it.
    """
    means = {}
    for name, values in traits.items():
        own, known = np.nan_to_num(values), 1.0 * ~np.isnan(values)
        total, count = (np.bincount(program, part)[program] - part for part in (own, known))
        means[f"peers' {name}"] = total / np.where(count > 0, count, np.nan)
    return means
