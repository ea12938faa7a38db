"""One estimation, from the search to the result."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match import diagnostics
from medmatch_dist.match.criterion import Criterion
from medmatch_dist.match.design import Design
from medmatch_dist.match.inference import expected_draws, infer
from medmatch_dist.match.parameters import ParameterSpace
from medmatch_dist.match.search import Search
from medmatch_dist.match.simulator import Simulator
from medmatch_dist.match.spec import Estimate
from medmatch_dist.match.starts import data_start, mirrored
from medmatch_dist.match.tables import Estimates, market_table, moment_table
from medmatch_dist.match.variation import Variation
from medmatch_dist.result import Result
from medmatch_dist.runtime.progress import Listener


@dataclass(frozen=True, eq=False)
class Estimation:
    """What an estimation needs, all of it checked."""

    design: Design
    variation: Variation
    space: ParameterSpace
    settings: Estimate
    salary_unit: float

    def run(self, simulator: Simulator, listener: Listener) -> Result:
        design, space, settings = self.design, self.space, self.settings
        start = data_start(design, self.variation, space)
        criterion = Criterion(simulator, start, settings.budget, listener)
        closing = criterion.cost(1, settings.draws)
        if settings.standard_errors:
            closing += criterion.cost(1, expected_draws(space, settings))
        search = Search(criterion, space, [start, mirrored(design, space, start)], settings)
        search.run(later=closing)
        searched = simulator.matches

        values = criterion.best.values
        stage = "standard errors" if settings.standard_errors else "final evaluation"
        criterion.begin(stage, settings.draws, closing, 0)
        simulated = simulator.means(values[None], settings.draws)[0]
        residuals = simulator.moments.whitener @ (simulated - simulator.moments.observed)
        objective = criterion.log[-1].objective = float(residuals @ residuals)
        inference = None
        if settings.standard_errors:
            inference = infer(simulator, space, values, residuals, settings, criterion.expect_more)

        estimates = Estimates(space, values, inference)
        tables, ratio_warnings = self._estimate_tables(estimates)
        dropped = simulator.moments.dropped
        tables["moments"] = moment_table(simulator.moments, simulated, inference)
        tables["dropped_moments"] = pd.DataFrame(
            {"name": list(dropped), "reason": list(dropped.values())}, dtype=str
        )
        tables["markets"] = market_table(design)
        tables["search"] = pd.DataFrame(map(asdict, criterion.log))
        return Result(
            model="match",
            objective=objective,
            warnings=[
                *diagnostics.search_warnings(search.outcome, start, estimates, design.positive),
                *diagnostics.inference_warnings(estimates, objective, design.positive),
                *diagnostics.scale_warnings(estimates),
                *ratio_warnings,
            ],
            notes=[],
            tables=tables,
            work={"simulated_matches": simulator.matches, "search_matches": searched},
            diagnostics={"search": search.outcome, **_figures(estimates, start)},
            job={},
        )

    def _estimate_tables(self, estimates: Estimates) -> tuple[dict[str, pd.DataFrame], list[str]]:
        names = self.space.names
        covariance = pd.DataFrame(estimates.covariance(), pd.Index(names, name="name"), names)
        tables = {"parameters": estimates.parameters(), "covariance": covariance.reset_index()}
        chosen, salary = (
            None if term is None else self.design.layout.cuts[1] + term
            for term in (self.design.relative_to, self.design.salary)
        )
        denominator = estimates.denominator(chosen)
        if denominator is None or self.space.scales.sum() < 2:
            return tables, list(diagnostics.normality_warnings(estimates, []))

        tables["ratios"] = estimates.ratios(denominator)
        warnings, denominators = [], [denominator]
        if chosen not in (None, denominator):
            warnings.append(f"spec.relative_to is zero, so ratios are to {names[denominator]}.")
        if salary is not None:
            warnings += diagnostics.salary_warnings(estimates, salary, self.design.salary_varies)
            if estimates.values[salary] > 0:
                tables["willingness_to_pay"] = estimates.ratios(salary, self.salary_unit)
                denominators.append(salary)
        return tables, [*warnings, *diagnostics.normality_warnings(estimates, denominators)]


def _figures(estimates: Estimates, start: Floats) -> dict[str, Any]:
    space, inference = estimates.space, estimates.inference
    figures: dict[str, Any] = {
        "start": dict(zip(space.names, start.tolist(), strict=True)),
        "utility_scale": space.utility_scale(estimates.values),
    }
    if inference is not None:
        interval = inference.scale_interval
        figures |= {
            # JSON has no infinity.
            "scale_interval": interval and [end if np.isfinite(end) else None for end in interval],
            "jacobian_draws": inference.jacobian_draws,
            "shortened_steps": inference.shortened_steps,
            "jacobian_noise_share": inference.sandwich.noise_share,
            "remaining_gain": inference.remaining_gain,
        }
    return figures
