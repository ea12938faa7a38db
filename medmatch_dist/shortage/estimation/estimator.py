"""One study's estimate: many starts on the workers, and then its covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.shortage.data.wages import first_stage_coefficients, least_squares, second_stage
from medmatch_dist.shortage.estimation import bootstrap
from medmatch_dist.shortage.estimation.covariance import (
    dispersion,
    likelihood_covariances,
    linear_covariances,
)
from medmatch_dist.shortage.estimation.outcomes import Uncertainty
from medmatch_dist.shortage.estimation.search import OUTCOMES, End, climb, distinct, start
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters, parameter_names
from medmatch_dist.shortage.model import Study
from medmatch_dist.workflow.parameters import given_values

Collector = Callable[[str, Sequence[Task]], list[Floats]]
"""Runs the tasks of a named stage."""


class NoInteriorMaximum(InputError):
    """Every climb ended in a degenerate solution."""


class Test(NamedTuple):
    """Against Maddala and Nelson's model with the indicators' own density."""

    restricted: float
    df: int


@dataclass(eq=False)
class Fit:
    """One estimator's estimate.

    Attributes:
        covariances: One for each method, of `values` followed by `first_stage`.
        replicates: The bootstrap's, in that same order.
        failures: A count of the bootstrap's replicates by outcome.
        first_stage: Its coefficients, if the likelihood has one.
        dispersion: How many times the Hessian's variances the clustered ones are, on average.
    """

    names: list[str]
    values: Floats
    covariances: dict[str, Floats] = field(default_factory=dict)
    likelihood: Likelihood | None = None
    maxima: list[tuple[End, int]] = field(default_factory=list)
    test: Test | None = None
    replicates: Floats | None = None
    failures: pd.DataFrame | None = None
    first_stage: Floats = field(default_factory=lambda: np.zeros(0))
    dispersion: float = 1.0

    def covariance(self, method: str) -> Floats:
        """Of `values` alone."""
        return self.covariances[method][: len(self.names), : len(self.names)]

    def uncertainty(self, method: str) -> Uncertainty:
        values = np.append(self.values, self.first_stage)
        return Uncertainty(values, self.covariances.get(method), self.replicates)


def _likelihood(study: Study, is_restricted: bool) -> Likelihood:
    sample = second_stage(study.sample)
    return Likelihood(sample.without_indicators() if is_restricted else sample)


def _climb(study: Study, cache: Cache, is_restricted: bool, origin: int | Floats) -> Floats:
    likelihood = _likelihood(study, is_restricted)
    if isinstance(origin, int):
        return climb(likelihood, start(likelihood, study.seed, origin), gently=origin == 0).vector
    return climb(likelihood, origin, gently=True).vector


def fit_study(name: str, study: Study, collect: Collector, with_errors: bool = True) -> Fit:
    """The workers hold `study` under `name`."""
    settings = study.settings
    names = parameter_names(study.sample, settings.method)
    if settings.method == "likelihood":
        fit = _maximise(name, study, names, collect, with_errors)
        assert fit.likelihood is not None
        if study.sample.spec.first_stage:
            fit.first_stage = first_stage_coefficients(study.sample)
        if with_errors:
            point = fit.maxima[0][0].point
            fit.covariances = likelihood_covariances(study, fit.likelihood, point)
            fit.dispersion = dispersion(study, fit.likelihood, point)
    else:
        found = least_squares(study.sample, settings.method)
        fit = Fit(names, found.coefficients, linear_covariances(study, found))
    if with_errors and settings.standard_errors == "bootstrap":
        values = np.append(fit.values, fit.first_stage)
        rows = np.vstack(collect("bootstrap", bootstrap.tasks(name, settings, values)))
        fit.replicates, fit.failures = bootstrap.sorted_out(rows)
        fit.covariances["bootstrap"] = np.full((len(values), len(values)), np.nan)
        if len(fit.replicates) > 1:
            fit.covariances["bootstrap"] = np.cov(fit.replicates, rowvar=False)
    return fit


def _maximise(
    name: str, study: Study, names: list[str], collect: Collector, with_test: bool
) -> Fit:
    likelihood, settings = _likelihood(study, False), study.settings

    def search(
        stage: str, is_restricted: bool, origins: Sequence[int | Floats]
    ) -> list[tuple[End, int]]:
        tasks = [Task(_climb, name, k, (is_restricted, origin)) for k, origin in enumerate(origins)]
        return distinct([End.of(vector) for vector in collect(stage, tasks)])

    origins: list[int | Floats] = list(range(settings.starts))
    test = None
    if study.sample.indicators.size:
        plain = search("Maddala-Nelson starts", True, origins or [0])
        loadings, density = likelihood.independent_indicators()
        slopes = np.zeros(len(likelihood.log_precisions))
        interior = [end for end, _ in plain if end.is_interior]
        if settings.starts:
            origins += [np.concatenate([end.point, slopes, loadings]) for end in interior[:3]]
        if interior and with_test:
            test = Test(interior[0].value + density, len(slopes))
    if settings.start:
        usual = likelihood.parameters(start(likelihood, study.seed, 0)).vector
        given = given_values(names, settings.start, "estimate.start")
        values = np.where(np.isnan(given), usual, given)
        origins.append(likelihood.point(Parameters.given(values, study.sample, "estimate.start")))
    maxima = search("starts", False, origins)
    if not maxima[0][0].is_interior:
        found = listing((f"{OUTCOMES[end.outcome]} in {count}" for end, count in maxima), 10)
        raise NoInteriorMaximum(
            f"None of {len(origins)} starts reached an interior maximum ({found}). A degenerate "
            "solution is no estimate. Use fewer terms, add an indicator, or raise estimate.starts."
        )
    values = likelihood.parameters(maxima[0][0].point).vector
    return Fit(names, values, {}, likelihood, maxima, test)
