"""The objective along each parameter, with the others held still (appendix B.3)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.errors import listing
from medmatch_dist.match.analyses import warning_kinds as kinds
from medmatch_dist.match.analyses.context import MatchContext
from medmatch_dist.match.checked_model import Model
from medmatch_dist.settings import Positive
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation

_CLEAR_FALL = 4.0  # as much as moving two standard errors


class Slices(AtParameters):
    """Evaluates the objective as each free parameter moves alone, to check for a minimum.

    It uses the run's final weights and the first `draws` of the search's own draws. Set `draws` to
    `estimate.draws` to see exactly the function that was minimised. With `spec.priority`, the
    objective is minus twice the log likelihood, and `draws` is not used.

    The table `slices` has the `objective` at each `value` of each parameter, and its `rise` from
    the estimate. A fall of more than 4 raises a warning.
    """

    title = "Slices of the objective"
    captions: ClassVar = {"": Caption("The objective as one parameter moves.", True)}

    kind: Literal["slices"] = "slices"
    steps: int = Field(
        default=4,
        ge=1,
        le=1_000_000,
        description="The number of points on each side of the estimate.",
    )
    width: Positive = Field(
        default=0.2,
        description=(
            "The furthest move on each side. It is measured by the change that it makes to one "
            "standard deviation of the term, in standard deviations of utility or of unobserved "
            "human capital."
        ),
    )

    def plan(self, model: Model) -> Simulation:
        return Simulation(self._compute)

    def _compute(self, context: MatchContext) -> Findings:
        space, point = context.model.estimator.space, context.point
        reach = (
            self.width
            * np.where(space.in_utility_units, space.utility_scale(point), 1.0)
            / space.unit
        )
        moves = np.linspace(-1, 1, 2 * self.steps + 1)
        lowest, highest = np.minimum(space.lower, point), np.maximum(space.upper, point)
        cuts = [
            (k, value)
            for k in np.flatnonzero(~space.fixed)
            for value in np.unique(np.clip(point[k] + reach[k] * moves, lowest[k], highest[k]))
        ]
        points = np.tile(point, (len(cuts) + 1, 1))
        for row, (k, value) in enumerate(cuts):
            points[row, k] = value
        *objectives, centre = context.model.estimator.objectives(context, points)
        table = pd.DataFrame(
            {
                "name": [space.names[k] for k, _ in cuts],
                "value": [value for _, value in cuts],
                "objective": objectives,
                "rise": np.array(objectives) - centre,
            }
        )
        figure = {"kind": "panels", "table": "", "x": "value", "y": "rise", "group": "name"}
        found = Findings({"": table}, [figure | {"caption": "The rise in the objective."}])
        lower = table["name"][table["rise"] < -_CLEAR_FALL].unique()
        if len(lower) and context.is_estimate:
            found.warnings.append(kinds.SLICE_FALLS(fall=_CLEAR_FALL, parameters=listing(lower)))
        return found
