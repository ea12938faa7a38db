"""The objective as all of utility is scaled, with and without refitting everything else."""

from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.analyses.context import MatchContext
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.estimators.simulated_moments.search.recipes import descent_options
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.differences import Geometry
from medmatch_dist.optimize.gauss_newton import gauss_newton
from medmatch_dist.optimize.problem import Box
from medmatch_dist.settings import Positive
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation

_ITERATIONS, _JACOBIAN_DRAWS = 5, 40


class ScaleProfile(AtParameters):
    """Shows how well the data determine the scale of utility.

    It multiplies the observed part of utility by each of `factors`. In the table `scale_profile`,
    the column `scaled` is the objective when nothing else changes. The column `profiled` is the
    objective after everything is fitted again by Gauss-Newton, holding only the standard deviation
    of that part. After a second step, the factors at which `profiled` is within 3.84 of its minimum
    are roughly a 95% confidence set.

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
        if model.design.layout.has_priority:
            raise InputError(
                "scale_profile does not apply with spec.priority, where the idiosyncratic tastes "
                "set the scale of utility and the standard errors measure it. Remove the analysis."
            )
        space = model.estimator.space
        if (space.fixed & space.in_utility_units & (space.lower != 0)).any():
            raise InputError("A fixed utility parameter pins the scale, so it has no profile.")
        return Simulation(self._compute)

    def _compute(self, context: MatchContext) -> Findings:
        space = replace(context.model.estimator.space.unrestricted(), scale_limit=np.inf)
        if not space.utility_weights(context.point).any():
            warning = (
                "Every utility coefficient is zero, so none can be scaled. Give other values in "
                "analysis.parameters."
            )
            return Findings(warnings=[warning])
        rough = min(self.draws, _JACOBIAN_DRAWS)
        each = 3 * (2 * len(space.names) * rough + 5 * self.draws)
        simulator = context.simulator(len(self.factors) * each)
        rows = []
        for factor in sorted(set(self.factors)):
            scaled = np.where(space.in_utility_units, factor, 1.0) * context.point
            plain = np.sum(simulator.residuals(scaled[None], self.draws) ** 2)
            rows.append((factor, plain, min(plain, self._refit(simulator, space, scaled, rough))))
        table = pd.DataFrame(rows, columns=["factor", "scaled", "profiled"])
        figure = {"kind": "lines", "table": "", "x": "factor", "y": ["scaled", "profiled"]}
        caption = "Where the profile is flat, the data do not tell the scale."
        return Findings({"": table}, [figure | {"log_x": True, "caption": caption}])

    def _refit(
        self, simulator: Simulator, space: ParameterSpace, start: Floats, rough: int
    ) -> float:
        """The least objective at which the observed part of utility has the spread of `start`."""
        coordinates = Coordinates(space, start, int(space.utility_weights(start).argmax()))
        box, metric, reach = coordinates.geometry
        if len(metric) == 1:
            return np.inf

        def residuals(draws: int, points: Floats) -> Floats:
            whole = np.column_stack([points, np.full(len(points), coordinates.origin[-1])])
            values = coordinates.parameters(whole)
            back = [[space.observed_spread(start) / space.observed_spread(v)] for v in values]
            return simulator.residuals(
                np.where(space.in_utility_units, values * back, values), draws
            )

        minimum, _ = gauss_newton(
            partial(residuals, self.draws),
            partial(residuals, rough),
            coordinates.origin[:-1],
            Geometry(Box(box.lower[:-1], box.upper[:-1]), metric[:-1, :-1], reach),
            descent_options(_ITERATIONS, len(simulator.moments.names), self.draws, rough),
        )
        return minimum.value
