"""One estimation with an observed order of choice, from the search to the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.order import assumed_order, passed_over, reversed_order
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.likelihood.checks import diagnostics
from medmatch_dist.match.estimators.likelihood.checks.verdict import (
    ROUGH_TOLERANCE,
    Verdicts,
    judge,
)
from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.distribution import CurvatureDistribution
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding, Evaluation, Likelihood
from medmatch_dist.match.estimators.likelihood.search import Fit, fit
from medmatch_dist.match.estimators.likelihood.shared_quality import Scores
from medmatch_dist.match.estimators.likelihood.uncertainty import covariance_factor
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.inference.ratios import ratio_tables
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.inference.shared_quality import with_shares
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.stats.shared_variance import SharedVariance

SEARCH_EVALUATIONS = 16  # that one search usually takes


class Estimation:
    """It counts the evaluations of the likelihood, over all the searches that it makes."""

    def __init__(self, estimator: Estimator, pool: Pool, listener: Listener) -> None:
        self._design, self._encoding = estimator.design, Encoding.of(estimator.space)
        self._spec, self._settings = estimator.sections.spec, estimator.sections.estimate
        self._pool, self._listener, self._seed = pool, listener, estimator.seed
        self._evaluations = 0

    def result(self) -> Result:
        """Search, compute standard errors, judge the order and the seats, and make the tables."""
        design, encoding, column = self._design, self._encoding, str(self._spec.priority)
        found, factor = fit(self._likelihood("maximum likelihood", encoding)), None
        shares, with_sharing = self._shares(found.final.at)
        if self._settings.standard_errors:
            likelihood = self._likelihood("standard errors", encoding)
            factor = covariance_factor(likelihood, found, design.first_stage, with_sharing)
        verdicts, backwards = self._judged(encoding, found)
        if verdicts.fault and found.final.at.point[-1] >= found.upper[-1]:
            # The fault may lie with a spread of the effects that the job holds down.
            free = _with_free_spread(encoding.space)
            likelihood = self._likelihood("checking the order", free)
            verdicts, _ = self._judged(free, fit(likelihood, ROUGH_TOLERANCE))

        values, value = encoding.values(found.final.at.point), found.final.at.value
        separation, has_errors = self._in_parameters(found), self._settings.standard_errors
        estimates = CurvatureDistribution(
            encoding.space, values, separation, has_errors, encoding, factor
        )
        ratios, ratio_warnings = ratio_tables(design, self._spec.salary_unit, estimates)
        result = Result(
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
            tables=estimates.tables() | ratios | {"search": _search_table(found)},
            work={"likelihood_evaluations": self._evaluations},
            diagnostics={
                "assumed_direction": assumed_order(column),
                "reversed_log_likelihood": backwards,
                "seats_passed_over": diagnostics.closed_programs(design, verdicts),
                **self._diagnostics(found, estimates),
            },
            job={},
        )
        return result if shares is None else with_shares(result, design, shares)

    def _shares(self, at: Evaluation) -> tuple[SharedVariance | None, Callable[[Floats], Floats]]:
        """Return the effects' shares, and what makes a covariance's factor allow for them."""
        if not (self._design.quality_columns.names and at.point[-1]):
            return None, np.asarray
        self._counter("shared quality")(1)
        natural = self._encoding.natural(at.point)
        scores = Scores(self._design, self._pool, self._seed, at.effects, *natural)
        found = scores.estimate()
        if not found.shares.any():
            return found, np.asarray
        units = self._encoding.slopes(at.point)
        return found, partial(scores.sandwich, units=units, shares=found.variances)

    def _counter(self, stage: str) -> Callable[[int], None]:
        """Announce a stage, and return a function that counts its evaluations."""
        expected = 2 * SEARCH_EVALUATIONS + len(self._encoding.used)

        def on_work(count: int) -> None:
            self._evaluations += count
            done = self._evaluations
            self._listener(Progress(stage, done, max(expected - done, 1), unit="evaluations"))

        on_work(0)
        return on_work

    def _likelihood(self, stage: str, encoding: Encoding) -> Likelihood:
        return Likelihood(self._design.markets, encoding, self._pool, self._counter(stage))

    def _judged(self, encoding: Encoding, found: Fit) -> tuple[Verdicts, float | None]:
        """Return the verdicts, and the opposite order's log likelihood if it is a possible one."""
        markets = self._design.markets
        given = judge(markets, encoding, found, self._counter("checking the order"))
        turned = [reversed_order(market) for market in markets]
        if any(passed_over(market).any() for market in turned):
            return Verdicts(given, None), None
        on_work = self._counter("checking the opposite order")
        likelihood = Likelihood(markets, encoding, self._pool, on_work, is_reversed=True)
        rival = fit(likelihood, ROUGH_TOLERANCE)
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

    def _diagnostics(self, found: Fit, estimates: CurvatureDistribution) -> dict[str, Any]:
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
            saved = SavedDistribution(estimates.factor, estimates.separation)
            record |= saved.diagnostics(space.names)
        return record


def _search_table(found: Fit) -> pd.DataFrame:
    stages = {"plain logit": found.logit, "program effects": found.final}
    rows = [(stage, end.iterations, end.at.value) for stage, end in stages.items()]
    return pd.DataFrame(
        rows[: 1 + found.has_effects], columns=["stage", "iterations", "log_likelihood"]
    )


def _with_free_spread(space: ParameterSpace) -> Encoding:
    """Return the encoding without the job's bounds on the spread of the effects."""
    lower, upper = np.append(space.lower[:-1], 0.0), np.append(space.upper[:-1], np.inf)
    start = np.append(space.start[:-1], np.nan)
    return Encoding.of(replace(space, lower=lower, upper=upper, start=start))
