"""One estimation with an observed order of choice, from the search to the result."""

from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.order import assumed_order, passed_over, reversed_order
from medmatch_dist.match.inference.diagnostics import salary_warnings
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.inference.tables import FittedParameters
from medmatch_dist.match.priority import diagnostics
from medmatch_dist.match.priority.choices import Choices
from medmatch_dist.match.priority.likelihood import Encoding, Likelihood
from medmatch_dist.match.priority.search import Fit, fit
from medmatch_dist.match.priority.tables import Estimates
from medmatch_dist.match.priority.uncertainty import covariance_factor
from medmatch_dist.match.search.parameters import ParameterSpace
from medmatch_dist.match.spec import Estimate, Spec
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.workflow.forecast import Forecast

_SEARCH_EVALUATIONS = 16  # that one search usually takes
_ROUGH_TOLERANCE = 0.01  # of the log likelihood in the opposite order


class PriorityEstimator:
    """Maximum likelihood, for one checked specification on one sample."""

    def __init__(
        self, design: Design, space: ParameterSpace, spec: Spec, settings: Estimate
    ) -> None:
        self._design, self._encoding = design, Encoding.of(space)
        self._spec, self._settings = spec, settings
        self._evaluations = 0

    def forecast(self) -> Forecast:
        terms, located = len(self._encoding.unit), len(self._design.layout.located_terms)
        has_effects = self._encoding.space.upper[-1] > 0
        searching, differencing = 2 * _SEARCH_EVALUATIONS, terms * self._settings.standard_errors
        seconds, memory = 0.0, 0.0
        for market in self._design.markets:
            pairs, programs = market.residents * market.programs, market.programs
            matrices = has_effects * 6e-11 * programs * (pairs + programs**2)
            seconds += (searching + differencing) * (pairs * 2e-8 * (2 + located) + matrices)
            seconds += searching * pairs * terms * 4e-9
            memory = max(memory, 20 * pairs + 40 * has_effects * programs**2)
        return Forecast(seconds, 0, memory)

    def estimate(self, pool: Pool, listener: Listener) -> Result:
        """Search, compute standard errors, try the opposite order, and make the tables."""
        design, encoding, column = self._design, self._encoding, str(self._spec.priority)
        expected = 2 * _SEARCH_EVALUATIONS + len(encoding.used)

        def likelihood(stage: str, is_reversed: bool = False) -> Likelihood:
            def on_work(count: int) -> None:
                self._evaluations += count
                done = self._evaluations
                listener(Progress(stage, done, max(expected - done, 1), unit="evaluations"))

            on_work(0)
            return Likelihood(design.markets, encoding, pool, on_work, is_reversed)

        found, factor, backwards = fit(likelihood("maximum likelihood")), None, None
        if self._settings.standard_errors:
            factor = covariance_factor(likelihood("standard errors"), found, design.first_stage)
        if not any(passed_over(reversed_order(market)).any() for market in design.markets):
            opposite = fit(likelihood("checking the opposite order", True), _ROUGH_TOLERANCE)
            backwards = opposite.final.at.value

        values, value = encoding.values(found.final.at.point), found.final.at.value
        is_flat = self._settings.standard_errors and factor is None
        estimates = Estimates(encoding, values, self._in_parameters(found), factor, is_flat)
        tables, ratio_warnings = self._tables(found, estimates)
        return Result(
            model="match",
            objective=np.nan,
            log_likelihood=value,
            warnings=[
                *diagnostics.order_warnings(column, value, backwards),
                *diagnostics.fit_warnings(found, estimates),
                *diagnostics.effects_warnings(design, found),
                *diagnostics.persistence_warnings(design, found),
                *ratio_warnings,
            ],
            notes=[assumed_order(column), *diagnostics.seat_notes(design)],
            tables=tables,
            work={"likelihood_evaluations": self._evaluations},
            diagnostics={
                "assumed_direction": assumed_order(column),
                "reversed_log_likelihood": backwards,
                **self._diagnostics(found, estimates),
            },
            job={},
        )

    def _in_parameters(self, found: Fit) -> Separation:
        """Convert the separated directions from a point's coordinates."""
        used, unit = self._encoding.used, np.append(self._encoding.unit, 1.0)
        leads = list(found.separation.leads)
        directions: Floats = np.zeros((len(leads), len(used)))
        directions[:, used] = found.separation.directions / unit * unit[leads, None]
        return Separation(directions, tuple(np.flatnonzero(used)[leads].tolist()))

    def _tables(
        self, found: Fit, estimates: Estimates
    ) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """The result's tables, with warnings about the ratios."""
        design, space, values = self._design, self._encoding.space, estimates.values
        names = space.names
        covariance = pd.DataFrame(estimates.covariance(), pd.Index(names, name="name"), names)
        tables = {"parameters": estimates.parameters(), "covariance": covariance.reset_index()}
        chosen, salary, warnings, denominators = design.relative_to, design.salary, [], []
        is_usable = chosen is not None and values[chosen] != 0
        denominator = chosen if is_usable else estimates.default_denominator()
        if denominator is not None:
            tables["ratios"] = estimates.ratios(denominator)
            denominators.append(denominator)
            if chosen not in (None, denominator):
                warnings.append(
                    f"spec.relative_to is zero, so ratios are to {names[denominator]}. "
                    "Name a term whose coefficient is not zero."
                )
        if salary is not None:
            fitted = FittedParameters(space, values, None)
            warnings += salary_warnings(fitted, salary, design.salary_varies)
            if values[salary] > 0:
                tables["willingness_to_pay"] = estimates.ratios(salary, self._spec.salary_unit)
                denominators.append(salary)
        stages = {"plain logit": found.logit, "program effects": found.final}
        rows = [(stage, end.iterations, end.at.value) for stage, end in stages.items()]
        tables["search"] = pd.DataFrame(
            rows[: 1 + found.has_effects], columns=["stage", "iterations", "log_likelihood"]
        )
        return tables, [*warnings, *diagnostics.ratio_warnings(estimates, denominators)]

    def _diagnostics(self, found: Fit, estimates: Estimates) -> dict[str, Any]:
        space = self._encoding.space
        groups = (group for market in self._design.markets for group in Choices(market).groups)
        converged = found.logit.converged and found.final.converged
        record: dict[str, Any] = {
            "search": "converged" if converged else "not converged",
            "choices": sum(int(((~group.closed).sum(axis=1) > 1).sum()) for group in groups),
            "logit_log_likelihood": found.logit.at.value,
            "separated": estimates.separation.record(space.names),
        }
        if estimates.factor is not None:
            record["sampling"] = {
                "factor": estimates.factor.tolist(),
                "separated": record["separated"],
            }
        return record
