"""One estimate: local searches from many starts on the workers, and then its covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.shortage.data.wages import first_stage_coefficients, second_stage
from medmatch_dist.shortage.estimation.bootstrap import BootstrapResult, replicate_tasks
from medmatch_dist.shortage.estimation.covariance import (
    covariances_by_method,
    likelihood_covariances,
    overdispersion,
)
from medmatch_dist.shortage.estimation.equilibrium import equilibrium_estimate
from medmatch_dist.shortage.estimation.search import (
    OUTCOMES,
    LocalSearchResult,
    distinct_results,
    local_search,
    starting_point,
)
from medmatch_dist.shortage.estimation.uncertainty import Uncertainty
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters, parameter_names
from medmatch_dist.shortage.model import EstimationSetup
from medmatch_dist.workflow.parameters import given_values

TaskRunner = Callable[[str, Sequence[Task]], list[Floats]]
"""Takes the name of a stage and its tasks, runs them on the workers, and returns their results."""

Start = int | Floats
"""Either the number of a `starting_point`, which the worker then computes, or a point."""


class NoInteriorMaximum(InputError):
    """Every local search failed, or stopped at a degenerate solution."""


class RestrictedModel(NamedTuple):
    """The null of the likelihood-ratio test, in which the indicators' slopes are zero.

    Its likelihood is Maddala and Nelson's times the indicators' own density.
    """

    log_likelihood: float
    restrictions: int


@dataclass(frozen=True, eq=False)
class FittedModel:
    """An estimate, with all that its tables and warnings are made from.

    Attributes:
        names, values: The parameters.
        first_stage: The coefficients of the likelihood's first stage, if it has one.
        covariances: By method, the covariance of `values` followed by `first_stage`.
        likelihood: None for the equilibrium methods, which have no `searches` either.
        searches: The distinct results of the local searches. The first is the estimate.
        restricted: None without indicators, or if that model has no interior maximum.
        overdispersion: The mean ratio of clustered variances to those from the Hessian.
    """

    names: list[str]
    values: Floats
    first_stage: Floats = field(default_factory=lambda: np.zeros(0))
    covariances: dict[str, Floats] = field(default_factory=dict)
    likelihood: Likelihood | None = None
    searches: list[LocalSearchResult] = field(default_factory=list)
    restricted: RestrictedModel | None = None
    overdispersion: float = 1.0
    bootstrap: BootstrapResult | None = None

    @property
    def best(self) -> LocalSearchResult:
        """The highest interior maximum."""
        return self.searches[0]

    def covariance(self, method: str) -> Floats:
        """The covariance of `values` alone."""
        return self.covariances[method][: len(self.names), : len(self.names)]

    def standard_errors(self, method: str) -> Floats:
        return np.sqrt(np.abs(np.diag(self.covariance(method))))

    def uncertainty(self, method: str) -> Uncertainty:
        values = np.append(self.values, self.first_stage)
        replicates = None if self.bootstrap is None else self.bootstrap.replicates
        return Uncertainty(values, self.covariances.get(method), replicates)


def fit_model(setup: EstimationSetup, setup_name: str, run_tasks: TaskRunner) -> FittedModel:
    """Estimate, with standard errors. The workers must hold `setup` under `setup_name`."""
    settings = setup.settings
    if settings.method == "likelihood":
        fit = maximise_likelihood(setup, setup_name, run_tasks)
        assert fit.likelihood is not None
        fit = replace(
            fit,
            covariances=likelihood_covariances(setup, fit.likelihood, fit.best.point),
            overdispersion=overdispersion(fit.likelihood, fit.best.point, setup.clusters),
        )
    else:
        found = equilibrium_estimate(setup.sample, settings.method)
        fit = FittedModel(
            parameter_names(setup.sample, settings.method),
            found.coefficients,
            covariances=covariances_by_method(found.covariance, found.influence, setup.clusters),
        )
    if settings.standard_errors != "bootstrap":
        return fit
    tasks = replicate_tasks(setup_name, settings.replicates, np.append(fit.values, fit.first_stage))
    bootstrap = BootstrapResult.from_results(run_tasks("bootstrap", tasks))
    covariances = fit.covariances | {"bootstrap": bootstrap.covariance}
    return replace(fit, covariances=covariances, bootstrap=bootstrap)


def maximise_likelihood(
    setup: EstimationSetup, setup_name: str, run_tasks: TaskRunner
) -> FittedModel:
    """The highest interior maximum, without standard errors. The arguments are `fit_model`'s."""
    sample, settings = setup.sample, setup.settings
    likelihood = Likelihood(second_stage(sample))

    def search(stage: str, starts: Sequence[Start], is_restricted: bool) -> list[LocalSearchResult]:
        tasks = [
            Task(_search_on_worker, setup_name, slot, (is_restricted, start))
            for slot, start in enumerate(starts)
        ]
        return distinct_results([LocalSearchResult.from_vector(v) for v in run_tasks(stage, tasks)])

    starts: list[Start] = list(range(settings.starts))
    restricted = None
    if sample.indicators.size:
        # The model without indicators is the null of the test, and its maxima are good starts.
        searches = search("Maddala-Nelson starts", starts or [0], is_restricted=True)
        maxima = [each for each in searches if each.is_interior]
        loadings, log_density = likelihood.independent_indicators()
        slopes = np.zeros(len(likelihood.log_diagonal))
        if settings.starts:
            starts += [np.concatenate([each.point, slopes, loadings]) for each in maxima[:3]]
        if maxima:
            restricted = RestrictedModel(maxima[0].log_likelihood + log_density, len(slopes))
    if settings.start:
        starts.append(_given_start(setup, likelihood))
    searches = search("starts", starts, is_restricted=False)
    if not searches[0].is_interior:
        found = listing((f"{OUTCOMES[each.outcome]} in {each.starts}" for each in searches), 10)
        raise NoInteriorMaximum(
            f"None of {len(starts)} starts reached an interior maximum ({found}). A degenerate "
            "solution is no estimate. Use fewer terms, add an indicator, or raise estimate.starts."
        )
    return FittedModel(
        parameter_names(sample),
        likelihood.parameters(searches[0].point).vector,
        first_stage=first_stage_coefficients(sample) if sample.spec.first_stage else np.zeros(0),
        likelihood=likelihood,
        searches=searches,
        restricted=restricted,
    )


def _given_start(setup: EstimationSetup, likelihood: Likelihood) -> Floats:
    """The point of ``estimate.start``. Parameters that it omits take their least-squares values."""
    default = likelihood.parameters(starting_point(likelihood, setup.seed, 0)).vector
    given = given_values(parameter_names(setup.sample), setup.settings.start, "estimate.start")
    values = np.where(np.isnan(given), default, given)
    return likelihood.point(Parameters.checked(values, setup.sample, "estimate.start"))


def _search_on_worker(
    setup: EstimationSetup, cache: Cache, is_restricted: bool, start: Start
) -> Floats:
    sample = second_stage(setup.sample)
    likelihood = Likelihood(sample.without_indicators() if is_restricted else sample)
    if isinstance(start, int):
        point = starting_point(likelihood, setup.seed, start)
        return local_search(likelihood, point, stay_near=start == 0).vector
    return local_search(likelihood, start, stay_near=True).vector
