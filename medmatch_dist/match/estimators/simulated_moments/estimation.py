"""One estimation by simulated moments, from the search to the result."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.direction import assumed_direction
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.checks import diagnostics
from medmatch_dist.match.estimators.simulated_moments.checks.omitted_tastes import (
    TasteTest,
    simulator_for_test,
    taste_test,
    taste_test_draws,
)
from medmatch_dist.match.estimators.simulated_moments.checks.plateau import plateau_warnings
from medmatch_dist.match.estimators.simulated_moments.checks.taste_findings import (
    findings_with_tastes,
    findings_without_tastes,
)
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import (
    Search,
    SearchResult,
    is_refined,
)
from medmatch_dist.match.estimators.simulated_moments.search.starts import data_start, mirrored
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import jacobian_draws
from medmatch_dist.match.estimators.simulated_moments.slopes.refinement import (
    measure_slopes,
    refine,
)
from medmatch_dist.match.estimators.simulated_moments.variance.distribution import (
    SandwichDistribution,
)
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import (
    conditional_variances,
)
from medmatch_dist.match.estimators.simulated_moments.variance.sensitivity import sensitivity_table
from medmatch_dist.match.estimators.simulated_moments.variance.standard_errors import (
    Inference,
    expected_draws,
    infer,
)
from medmatch_dist.match.inference.ratios import ratio_tables
from medmatch_dist.match.moments.choices import has_choice_moments
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.result import Result
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.stats.weighting import LEAST_VARIANCE, efficient_whitener
from medmatch_dist.warning import CodedWarning


def estimate(estimator: Estimator, simulator: Simulator, listener: Listener) -> Result:
    """Search, take any second step, compute standard errors, and make the tables."""
    design, space, settings = estimator.design, estimator.space, estimator.sections.estimate
    start = data_start(design, estimator.variation, space)
    criterion = Criterion(simulator, start, settings.budget, listener)
    search = Search(criterion, space, settings)

    # Forecasts of the work that follows the search, for the display of time left.
    final_cost = criterion.cost(4 if is_refined(settings) else 1, settings.draws)
    if settings.standard_errors:
        final_cost += criterion.cost(1, expected_draws(space, settings))
    elif is_refined(settings):
        final_cost += criterion.cost(1, jacobian_draws(int((~space.fixed).sum())))
    test_cost = 0
    if "idiosyncratic_sd" not in design.layout.blocks:
        test_cost = criterion.cost(1, taste_test_draws(len(start), settings.replicates))
    weights_cost = criterion.cost(
        1 + (design.first_stage is not None), estimator.sections.moments.weight_replicates
    )
    # Beyond the paper's model a match costs about twice as much, so the search economises.
    is_rough = settings.two_step and has_choice_moments(design.layout)
    second_step = search.second_step()
    second_cost = sum(stage.cost for stage in second_step)
    later = final_cost + test_cost + (weights_cost + second_cost if settings.two_step else 0)

    stages = search.rough_first_step() if is_rough else search.recipe()
    found = search.minimize(stages, [start, mirrored(design, space, start)], later)
    first_step, floored = found.values, 0
    if settings.two_step:
        criterion.begin("efficient weights", 1, weights_cost, final_cost + second_cost)
        floored = reweight(estimator, simulator, first_step)
        found = search.minimize(second_step, [first_step], final_cost)
    searched = simulator.matches

    stage = "standard errors" if settings.standard_errors else "final evaluation"
    criterion.begin(stage, settings.draws, final_cost, test_cost)
    fitted, simulated = final_evaluation(estimator, criterion, found)
    objective = criterion.log[-1].objective
    tables, ratio_warnings = estimate_tables(estimator, fitted)
    if settings.two_step:
        tables["first_step"] = pd.DataFrame({"name": space.names, "estimate": first_step})
    tables["moments"] = _moment_table(simulator.moments, simulated, fitted.inference)
    tables["search"] = pd.DataFrame(map(asdict, criterion.log))
    unbounded_warnings = list(plateau_warnings(simulator, design, fitted, simulated))
    work = {"simulated_matches": simulator.matches, "search_matches": searched}
    if "idiosyncratic_sd" in design.layout.blocks:
        tastes = findings_with_tastes(design, fitted)
    else:
        test, work["test_matches"] = _test_for_tastes(
            estimator, simulator, fitted, test_cost, listener
        )
        tastes = findings_without_tastes(design, test)
    tables |= tastes.tables
    notes = list(tastes.notes)
    if floored:
        notes.append(
            f"At the first step the model holds {floored} combinations of moments almost "
            f"still. The weights take their variance as {LEAST_VARIANCE:g} of the mean."
        )
    return Result(
        model="match",
        objective=objective,
        warnings=[
            *tastes.warnings,
            *diagnostics.search_warnings(found.outcome, start, fitted, design.signs),
            *unbounded_warnings,
            *diagnostics.inference_warnings(fitted, objective, design.signs),
            *diagnostics.scale_warnings(fitted),
            *ratio_warnings,
        ],
        notes=notes,
        tables=tables,
        work=work,
        diagnostics={
            "search": found.outcome,
            "assumed_direction": assumed_direction(design),
            **_diagnostics(fitted, start),
            **tastes.diagnostics,
        },
        job={},
    )


def reweight(estimator: Estimator, simulator: Simulator, first_step: Floats) -> int:
    """Give the simulator efficient weights. Returns how many variances had to be raised."""
    variance = conditional_variances(
        simulator,
        estimator.design.first_stage,
        first_step,
        estimator.sections.moments.weight_replicates,
        estimator.sections.estimate.draws,
        "efficient weights",
    ).conditional
    whitener, floored = efficient_whitener(simulator.moments.whitener, variance)
    simulator.moments = replace(simulator.moments, whitener=whitener)
    return floored


def final_evaluation(
    estimator: Estimator, criterion: Criterion, found: SearchResult
) -> tuple[SandwichDistribution, Floats]:
    """The refined estimate with its uncertainty, and the moments simulated there."""
    simulator, settings, values = criterion.simulator, estimator.sections.estimate, found.values
    slopes_at = partial(measure_slopes, estimator, simulator, expect_more=criterion.expect_more)
    slopes = None
    if is_refined(settings) and found.outcome not in ("budget", "not finite"):
        values, slopes = refine(simulator, estimator.space, slopes_at(values), settings.draws)
    simulated = simulator.means(values[None], settings.draws)[0]
    residuals = simulator.moments.whitener @ (simulated - simulator.moments.observed)
    criterion.log[-1].objective = float(residuals @ residuals)
    inference = None
    if settings.standard_errors:
        inference = infer(estimator, simulator, slopes or slopes_at(values), residuals)
    return SandwichDistribution.of(estimator.space, values, inference), simulated


def estimate_tables(
    estimator: Estimator, fitted: SandwichDistribution
) -> tuple[dict[str, pd.DataFrame], list[CodedWarning]]:
    """The parameters and what follows from them, with warnings about the ratios and spreads."""
    unit = estimator.sections.spec.salary_unit
    ratios, warnings = ratio_tables(estimator.design, unit, fitted)
    tables = fitted.tables() | ratios
    if fitted.inference is not None:
        tables["sensitivity"] = sensitivity_table(fitted, estimator.moments.names, tables, unit)
        tables["overidentification"] = pd.DataFrame(
            [fitted.inference.overidentification], columns=["statistic", "df", "p_value"]
        )
    return tables, [*warnings, *diagnostics.spread_warnings(fitted)]


def _test_for_tastes(
    estimator: Estimator,
    simulator: Simulator,
    fitted: SandwichDistribution,
    cost: int,
    listener: Listener,
) -> tuple[TasteTest, int]:
    """The test for idiosyncratic tastes, and the number of matches that it simulated."""
    wider = simulator_for_test(simulator, estimator.design)

    def report() -> None:
        done, left = simulator.matches + wider.matches, max(cost - wider.matches, 0)
        listener(Progress("test for idiosyncratic tastes", done, left))

    wider.on_work = report
    return taste_test(estimator, wider, fitted), wider.matches


def _moment_table(
    moments: MomentSet, simulated: Floats, inference: Inference | None
) -> pd.DataFrame:
    """`gap` is observed less simulated, in standard deviations of that difference."""
    spread = np.full(len(simulated), np.nan)
    if inference is not None:
        spread = np.where(inference.moment_sd > 0, inference.moment_sd, np.nan)
    gap = (moments.observed - simulated) / spread
    return pd.DataFrame(
        {"name": moments.names, "observed": moments.observed, "simulated": simulated, "gap": gap}
    )


def _diagnostics(fitted: SandwichDistribution, start: Floats) -> dict[str, Any]:
    space, inference = fitted.space, fitted.inference
    found: dict[str, Any] = {
        "start": dict(zip(space.names, start.tolist(), strict=True)),
        "utility_scale": space.utility_scale(fitted.values),
    }
    if inference is not None:
        interval = inference.scale_interval
        found |= {
            # JSON has no infinity.
            "scale_interval": interval and [end if np.isfinite(end) else None for end in interval],
            "jacobian_draws": inference.jacobian_draws,
            "shortened_steps": inference.shortened_steps,
            "jacobian_noise_share": inference.sandwich.noise_share,
            "remaining_gain": inference.remaining_gain,
            **fitted.saved().diagnostics(space.names),
        }
    return found
