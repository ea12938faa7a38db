"""Physicians' panels on their payment model, with physician and year effects (appendix H)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.data.term_counts import physicians_by_term
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import physicians
from medmatch_dist.access.warning_kinds import in_analyses as kinds
from medmatch_dist.arrays import Floats, Labels
from medmatch_dist.data.formulas.condition import rows_meeting
from medmatch_dist.data.formulas.design import INTERCEPT, table_design
from medmatch_dist.errors import InputError, listing
from medmatch_dist.stats.regression import regress
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.analysis import Analysis, Caption, Findings
from medmatch_dist.workflow.people import RowGroups

_FEW_CHANGERS = 10


class PanelRegressions(Analysis):
    """Regresses the size and make-up of physicians' panels on their payment model.

    A panel is a physician's own patients. Each regression has an effect for each physician and each
    year, and needs no estimate of the model. Standard errors are clustered by physician, with the
    small-sample factor of Stata's `xtreg`. An id is taken to be the same person in every market. It
    writes the table `panel_regressions`. It follows the paper's appendix H.
    """

    title = "Physicians' panels"
    captions: ClassVar = {
        "": Caption(
            "The log of a panel's size and its patients' means, with an effect for each physician "
            "and each year. Errors are clustered by physician."
        )
    }

    kind: Literal["panel_regressions"] = "panel_regressions"
    terms: str | None = Field(
        default=None,
        description="The regressors, as a formula on the physicians' table. If you leave it out, "
        "they are indicators of the payment model.",
    )
    outcomes: str = Field(
        default="1",
        description="A formula on the patients' table. The mean of each of its terms over a panel "
        "is an outcome, beside the log of the panel's size.",
    )
    where: str | None = Field(
        default=None,
        description="A condition that selects rows of the physicians' table. If you leave it out, "
        "all are used.",
    )
    movers: bool = Field(
        default=False, description="Whether to keep the physicians who change location."
    )

    def plan(self, model: Model) -> Findings:
        sample, findings = model.sample, Findings()
        if sample.year_column is None:
            raise InputError("Year effects need a year column. Add one, or set columns.year.")
        traits = table_design(sample.tables.patient, self.outcomes, "analysis.outcomes")
        markets = [(layout, model.markets[layout.name]) for layout in sample.layouts]
        rows = np.concatenate([layout.physician_rows for layout, _ in markets])
        years = np.concatenate([[layout.year] * len(m.capacity) for layout, m in markets])
        panel = np.concatenate([market.matches.sum(axis=0) for _, market in markets])
        sums = np.vstack(
            [m.matches.T @ traits.values[layout.patient_rows] for layout, m in markets]
        )
        table, ids = sample.tables.physician.take(rows), sample.physician_ids[rows]
        if (twice := pd.MultiIndex.from_arrays([ids, years]).duplicated()).any():
            findings.warnings.append(kinds.ID_IN_SEVERAL_MARKETS(id=ids[twice][0]))
        rules = {"have no patients": panel > 0}
        rules["fail the condition"] = rows_meeting(table, self.where, "analysis.where")
        if sample.location_column is not None and not self.movers:
            locations = (
                pd.Series(table.ids(sample.location_column)).groupby(ids).transform("nunique")
            )
            rules["are of physicians who move"] = locations.to_numpy() == 1
        kept = np.all(list(rules.values()), axis=0)
        findings.notes += [
            f"{(~met).sum():,} physician-years {why}, and are left out."
            for why, met in rules.items()
            if not met.all()
        ]
        if not kept.any():
            raise InputError(f"No physician is left: {' '.join(findings.notes)} Loosen the keys.")

        paid = sample.columns.payment_model
        formula = self.terms or (f"C({paid})" if paid.isidentifier() else f"C(`{paid}`)")
        design = table_design(table.take(kept), formula, "analysis.terms")
        reported_terms = {
            n: x for n, x in zip(design.names, design.values.T, strict=True) if n != INTERCEPT
        }
        effects = {f"(year {y})": 1.0 * (years[kept] == y) for y in sorted(set(years[kept]))[1:]}
        outcomes = {"log(panel)": np.log(panel[kept])} | {
            name: sums[kept, k] / panel[kept]
            for k, name in enumerate(traits.names)
            if name != INTERCEPT
        }
        findings.warnings += _few_changers(reported_terms, ids[kept])
        findings.people_by_term = physicians_by_term(reported_terms, ids[kept])
        parts = []
        for name, outcome in outcomes.items():
            fit = regress(outcome, effects | reported_terms, groups=ids[kept], clusters=ids[kept])
            part = fit.table().assign(mean=outcome.mean())
            part.insert(0, "outcome", name)
            parts.append(part[part["term"].isin(list(reported_terms))])
            if spanned := [term for term in fit.dropped if term in reported_terms]:
                findings.warnings.append(kinds.SPANNED_TERM(term=listing(spanned)))
        findings.tables[""] = pd.concat(parts, ignore_index=True)
        used = [kept] * len(findings.tables[""])
        findings.people[""] = [
            RowGroups(physicians(model, rows), used, columns=("observations",), is_public=True)
        ]
        return findings


def _few_changers(terms: dict[str, Floats], ids: Labels) -> list[CodedWarning]:
    """Warnings for the terms that change over time for only a few physicians.

    Only those physicians inform the term's coefficient, and each of them is one cluster.
    """
    changers = (pd.DataFrame(terms, index=ids).groupby(level=0).nunique() > 1).sum()
    return [
        kinds.FEW_CHANGERS(term=term, count=count)
        for term, count in changers.items()
        if 0 < count < _FEW_CHANGERS
    ]
