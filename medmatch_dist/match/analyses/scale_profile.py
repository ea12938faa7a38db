"""The objective as all of utility is scaled, with and without refitting everything else."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, ClassVar, Literal

import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.analyses import warning_kinds as kinds
from medmatch_dist.match.analyses.context import MatchContext
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.inference.shared_quality import saved_sharing
from medmatch_dist.settings import Positive
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation


class ScaleProfile(AtParameters):
    """Shows how well the data determine the scale of utility.

    It multiplies the observed part of utility by each of `factors`. In the table `scale_profile`,
    the column `scaled` is the objective when nothing else changes. The column `profiled` is the
    objective after everything is fitted again by Gauss-Newton, holding only the standard deviation
    of that part. After a second step, the factors at which `profiled` is within 3.84 of its minimum
    are roughly a 95% confidence set, unless quality lasts between markets.

    It is refused with `spec.priority`, and if a utility parameter is fixed at a value other than 0.
    """

    title = "The scale of utility"
    captions: ClassVar = {
        "": Caption(
            "The objective with all of utility multiplied by a factor, as it stands (scaled) and "
            "with all but that scale fitted again (profiled)."
        )
    }

    kind: Literal["scale_profile"] = "scale_profile"
    factors: Annotated[
        tuple[Positive, ...], Field(strict=False, min_length=1, max_length=limits.LISTED)
    ] = Field(
        default=(0.25, 0.5, 0.7, 1.0, 1.5, 2.0, 4.0, 20.0),
        description=(
            "The numbers by which to multiply the observed part of utility. 1 is the estimate."
        ),
    )

    def plan(self, model: Model) -> Simulation:
        space, profile = model.estimator.space, model.estimator.scale_profile()
        if (space.fixed & space.in_utility_units & (space.lower != 0)).any():
            raise InputError("A fixed utility parameter pins the scale, so it has no profile.")
        return Simulation(partial(self._compute, profile))

    def _compute(self, profile: Callable[..., Floats], context: MatchContext) -> Findings:
        if not context.model.estimator.space.utility_weights(context.point).any():
            return Findings(warnings=[kinds.NOTHING_TO_SCALE()])
        table = pd.DataFrame(
            profile(context, self.factors), columns=["factor", "scaled", "profiled"]
        )
        figure = {"kind": "lines", "table": "", "x": "factor", "y": ["scaled", "profiled"]}
        caption = "Where the profile is flat, the data do not tell the scale."
        found = Findings({"": table}, [figure | {"log_x": True, "caption": caption}])
        if saved_sharing(context.result, context.model.design).is_shared:
            found.notes.append(
                "The objective's weights do not allow for quality that lasts, so a rise of 3.84 "
                "gives too narrow a set. The interval for the scale, beside the coefficients, does."
            )
        return found
