"""One estimation, from the search to the result."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.direction import assumed_direction
from medmatch_dist.match.data.variation import Variation
from medmatch_dist.match.inference import diagnostics
from medmatch_dist.match.inference.replicates import conditional_variances
from medmatch_dist.match.inference.sensitivity import sensitivity_table
from medmatch_dist.match.inference.separation import find_separation
from medmatch_dist.match.inference.standard_errors import expected_draws, infer
from medmatch_dist.match.inference.tables import Estimates, moment_table
from medmatch_dist.match.search.criterion import Criterion
from medmatch_dist.match.search.parameters import ParameterSpace
from medmatch_dist.match.search.recipes import Search
from medmatch_dist.match.search.starts import data_start, mirrored
from medmatch_dist.match.simulation.simulator import Simulator
from medmatch_dist.match.spec import Estimate
from medmatch_dist.result import Result
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.stats.weighting import LEAST_VARIANCE, efficient_whitener


@dataclass(frozen=True, eq=False)
class Estimation:
    """What an estimation needs, all of it checked."""

    design: Design
    variation: Variation
    space: ParameterSpace
    settings: Estimate
    salary_unit: float
    weight_replicates: int

    def run(self, simulator: Simulator, listener: Listener) -> Result:
        design, space, settings = self.design, self.space, self.settings
        start = data_start(design, self.variation, space)
        criterion = Criterion(simulator, start, settings.budget, listener)
        closing = criterion.cost(1, settings.draws)
        if settings.standard_errors:
            closing += criterion.cost(1, expected_draws(space, settings))
        search = Search(criterion, space, [start, mirrored(design, space, start)], settings)
        weighing = criterion.cost(1 + (design.first_stage is not None), self.weight_replicates)
        search.run(closing + settings.two_step * (weighing + search.refine_cost()))
        first_step, floored = criterion.best.values, 0
        if settings.two_step:
            criterion.begin("efficient weights", 1, weighing, closing + search.refine_cost())
            floored = self.reweight(simulator, first_step)
            search.refine(closing)
        searched = simulator.matches

        stage = "standard errors" if settings.standard_errors else "final evaluation"
        criterion.begin(stage, settings.draws, closing, 0)
        estimates, simulated = self.conclude(criterion)
        objective = criterion.log[-1].objective
        tables, ratio_warnings = self.estimate_tables(estimates, simulator.moments.names)
        if settings.two_step:
            tables["first_step"] = pd.DataFrame({"name": space.names, "estimate": first_step})
        tables["moments"] = moment_table(simulator.moments, simulated, estimates.inference)
        tables["search"] = pd.DataFrame(map(asdict, criterion.log))
        notes = []
        if floored:
            notes.append(
                f"At the first step the model holds {floored} combinations of moments almost "
                f"still. The weights take their variance as {LEAST_VARIANCE:g} of the mean."
            )
        return Result(
            model="match",
            objective=objective,
            warnings=[
                *diagnostics.search_warnings(search.outcome, start, estimates, design.signs),
                *diagnostics.inference_warnings(estimates, objective, design.signs),
                *diagnostics.scale_warnings(estimates),
                *ratio_warnings,
            ],
            notes=notes,
            tables=tables,
            work={"simulated_matches": simulator.matches, "search_matches": searched},
            diagnostics={
                "search": search.outcome,
                "assumed_direction": assumed_direction(design),
                **_figures(estimates, start),
            },
            job={},
        )

    def reweight(self, simulator: Simulator, first_step: Floats) -> int:
        """Give the simulator efficient weights. Returns how many variances had to be raised."""
        variance = conditional_variances(
            simulator,
            self.design.first_stage,
            first_step,
            self.weight_replicates,
            self.settings.draws,
            "efficient weights",
        ).conditional
        whitener, floored = efficient_whitener(simulator.moments.whitener, variance)
        simulator.moments = replace(simulator.moments, whitener=whitener)
        return floored

    def conclude(self, criterion: Criterion) -> tuple[Estimates, Floats]:
        """The criterion's best point with its uncertainty, and the moments simulated there."""
        simulator, values, settings = criterion.simulator, criterion.best.values, self.settings
        simulated = simulator.means(values[None], settings.draws)[0]
        residuals = simulator.moments.whitener @ (simulated - simulator.moments.observed)
        criterion.log[-1].objective = float(residuals @ residuals)
        inference = None
        if settings.standard_errors:
            stage, more = self.design.first_stage, criterion.expect_more
            separation = find_separation(simulator, self.design, self.space, values)
            inference = infer(
                simulator, stage, self.space, values, separation, residuals, settings, more
            )
        return Estimates(self.space, values, inference), simulated

    def estimate_tables(
        self, estimates: Estimates, moments: list[str]
    ) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """The parameters and what follows from them, with warnings about the ratios."""
        names = self.space.names
        covariance = pd.DataFrame(estimates.covariance(), pd.Index(names, name="name"), names)
        tables = {"parameters": estimates.parameters(), "covariance": covariance.reset_index()}
        gradients: dict[str, Floats] = {"parameters": np.eye(len(names))}
        denominators, warnings = self._denominators(estimates)
        for label, (below, unit) in denominators.items():
            tables[label] = estimates.ratios(below, unit)
            gradients[label] = estimates.ratio_gradients(below, unit or 1.0)[2]
        if estimates.inference is not None:
            parts = [
                sensitivity_table(estimates, moments, label, tables[label], rows)
                for label, rows in gradients.items()
            ]
            tables["sensitivity"] = pd.concat(parts, ignore_index=True)
            tables["overidentification"] = pd.DataFrame(
                [estimates.inference.overidentification], columns=["statistic", "df", "p_value"]
            )
        weak = diagnostics.normality_warnings(estimates, (k for k, _ in denominators.values()))
        return tables, [*warnings, *weak]

    def _denominators(
        self, estimates: Estimates
    ) -> tuple[dict[str, tuple[int, float | None]], list[str]]:
        """For each table of ratios, the parameter below and, if they are dollars, the unit."""
        chosen, salary = (
            None if term is None else self.design.layout.cuts[1] + term
            for term in (self.design.relative_to, self.design.salary)
        )
        below = estimates.denominator(chosen)
        if below is None or self.space.scales.sum() < 2:
            return {}, []
        denominators: dict[str, tuple[int, float | None]] = {"ratios": (below, None)}
        warnings = []
        if chosen not in (None, below):
            warnings.append(
                f"spec.relative_to is zero, so ratios are to {self.space.names[below]}."
            )
        if salary is not None:
            warnings += diagnostics.salary_warnings(estimates, salary, self.design.salary_varies)
            if estimates.values[salary] > 0:
                denominators["willingness_to_pay"] = salary, self.salary_unit
        return denominators, warnings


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
            "sampling": {
                "pivot": inference.chart.pivot,
                "factor": inference.sandwich.factor().tolist(),
                "separated": inference.separation.record(space.names),
            },
        }
    return figures
