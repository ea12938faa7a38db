"""One estimate: local searches from many starts on the workers, and then its covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats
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
    AT_BOUND,
    OUTCOMES,
    LocalSearchResult,
    distinct_results,
    local_search,
    starting_point,
)
from medmatch_dist.shortage.estimation.uncertainty import Uncertainty
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import (
    ERROR_CORRELATION,
    Parameters,
    parameter_names,
    weight_names,
)
from medmatch_dist.shortage.model import EstimationSetup
from medmatch_dist.workflow.parameters import given_values

TaskRunner = Callable[[str, Sequence[Task]], list[Floats]]
"""Takes the name of a stage and its tasks, runs them on the workers, and returns their results."""

Start = int | Floats
"""Either the number of a `starting_point`, which the worker then computes, or a point."""


class NoInteriorMaximum(InputError):
    """Every local search failed, or stopped at a degenerate solution."""


class RestrictedModel(NamedTuple):
    """The null of a likelihood-ratio test. It holds at zero the names that start with `tested`."""

    log_likelihood: float
    restrictions: int
    tested: str


class _Form(NamedTuple):
    """What a search leaves out of the job's own model."""

    without_indicators: bool = False
    independent_errors: bool = False


@dataclass(frozen=True, eq=False)
class FittedModel:
    """An estimate, with all that its tables and warnings are made from.

    Attributes:
        names, values: The parameters.
        first_stage: The coefficients of the likelihood's first stage, if it has one.
        covariances: By method, the covariance of `values` followed by `first_stage`.
        likelihood: None for the equilibrium methods, which have no `searches` either.
        searches: The distinct results of the local searches. The first is the estimate.
        restricted: The model in which the indicators' slopes are zero. Its likelihood is Maddala
            and Nelson's times the indicators' own density. It is None without indicators, or if
            that model has no maximum.
        independent: Likewise, the model in which the errors of demand and supply are independent.
        overdispersion: The mean ratio of clustered variances to those from the Hessian.
    """

    names: list[str]
    values: Floats
    first_stage: Floats = field(default_factory=lambda: np.zeros(0))
    covariances: dict[str, Floats] = field(default_factory=dict)
    likelihood: Likelihood | None = None
    searches: list[LocalSearchResult] = field(default_factory=list)
    restricted: RestrictedModel | None = None
    independent: RestrictedModel | None = None
    overdispersion: float = 1.0
    bootstrap: BootstrapResult | None = None

    @property
    def best(self) -> LocalSearchResult:
        """The highest maximum that is not degenerate."""
        return self.searches[0]

    @property
    def is_at_bound(self) -> Flags:
        """Flag the parameter, if any, that is held at its bound. Only the correlation has one."""
        has_one = bool(self.searches) and self.best.outcome == AT_BOUND
        return np.array([has_one and name == ERROR_CORRELATION for name in self.names])

    def covariance(self, method: str) -> Floats:
        """The covariance of `values` alone."""
        return self.covariances[method][: len(self.names), : len(self.names)]

    def standard_errors(self, method: str) -> Floats:
        return np.where(self.is_at_bound, np.nan, np.sqrt(np.abs(np.diag(self.covariance(method)))))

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
            covariances=covariances_by_method(
                found.effect, found.variance, found.scores, found.information, setup.clusters
            ),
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
    """The highest maximum that is not degenerate, without standard errors.

    The arguments are those of `fit_model`. The models that this one nests are estimated first. Each
    is the null of a test, and its maxima are good starts.
    """
    sample, settings = setup.sample, setup.settings
    likelihood = Likelihood(second_stage(sample))
    layout, numbered = likelihood.layout, list(range(settings.starts))

    def search(stage: str, starts: Sequence[Start], form: _Form) -> list[LocalSearchResult]:
        tasks = [Task(_search_on_worker, setup_name, k, (form, at)) for k, at in enumerate(starts)]
        return distinct_results([LocalSearchResult.from_vector(v) for v in run_tasks(stage, tasks)])

    def maxima(stage: str, starts: Sequence[Start], form: _Form) -> list[LocalSearchResult]:
        return [each for each in search(stage, starts or [0], form) if each.is_maximum]

    nested_starts: list[Start] = []
    restricted = independent = None
    if sample.indicators.size:
        found = maxima("Maddala-Nelson starts", numbered, _Form(without_indicators=True))
        loadings, log_density = likelihood.independent_indicators()
        slopes = np.zeros(len(likelihood.log_diagonal))
        nested_starts += [np.concatenate([each.point, slopes, loadings]) for each in found[:3]]
        if found:
            restricted = RestrictedModel(
                found[0].log_likelihood + log_density, len(slopes), "indicator:slope"
            )
    if sample.spec.correlated_errors:
        others = [np.delete(start, layout.fisher_z) for start in nested_starts]
        found = maxima("independent starts", [*numbered, *others], _Form(independent_errors=True))
        nested_starts += [np.insert(each.point, layout.fisher_z.start, 0) for each in found[:3]]
        if found:
            independent = RestrictedModel(found[0].log_likelihood, 1, ERROR_CORRELATION)
    starts = [*numbered, *nested_starts] if settings.starts else []
    if settings.start:
        starts.append(_given_start(setup, likelihood))
    searches = search("starts", starts, _Form())
    if not searches[0].is_maximum:
        counts = listing((f"{OUTCOMES[each.outcome]} in {each.starts}" for each in searches), 10)
        raise NoInteriorMaximum(
            f"None of {len(starts)} starts reached an interior maximum ({counts}). A degenerate "
            "solution is no estimate. Use fewer terms, add an indicator, or raise estimate.starts."
        )
    return FittedModel(
        parameter_names(sample),
        likelihood.parameters(searches[0].point).vector,
        first_stage=first_stage_coefficients(sample) if sample.spec.first_stage else np.zeros(0),
        likelihood=likelihood,
        searches=searches,
        restricted=restricted,
        independent=independent,
    )


def _given_start(setup: EstimationSetup, likelihood: Likelihood) -> Floats:
    """The point of ``estimate.start``. Parameters that it omits take their least-squares values.

    If it omits some of the indicators' weights, the last of those is 1 less all the others.
    """
    default = likelihood.parameters(starting_point(likelihood, setup.seed, 0)).vector
    names = parameter_names(setup.sample)
    given = given_values(names, setup.settings.start, "estimate.start")
    values = np.where(np.isnan(given), default, given)
    is_weight = np.isin(names, weight_names(setup.sample))
    if len(omitted := np.flatnonzero(is_weight & np.isnan(given))):
        values[omitted[-1]] += 1 - values[is_weight].sum()
    return likelihood.point(Parameters.checked(values, setup.sample, "estimate.start"))


def _search_on_worker(setup: EstimationSetup, cache: Cache, form: _Form, start: Start) -> Floats:
    sample = second_stage(setup.sample)
    sample = sample.without_indicators() if form.without_indicators else sample
    likelihood = Likelihood(sample.with_independent_errors() if form.independent_errors else sample)
    if isinstance(start, int):
        point = starting_point(likelihood, setup.seed, start)
        return local_search(likelihood, point, stay_near=start == 0).vector
    return local_search(likelihood, start, stay_near=True).vector
