"""Whom an illustrative physician would reject, and who would decline her (section 7.3, Figure 8).

Both are choices between two options, with no waiting. She rejects a patient if she would rather
leave the place open, and a patient declines her if she would rather have no physician.
"""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import expit

from medmatch_dist.access.analyses.shared.base import (
    Compute,
    Groups,
    OnMarkets,
    PatientGroups,
    by_group,
)
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.entrant import WithTraits
from medmatch_dist.access.analyses.shared.smoothing import equal_bins
from medmatch_dist.access.data.market import Market, Variable
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import CARE, TRAITS
from medmatch_dist.access.warning_kinds import in_analyses as kinds
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.analysis import Caption, Findings
from medmatch_dist.workflow.people import members_by_code

_OUTCOMES = {"declines": "Patient prefers no care", "rejected": "Physician prefers an open place"}


class Rejection(OnMarkets, WithTraits):
    """Shows whom an illustrative physician would reject, and who would decline her.

    She is put in every patient's own location, and each side chooses between the match and nothing,
    with no waiting. The table `rejection` has both chances for each group. With `along`,
    `rejection_bins` has them in bins of patients, beside the observed share without a physician. It
    follows the paper's section 7.3 and Figure 8.
    """

    title = "An illustrative physician"
    captions: ClassVar = {
        "": Caption(
            "The chance that a patient would rather have no care than see this physician in her "
            "own location (declines), and that the physician would rather leave a place open than "
            "take her (rejected)."
        ),
        "bins": Caption(
            "The same in bins of patients, beside the observed share without a physician.", True
        ),
    }

    kind: Literal["rejection"] = "rejection"
    by: PatientGroups = ()
    along: str | None = Field(
        default=None,
        description="A patients' column against which to plot both chances, in bins. If you leave "
        "it out, there is no plot.",
    )
    bins: int = Field(
        default=50,
        ge=2,
        le=1000,
        description="The number of bins of `along`. Each has about as many patients, and types "
        "with the same value share a bin.",
    )

    def prepare(self, model: Model) -> Compute:
        markets, findings = self.chosen_markets(model), Findings()
        groups, traits = Groups(model, markets, self.by), self.traits(model, markets, findings)
        findings.warnings += _traits_of_locations(model, markets, set(self.physician))
        terms = {m.name: _terms_next_door(model, m, traits[m.year]) for m in markets}
        patients = np.concatenate([market.patients for market in markets])
        if self.along is not None:
            along = model.sample.patients_of(terms).numbers(self.along)
            codes = equal_bins(along, patients, self.bins)
            unmatched = patients - np.concatenate([m.matches.sum(axis=1) for m in markets])
            size, total, without = by_group(
                codes, np.array([patients, patients * along, unmatched])
            )
            columns = {"patients": size, "value": total / size, "observed": without / size}
            bins = pd.DataFrame({"bin": np.arange(len(size)) + 1, **columns})

        def compute(context: AccessContext) -> Findings:
            points = np.split(context.points(), [len(markets[0].regressors[0])], axis=1)
            refusals = {
                m.name: m.patients
                * expit(-np.stack([b @ x.T for b, x in zip(points, terms[m.name], strict=True)], 1))
                for m in markets
            }
            sums = groups.total({k: by_group(groups.codes[k], x) for k, x in refusals.items()})
            chances = sums / groups.frame["patients"].to_numpy()
            parts = {name: context.summary(chances[:, k]) for k, name in enumerate(_OUTCOMES)}
            findings.tables[""] = groups.table("outcome", parts, in_groups=True)
            if self.along is not None:
                chances = by_group(codes, np.concatenate(list(refusals.values()), axis=-1)) / size
                findings.tables["bins"] = table = bins.copy()
                for k, name in enumerate(_OUTCOMES):
                    summary = context.summary(chances[:, k])
                    table[[name, f"{name}_std_error"]] = summary[["estimate", "std_error"]]
                findings.figures.append(self._figure())
                members = [own for own in members_by_code(codes) if len(own)]
                findings.people["bins"] = [
                    groups.patients.with_care(members, topics=(CARE, TRAITS))
                ]
            return groups.behind(findings)

        return compute

    def _figure(self) -> dict[str, object]:
        names = {"observed": "Has no physician", **_OUTCOMES}
        return {
            "kind": "curves",
            "table": "bins",
            "x": "value",
            "y": list(names),
            "names": names,
            "from_zero": True,
            "x_label": self.along,
            "y_label": "Share of patients",
            "caption": "Going without care, declining and being rejected, along one trait.",
        }


def _terms_next_door(model: Model, market: Market, traits: dict[Variable, float]) -> list[Floats]:
    """Each side's terms, as (types, terms), if the physician is in every type's own location."""
    home = market.home if len(market.locations) else np.zeros(len(market.patients), dtype=np.int64)
    distances = {
        model.variables.find(name, "spec.distance") for name in model.sections.spec.distance
    }
    values: dict[Variable, Floats] = {}
    for key, known in market.values.items():
        if key.role == "physician" and key in market.location_values:
            values[key] = market.location_values[key][home, None]
        elif key.role == "physician":
            values[key] = np.full(1, traits[key])
        elif key.role == "distance":
            assert market.reachable is not None
            values[key] = np.where(market.reachable.diagonal(), known.diagonal(), np.nan)[:, None]
        elif key.role == "pair" and key in distances:
            values[key] = np.zeros((1, 1))
        elif key.role == "pair":
            raise InputError(
                f"An illustrative physician has no {key.column!r}, which is a column of pairs. If "
                "it is 0 in a patient's own location, list it in spec.distance. Otherwise write it "
                "with patients' and physicians' columns."
            )
    # Distances now have one column, which is that from each location to itself.
    local = replace(market.with_values(values), destination=np.zeros(1, dtype=np.int64))
    for key in values:
        if np.isnan(local.evaluate(key)).any():
            raise InputError(
                f"An illustrative physician needs {key.column!r} in every patient's own location. "
                "List each location to itself in data.distances, and give the columns of "
                "spec.place in the patients' table too."
            )
    sides: list[Floats] = [np.ones((len(home), len(side))) for side in market.regressors]
    for terms, side in zip(sides, market.regressors, strict=True):
        for column, regressor in zip(terms.T, side, strict=True):
            for factor in regressor.factors:
                column *= local.evaluate(factor)[:, 0]
            if not np.isfinite(column).all():
                raise InputError(
                    f"The term {regressor.name} has no finite value for the illustrative "
                    "physician in a patient's own location. Change it, or analysis.physician."
                )
    return sides


def _traits_of_locations(
    model: Model, markets: list[Market], given: set[str]
) -> list[CodedWarning]:
    """Warn of physicians' columns that describe a location, but would not move with her."""
    warnings, first = [], markets[0]
    for key in first.values if len(first.locations) else ():
        if key.role != "physician" or key in first.location_values or key.column in given:
            continue
        every = model.markets.values()
        offices = np.concatenate([market.locations[market.office] for market in every])
        values = pd.Series(np.concatenate([market.values[key] for market in every]))
        is_shared = any(len(set(market.office)) < len(market.office) - 1 for market in every)
        if is_shared and values.nunique() > 1 and values.groupby(offices).nunique().max() == 1:
            warnings.append(kinds.TRAIT_OF_LOCATION(column=key.column))
    return warnings
