"""One estimation by simulated moments, from the search to the result."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.direction import assumed_direction
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.checks import diagnostics
from medmatch_dist.match.estimators.simulated_moments.checks.omitted_tastes import (
    TasteTest,
    data_sets_for_test,
    simulator_for_test,
    taste_test,
    taste_test_draws,
)
from medmatch_dist.match.estimators.simulated_moments.checks.plateau import plateau_warnings
from medmatch_dist.match.estimators.simulated_moments.checks.taste_findings import (
    findings_with_tastes,
    findings_without_tastes,
)
from medmatch_dist.match.estimators.simulated_moments.final import (
    final_draws,
    final_evaluation,
    is_refined,
)
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import Search
from medmatch_dist.match.estimators.simulated_moments.search.starts import data_start, mirrored
from medmatch_dist.match.estimators.simulated_moments.second_step import second_step, weigh
from medmatch_dist.match.estimators.simulated_moments.shared_quality import (
    search_with_shares,
    shares_draws,
    with_intervals,
)
from medmatch_dist.match.estimators.simulated_moments.variance.distribution import (
    SandwichDistribution,
)
from medmatch_dist.match.estimators.simulated_moments.variance.sensitivity import sensitivity_table
from medmatch_dist.match.estimators.simulated_moments.variance.standard_errors import (
    Inference,
)
from medmatch_dist.match.estimators.simulated_moments.variance.weights import WeightDraws
from medmatch_dist.match.inference.ratios import ratio_tables
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.result import Result
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.stats.weighting import LEAST_VARIANCE
from medmatch_dist.warning import CodedWarning


def estimate(estimator: Estimator, simulator: Simulator, listener: Listener) -> Result:
    """Search, take any second step, compute standard errors, and make the tables."""
    design, space, settings = estimator.design, estimator.space, estimator.sections.estimate
    start = data_start(design, estimator.variation, space)
    criterion = Criterion(simulator, start, settings.budget, listener)
    search = Search(criterion, space, settings)

    # Forecasts of the work that follows the search, for the display of time left.
    final_cost = criterion.cost(1, final_draws(space, settings))
    test_cost = 0
    if "idiosyncratic_sd" not in design.layout.blocks:
        own_data_sets = 0 if settings.standard_errors else settings.replicates
        test_cost = criterion.cost(1, taste_test_draws(len(start)) + own_data_sets)
    for_weights = WeightDraws.of(estimator.sections.moments.weight_replicates, simulator.moments)
    second_cost = sum(stage.cost for stage in search.second_step())
    second_cost += criterion.cost(1 + (design.first_stage is not None), sum(for_weights))
    shares_cost = criterion.cost(1, shares_draws(design))
    after_shares = final_cost + test_cost
    later = after_shares + shares_cost

    starts = [start, mirrored(design, space, start)]
    found = search.minimize(search.recipe(), starts, later + settings.two_step * second_cost)
    first_step = found.values
    if settings.two_step:
        found = second_step(estimator, criterion, search, first_step, for_weights, later)
    found, shares = search_with_shares(design, criterion, search, found, after_shares)
    weights: dict[str, Any] = {}
    if settings.two_step:
        weights = weigh(
            estimator, criterion, "efficient", found.values, for_weights.final, after_shares
        )

    stage = "standard errors" if settings.standard_errors else "final evaluation"
    criterion.begin(stage, settings.draws, final_cost, test_cost)
    fitted, simulated, outcome, data_sets = final_evaluation(estimator, criterion, found)
    objective = criterion.log[-1].objective
    tables, ratio_warnings = estimate_tables(estimator, fitted)
    if settings.two_step:
        tables["first_step"] = pd.DataFrame({"name": space.names, "estimate": first_step})
    tables["moments"] = _moment_table(simulator.moments, simulated, fitted.inference)
    tables["search"] = pd.DataFrame(map(asdict, criterion.log))
    unbounded_warnings = list(plateau_warnings(simulator, design, fitted, simulated))
    work = {"simulated_matches": simulator.matches, "search_matches": criterion.spent}
    if "idiosyncratic_sd" in design.layout.blocks:
        tastes = findings_with_tastes(design, fitted)
    else:
        test, work["test_matches"] = _test_for_tastes(
            estimator, simulator, fitted, data_sets, test_cost, listener
        )
        tastes = findings_without_tastes(design, test)
    tables |= tastes.tables
    notes = list(tastes.notes)
    if floored := weights.get("floored"):
        notes.append(
            f"Near the estimate the model holds {floored} combinations of moments almost "
            f"still. The weights take their variance as {LEAST_VARIANCE:g} of the mean."
        )
    result = Result(
        model="match",
        objective=objective,
        warnings=[
            *tastes.warnings,
            *diagnostics.search_warnings(outcome, start, fitted, design.signs),
            *unbounded_warnings,
            *diagnostics.inference_warnings(
                fitted, objective, design.signs, is_refined(settings, outcome)
            ),
            *diagnostics.scale_warnings(fitted),
            *ratio_warnings,
        ],
        notes=notes,
        tables=tables,
        work=work,
        diagnostics={
            "search": outcome,
            **({"weights": weights} if weights else {}),
            "assumed_direction": assumed_direction(design),
            **_diagnostics(fitted, start),
            **tastes.diagnostics,
        },
        job={},
    )
    return with_intervals(result, estimator, simulator, shares)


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
    data_sets: Floats | None,
    cost: int,
    listener: Listener,
) -> tuple[TasteTest, int]:
    """The test for idiosyncratic tastes, and the number of matches that it simulated."""
    wider = simulator_for_test(simulator, estimator.design)

    def report() -> None:
        done, left = simulator.matches + wider.matches, max(cost - wider.matches, 0)
        listener(Progress("test for idiosyncratic tastes", done, left))

    wider.on_work = report
    if data_sets is None:
        data_sets = data_sets_for_test(estimator, wider, fitted.values)
    return taste_test(estimator, wider, fitted, data_sets), wider.matches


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
            "jacobian_draws": inference.pairs,
            "shortened_steps": inference.shortened_steps,
            "jacobian_noise_share": inference.sandwich.noise_share,
            "remaining_gain": inference.remaining_gain,
            **fitted.saved().diagnostics(space.names),
        }
    return found
