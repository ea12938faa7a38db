"""Access if every physician had one payment model (section 9.2)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import Compute, Groups, PatientGroups
from medmatch_dist.access.analyses.shared.care import care_at_odds
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.figures import group_bars
from medmatch_dist.access.analyses.shared.full_access import FullAccess, OneDefinition
from medmatch_dist.access.analyses.shared.shares import share_sums, shares
from medmatch_dist.access.analyses.shared.sites import WithSites
from medmatch_dist.access.data.market import Market, Variable, variables_read
from medmatch_dist.access.data.variables import PAID_BY
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.roles import market_names
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import Caption, Findings


def _care_in_each_world(
    market: Market,
    cache: Cache,
    point: Floats,
    draw: int,
    codes: Ints,
    full: FullAccess,
    label: Variable,
    code: float,
) -> Floats:
    """The `share_sums` of care in three worlds.

    In the first, every physician has the payment model `code`. In the second, she has its revenue
    but keeps her own model's other effects. The third is the present.
    """
    patient_odds, physician_odds = Sides.of(market, cache).odds(point)
    everyone = np.full(len(market.capacity), code)
    changes = {PAID_BY: everyone, label: everyone}, {PAID_BY: everyone}
    odds = [
        *(Sides.of(market.with_values(change)).odds(point)[1] for change in changes),
        physician_odds,
    ]
    care = np.array([care_at_odds(market, patient_odds, each)[0] for each in odds])
    return share_sums(market, codes, care, full.care(market, point, draw)[:, :1])


class PaymentModels(OneDefinition, WithSites):
    """Compares access today with access if every physician had the same payment model.

    The table `payment_models` has the access that the present payment models add. It splits that
    `total` into the effect of their revenue (`selection`) and their other effects on taking
    patients (`acceptance`). `payment_models_levels` has access in each of the three situations that
    are compared. With coordinates, it also writes `payment_models_map`. It follows the paper's
    section 9.2.
    """

    title = "Payment models"
    captions: ClassVar = {
        "": Caption(
            "Access that the present payment models add to a world with only the given one. Of "
            "that, acceptance is from their effect on keeping places open, and selection from "
            "their revenue."
        ),
        "levels": Caption("Access in each of the three worlds.", True),
        "map": Caption("The total effect on access, by location.", True),
    }

    kind: Literal["payment_models"] = "payment_models"
    model: str = Field(description="The payment model that every physician would have.")
    by: PatientGroups = ()

    def prepare(self, model: Model) -> Compute:
        markets, findings = self.chosen_markets(model), Findings()
        label = Variable("physician", model.sections.columns.payment_model, True)
        known = sorted(set(model.variables.labels(label)))
        (name,) = market_names([self.model], known, "analysis.model", "payment model")
        _check_terms(model, variables_read(markets[0].regressors[1]), label)
        groups = Groups(model, markets, self.by)
        full = self.chosen_full_access(model, markets, findings.notes)
        code = model.variables.code(name)
        arguments = {key: (codes, full[key], label, code) for key, codes in groups.codes.items()}
        findings.notes.append("Patients' preferences over physicians stay as they are.")
        sites = self.sites(model, markets, findings.notes)

        def compute(context: AccessContext) -> Findings:
            sums = groups.total(context.simulate(_care_in_each_world, arguments))
            all_in_model, revenue_only, now = shares(sums, findings.notes).swapaxes(0, 1)
            effects = {
                "total": now - all_in_model,
                "acceptance": revenue_only - all_in_model,
                "selection": now - revenue_only,
            }
            worlds = {
                f"all {name}": all_in_model,
                f"{name} revenue only": revenue_only,
                "present": now,
            }
            for suffix, column, outcomes in ("", "effect", effects), ("levels", "world", worlds):
                parts = {key: context.share_summary(x) for key, x in outcomes.items()}
                findings.tables[suffix] = groups.table(column, parts, in_groups=True)
            caption = "Access that the present payment models add"
            bars = group_bars("Share of full access", f"{caption}, by group.", group="effect")
            findings.figures.append(bars)
            if sites is not None:
                by_site = {key: (own, *arguments[key][1:]) for key, own in sites.codes.items()}
                access = shares(context.by_site(_care_in_each_world, by_site), [])[0, :, :, 0]
                findings.tables["map"] = sites.inhabited.assign(access_gained=access[2] - access[0])
                figure = sites.figure("access_gained", "Access gained", caption, unit="share")
                findings.figures.append(figure)
                findings.people["map"] = [sites.patients(model).of_types(sites.members())]
            return groups.behind(findings)

        return compute


def _check_terms(model: Model, used: list[Variable], label: Variable) -> None:
    """Refuse a physicians' utility that would not follow a change of payment model in full."""
    spec, variables = model.sections.spec, model.variables
    if not spec.revenue_by_model and any(key.column == spec.revenue for key in used):
        raise InputError("Revenue would change with the payment model: give spec.revenue_by_model.")
    for key in used:
        if key.role == "physician" and key not in (label, PAID_BY):
            by_model = pd.Series(variables.values(key)).groupby(variables.values(label)).nunique()
            if (by_model == 1).all():
                raise InputError(
                    f"{key.column!r} follows the payment model, but would not change with it. "
                    f"Write C({label.column}) or I({label.column} == '...') in its place."
                )
    if label not in used and PAID_BY not in used:
        raise InputError("spec.physician_utility does not depend on the payment model. Add it.")
