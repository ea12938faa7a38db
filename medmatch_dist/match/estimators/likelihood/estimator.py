"""One estimation with an observed order of choice, from the search to the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.order import assumed_order, passed_over, reversed_order
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.likelihood.checks import diagnostics
from medmatch_dist.match.estimators.likelihood.checks.verdict import (
    ROUGH_TOLERANCE,
    Verdicts,
    judge,
)
from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding, Likelihood
from medmatch_dist.match.estimators.likelihood.search import Fit, fit
from medmatch_dist.match.estimators.likelihood.tables import Estimates
from medmatch_dist.match.estimators.likelihood.uncertainty import covariance_factor
from medmatch_dist.match.estimators.simulated_moments.checks.diagnostics import salary_warnings
from medmatch_dist.match.estimators.simulated_moments.tables import FittedParameters
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.spec import Estimate, Spec
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.workflow.forecast import Forecast

_SEARCH_EVALUATIONS = 16  # that one search usually takes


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
        """Search, compute standard errors, judge the order and the seats, and make the tables."""
        design, encoding, column = self._design, self._encoding, str(self._spec.priority)
        found, factor = fit(self._likelihood(pool, listener, "maximum likelihood", encoding)), None
        if self._settings.standard_errors:
            likelihood = self._likelihood(pool, listener, "standard errors", encoding)
            factor = covariance_factor(likelihood, found, design.first_stage)
        verdicts, backwards = self._judged(pool, listener, encoding, found)
        if verdicts.fault and found.final.at.point[-1] >= found.upper[-1]:
            # The fault may lie with a spread of the effects that the job holds down.
            free = _with_free_spread(encoding.space)
            likelihood = self._likelihood(pool, listener, "checking the order", free)
            verdicts, _ = self._judged(pool, listener, free, fit(likelihood, ROUGH_TOLERANCE))

        values, value = encoding.values(found.final.at.point), found.final.at.value
        is_flat = self._settings.standard_errors and factor is None
        estimates = Estimates(encoding, values, self._in_parameters(found), factor, is_flat)
        tables, ratio_warnings = self._tables(found, estimates)
        return Result(
            model="match",
            objective=np.nan,
            log_likelihood=value,
            warnings=[
                *diagnostics.order_warnings(design, column, verdicts),
                *diagnostics.fit_warnings(design, found, estimates),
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
                "seats_passed_over": diagnostics.closed_programs(design, verdicts),
                **self._diagnostics(found, estimates),
            },
            job={},
        )

    def _counter(self, listener: Listener, stage: str) -> Callable[[int], None]:
        """Announce a stage, and return a function that counts its evaluations."""
        expected = 2 * _SEARCH_EVALUATIONS + len(self._encoding.used)

        def on_work(count: int) -> None:
            self._evaluations += count
            done = self._evaluations
            listener(Progress(stage, done, max(expected - done, 1), unit="evaluations"))

        on_work(0)
        return on_work

    def _likelihood(
        self, pool: Pool, listener: Listener, stage: str, encoding: Encoding
    ) -> Likelihood:
        return Likelihood(self._design.markets, encoding, pool, self._counter(listener, stage))

    def _judged(
        self, pool: Pool, listener: Listener, encoding: Encoding, found: Fit
    ) -> tuple[Verdicts, float | None]:
        """Return the verdicts, and the opposite order's log likelihood if it is a possible one."""
        markets = self._design.markets
        given = judge(markets, encoding, found, self._counter(listener, "checking the order"))
        turned = [reversed_order(market) for market in markets]
        if any(passed_over(market).any() for market in turned):
            return Verdicts(given, None), None
        on_work = self._counter(listener, "checking the opposite order")
        rival = fit(Likelihood(markets, encoding, pool, on_work, is_reversed=True), ROUGH_TOLERANCE)
        backwards = rival.final.at.value
        is_rival = backwards > given.value or given.fails or given.has_closed_seats
        opposite = judge(turned, encoding, rival, on_work) if is_rival else None
        return Verdicts(given, opposite), backwards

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


def _with_free_spread(space: ParameterSpace) -> Encoding:
    """Return the encoding without the job's bounds on the spread of the effects."""
    lower, upper = np.append(space.lower[:-1], 0.0), np.append(space.upper[:-1], np.inf)
    start = np.append(space.start[:-1], np.nan)
    return Encoding.of(replace(space, lower=lower, upper=upper, start=start))
