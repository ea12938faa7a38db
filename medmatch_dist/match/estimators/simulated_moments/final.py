"""What follows the search: its last steps, and the standard errors at their end."""

from functools import partial
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.checks.omitted_tastes import (
    data_sets_for_test,
    simulator_for_test,
)
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import SearchResult
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import Rounds, jacobian_draws
from medmatch_dist.match.estimators.simulated_moments.slopes.refinement import (
    refine,
    refinement_draws,
)
from medmatch_dist.match.estimators.simulated_moments.slopes.separation import find_separation
from medmatch_dist.match.estimators.simulated_moments.variance.distribution import (
    SandwichDistribution,
)
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.estimators.simulated_moments.variance.standard_errors import (
    expected_draws,
    infer,
)
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.spec import Estimate


class Final(NamedTuple):
    """The estimate with its uncertainty, the moments there, and how the search ended.

    Attributes:
        data_sets: From `_data_sets`, or None if there are no standard errors.
    """

    fitted: SandwichDistribution
    simulated: Floats
    outcome: str
    data_sets: Floats | None


def final_draws(space: ParameterSpace, settings: Estimate) -> int:
    """A forecast of the cost of `final_evaluation`, in draws of every market."""
    has_last_steps = is_refined(settings, "converged")
    draws = refinement_draws(settings.draws) if has_last_steps else settings.draws
    if has_last_steps or settings.standard_errors:
        draws += jacobian_draws(int((~space.fixed).sum()))
    return draws + settings.standard_errors * expected_draws(space, settings)


def final_evaluation(estimator: Estimator, criterion: Criterion, found: SearchResult) -> Final:
    """Take the last steps, and compute the standard errors."""
    simulator, settings, space = criterion.simulator, estimator.sections.estimate, estimator.space
    rounds = Rounds(simulator, partial(find_separation, simulator, estimator.design, space))
    values, outcome = found
    if is_refined(settings, outcome):
        values, simulated, converged, is_noisy = refine(
            simulator, space, rounds, values, settings.draws
        )
        outcome = "converged" if converged else "still improving"
        # With standard errors, their own warnings say which parameters the noise concerns.
        if is_noisy and not settings.standard_errors:
            outcome = "noisy slopes"
    else:
        simulated = simulator.means(values[None], settings.draws)[0]
    residuals = simulator.moments.whitener @ (simulated - simulator.moments.observed)
    criterion.log[-1].objective = float(residuals @ residuals)
    inference = data_sets = None
    if settings.standard_errors:
        misfit = max(1.0, float(np.mean(residuals**2)))
        jacobian = rounds.for_standard_errors(space, values, misfit)
        data_sets = _data_sets(estimator, simulator, values)
        own = data_sets[: settings.replicates, : len(residuals)]
        inference = infer(estimator, simulator, jacobian, residuals, own)
    return Final(SandwichDistribution.of(space, values, inference), simulated, outcome, data_sets)


def is_refined(settings: Estimate, outcome: str) -> bool:
    """Whether `slopes/refinement.py` takes the last steps, after a search that ended so."""
    is_papers = settings.preset == "paper" and not settings.two_step
    return not is_papers and outcome not in ("budget", "not finite")


def _data_sets(estimator: Estimator, simulator: Simulator, values: Floats) -> Floats:
    """The replicates' moments, followed by any that the test for idiosyncratic tastes needs."""
    design, count = estimator.design, estimator.sections.estimate.replicates
    if "idiosyncratic_sd" in design.layout.blocks:
        return redrawn_moments(simulator, design.first_stage, values, count, "redrawn")
    wider = simulator.counting(simulator_for_test(simulator, design))
    return data_sets_for_test(estimator, wider, values)
