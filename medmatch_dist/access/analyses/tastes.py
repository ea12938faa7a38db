"""The distribution of physicians' tastes for revenue (section 7.1, Figure 7)."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import WithMarkets, members_by_group
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.figures import density_curves
from medmatch_dist.access.analyses.shared.smoothing import densities
from medmatch_dist.access.analyses.summaries.traits import Trait, physicians_behind, summary_table
from medmatch_dist.access.model import Model
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names, Positive
from medmatch_dist.workflow.analysis import Analysis, Caption, Findings, Simulation
from medmatch_dist.workflow.small_cells import SmallCells


class Tastes(Analysis, WithMarkets):
    """Describes the distribution of physicians' tastes for revenue, which `[payment]` estimates.

    It writes the tables `tastes` (the mean and standard deviation in each group, before the tastes
    are standardised) and `tastes_density`. The penalty shrinks each physician's taste, so the true
    tastes are spread more widely than these. It follows the paper's section 7.1 and Figure 7.
    """

    title = "Tastes for revenue"
    captions: ClassVar = {
        "": Caption(
            "The taste for revenue over physician-years, before it is standardised.",
            small_cells=SmallCells(counts=("physicians",)),
        ),
        "density": Caption(
            "Its density, with the number of physicians near each value.",
            True,
            SmallCells(counts=("physicians",), smooth=True),
        ),
    }

    kind: Literal["tastes"] = "tastes"
    by: Names | None = Field(
        default=None,
        description="The physicians' columns to group by. If you leave it out, the groups are the "
        "payment models.",
    )
    bandwidth: Positive | None = Field(
        default=None,
        description="The bandwidth of the Gaussian kernel for the density of tastes. If you leave "
        "it out, Silverman's rule sets it.",
    )

    def plan(self, model: Model) -> Simulation:
        if model.payment is None:
            raise InputError("Tastes for revenue come from the [payment] section. Add it.")
        sample = model.sample
        rows = sample.physician_rows_of([market.name for market in self.chosen_markets(model)])
        by = [sample.columns.payment_model] if self.by is None else self.by
        groups = members_by_group(sample.tables.physician.take(rows), by)

        def compute(context: AccessContext) -> Findings:
            assert model.raw_tastes is not None  # the payment stage runs before any analysis
            tastes, ids = model.raw_tastes[rows], sample.physician_ids[rows]
            traits = [Trait("taste", tastes)]
            table = summary_table(traits, np.ones(len(rows)), groups, ids)
            findings = Findings({"": table.drop(columns=["variable", "level"])})
            findings.people[""] = physicians_behind(model, rows, traits, groups)
            findings.notes.append(
                "The penalty shrinks each physician's taste towards the common part, so true "
                "tastes are spread more widely than these."
            )
            if np.ptp(tastes) == 0:
                findings.notes.append("All the tastes are equal, so there is no density.")
                return findings
            findings.tables["density"] = densities(tastes, ids, groups, self.bandwidth)
            caption = "The distribution of the estimated taste for revenue."
            findings.figures.append(density_curves("Taste for revenue", caption))
            return findings

        return Simulation(compute)
