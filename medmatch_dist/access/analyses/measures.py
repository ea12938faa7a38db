"""Access loss, by the share and the surplus measures (section 8.1, Table 17)."""

from typing import Annotated, ClassVar, Literal

import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import Compute, Groups, PatientGroups
from medmatch_dist.access.analyses.shared.care import care_in_equilibrium
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.figures import group_bars
from medmatch_dist.access.analyses.shared.full_access import (
    AgainstFullAccess,
    Definition,
    FullAccess,
    usual_definition,
)
from medmatch_dist.access.analyses.shared.shares import share_sums, shares, side_by_side
from medmatch_dist.access.analyses.shared.sites import WithSites
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import Caption, Findings


def care_now_and_full(
    market: Market, cache: Cache, point: Floats, draw: int, codes: Ints, *full: FullAccess
) -> Floats:
    """The `share_sums` of care now, for each definition and each of the two measures."""
    now = care_in_equilibrium(market, point, cache)
    in_full = side_by_side(*(each.care(market, point, draw) for each in full))
    return share_sums(market, codes, now, in_full)


class Measures(AgainstFullAccess, WithSites):
    """Measures access loss, by group of patients.

    Access loss is the share who have no physician, among those who would have one under full
    access.

    It writes the tables `access` (the loss in each group, under each definition of full access),
    `access_surplus` (the share of patients' surplus that is lost) and `access_care` (the share of
    patients with a physician, now and under full access). With coordinates, it also writes
    `access_map`. It follows the paper's section 8.1 and Table 17.
    """

    title = "Access to care"
    captions: ClassVar = {
        "": Caption(
            "Access loss: of those who would see a physician under full access, the share who do "
            "not. Access is 1 less this. The patient mean is the paper's average: each type's "
            "loss, weighted by its patients."
        ),
        "surplus": Caption("The share of patients' surplus under full access that is lost."),
        "care": Caption("The share of patients with a physician, now and under full access.", True),
        "map": Caption("Access loss by location, under the first definition of full access.", True),
    }

    kind: Literal["access"] = "access"
    by: PatientGroups = ()
    definitions: Annotated[tuple[Definition, ...], Field(strict=False)] = Field(
        default=(),
        description="The definitions of full access to report. They are the choices of "
        '`definition` in `decomposition`. If you list none, the first is `"reference"`, or '
        '`"no_waiting"` if the tables have no locations. `"nearby"` and `"supply"` follow if '
        "the data allow them.",
    )

    def prepare(self, model: Model) -> Compute:
        markets, findings = self.chosen_markets(model), Findings()
        groups, full = Groups(model, markets, self.by), {}
        for definition in self.definitions or (usual_definition(model), "nearby", "supply"):
            try:
                full[definition] = self.full_access(definition, model, markets, findings.notes)
            except InputError as error:
                if self.definitions or not full:
                    raise
                findings.notes.append(f"Left out: {error}")
        arguments = {
            name: (codes, *(each[name] for each in full.values()))
            for name, codes in groups.codes.items()
        }
        sites = self.sites(model, markets, findings.notes)

        def compute(context: AccessContext) -> Findings:
            sums = groups.total(context.simulate(care_now_and_full, arguments))
            losses = 1 - shares(sums, findings.notes)
            for measure, suffix in enumerate(["", "surplus"]):
                parts: dict[str, pd.DataFrame] = {
                    name: context.share_summary(losses[:, k, measure])
                    for k, name in enumerate(full)
                }
                findings.tables[suffix] = groups.table("full_access", parts)
            with_care = {"now": sums[:, 0, 0, 0]}
            with_care |= {name: sums[:, 1, k, 0] for k, name in enumerate(full)}
            patients = groups.frame["patients"].to_numpy()
            parts = {name: context.summary(count / patients) for name, count in with_care.items()}
            findings.tables["care"] = groups.table("state", parts)
            caption = "Access loss by group, under each definition of full access."
            findings.figures.append(group_bars("Access loss", caption, group="full_access"))
            if sites is not None:
                first = next(iter(full.values()))
                by_site = {name: (codes, first[name]) for name, codes in sites.codes.items()}
                access = shares(context.by_site(care_now_and_full, by_site), [])[0, 0, 0, :, 0]
                findings.tables["map"] = sites.inhabited.assign(access_loss=1 - access)
                figure = sites.figure("access_loss", "Access loss", "Access loss", unit="share")
                findings.figures.append(figure)
                findings.people["map"] = [sites.patients(model).of_types(sites.members())]
            return groups.behind(findings)

        return compute
