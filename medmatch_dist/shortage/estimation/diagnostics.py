"""The warnings and notes that tell a reader why an estimate might be doubted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import fdtri

from medmatch_dist.shortage.estimation.estimator import FittedModel
from medmatch_dist.shortage.estimation.score_tests import correlation_test, scale_test
from medmatch_dist.shortage.estimation.search import (
    OUTCOMES,
    UNFINISHED,
    LocalSearchResult,
    least_regime_sizes,
)
from medmatch_dist.shortage.likelihood.parameters import ERROR_CORRELATION
from medmatch_dist.shortage.model import EstimationSetup
from medmatch_dist.shortage.warning_kinds import estimate as kinds
from medmatch_dist.shortage.warning_kinds.results import POOR_FORECAST
from medmatch_dist.stats.normal import NORMAL_95
from medmatch_dist.stats.p_values import p_value_phrase
from medmatch_dist.warning import CodedWarning

_RIVAL_DISTANCE = 3.0  # the data hardly choose between maxima whose log likelihoods are this close
_SCALE_TEST_LEVEL = 1e-4  # strict, as the outer-product test rejects too often in small samples
_CORRELATION_TEST_LEVEL = 0.01  # looser, as this test has little power in a few hundred markets
_OVERDISPERSED = 1.5  # the ratio of clustered variances to the Hessian's that earns a warning
_WORSE_FORECAST = 4.0  # likewise of mean squared errors, out of sample to in it
_FORECAST_LEVEL = 1e-4  # strict, as the F test takes those errors to be normal


def rival_maxima(fit: FittedModel) -> list[LocalSearchResult]:
    """The other maxima that fit almost as well as the estimate."""
    highest, distance = fit.best.log_likelihood, _rival_distance(fit)
    others = fit.searches[1:]
    return [each for each in others if each.is_maximum and highest - each.log_likelihood < distance]


def _rival_distance(fit: FittedModel) -> float:
    """Markets that are not independent exaggerate every difference in the log likelihood."""
    return _RIVAL_DISTANCE * max(fit.overdispersion, 1.0)


def fit_warnings(setup: EstimationSetup, fit: FittedModel) -> list[CodedWarning]:
    """The warnings about the search, the model's assumptions and the bootstrap."""
    warnings: list[CodedWarning] = []
    if fit.likelihood is not None:
        if rivals := rival_maxima(fit):
            warnings.append(kinds.RIVAL_MAXIMA(number=len(rivals), distance=_rival_distance(fit)))
        warnings += _assumption_warnings(setup, fit)
        warnings += _correlation_warnings(setup, fit)
        warnings += _search_warnings(setup, fit)
        warnings += _small_regime_warnings(fit)
        warnings += _indicator_warnings(setup, fit)
    return [*warnings, *_bootstrap_warnings(setup, fit)]


def _assumption_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[CodedWarning]:
    assert fit.likelihood is not None
    sample = setup.sample
    if fit.overdispersion > _OVERDISPERSED and setup.settings.standard_errors == "hessian":
        yield kinds.DEPENDENT_ERRORS(ratio=fit.overdispersion)
    if sample.is_published:  # score tests need the model's true likelihood
        return
    p_value = scale_test(fit.likelihood, fit.best.point, setup.clusters).p_value
    if p_value < _SCALE_TEST_LEVEL:
        yield kinds.WRONG_SCALE(quantity=sample.spec.quantity, p_value=p_value_phrase(p_value))
    if sample.control is not None and not sample.spec.correlated_errors:
        p_value = correlation_test(fit.likelihood, fit.best.point, setup.clusters).p_value
        if p_value < _CORRELATION_TEST_LEVEL:
            yield kinds.CORRELATED_ERRORS(p_value=p_value_phrase(p_value))


def _correlation_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[CodedWarning]:
    if not setup.sample.spec.correlated_errors:
        return
    position = fit.names.index(ERROR_CORRELATION)
    correlation, error = fit.values[position], fit.standard_errors("hessian")[position]
    if fit.is_at_bound.any():
        yield kinds.CORRELATION_AT_BOUND(correlation=correlation)
    elif abs(correlation) + NORMAL_95 * error > 1:
        yield kinds.CORRELATION_NEAR_BOUND(correlation=correlation, error=error)
    if fit.independent is None:
        yield kinds.TEST_MISSING(test="correlation")


def _search_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[CodedWarning]:
    assert fit.likelihood is not None
    sample, highest = setup.sample, fit.best.log_likelihood
    if fit.likelihood.sample.is_symmetric and not sample.indicators.size:
        yield kinds.SIDES_INTERCHANGEABLE(has_control=sample.control is not None)
    if fit.best.starts == 1 and setup.settings.starts > 1:
        yield kinds.ONE_START()
    higher = [s for s in fit.searches if not s.is_maximum and s.log_likelihood > highest]
    if degenerate := [s for s in higher if s.outcome != UNFINISHED]:
        yield kinds.DEGENERATE_HIGHER(outcome=OUTCOMES[degenerate[0].outcome])
    if any(s.outcome == UNFINISHED and s.log_likelihood > highest + 1e-4 for s in higher):
        yield kinds.UNFINISHED_HIGHER()


def _small_regime_warnings(fit: FittedModel) -> Iterator[CodedWarning]:
    assert fit.likelihood is not None
    sizes = fit.best.in_shortage, len(fit.likelihood.sample) - fit.best.in_shortage
    least = least_regime_sizes(fit.likelihood)
    for k, regime in enumerate(["shortage", "surplus"]):
        if sizes[k] < 3 * least[k]:
            yield kinds.SMALL_REGIME(number=sizes[k], regime=regime)


def _indicator_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[CodedWarning]:
    if setup.sample.is_published:
        yield kinds.PUBLISHED_LIKELIHOOD()
    if setup.sample.indicators.size and fit.restricted is None:
        yield kinds.TEST_MISSING(test="indicators")
    for name, value in zip(fit.names, fit.values, strict=True):
        if name.startswith("indicator:slope") and value < 0:
            yield kinds.INDICATOR_FALLS(parameter=name)


def _bootstrap_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[CodedWarning]:
    if fit.bootstrap is None:
        return
    total = setup.settings.replicates
    if failed := total - len(fit.bootstrap.replicates):
        yield kinds.REPLICATES_FAILED(failed=failed, total=total)
    if setup.settings.resample == "respondents":
        yield kinds.RESPONDENTS_RESAMPLED()


def table_warnings(tables: dict[str, pd.DataFrame]) -> list[CodedWarning]:
    """The warnings about weak instruments, and about elasticities with the wrong sign."""
    warnings = []
    if "first_stage_tests" in tables:
        for row in tables["first_stage_tests"].query("f_statistic < 10").itertuples():
            warnings.append(
                kinds.WEAK_INSTRUMENTS(
                    term=row.outcome, side=row.equation, statistic=row.f_statistic
                )
            )
    for row in tables["elasticities"].itertuples():
        has_wrong_sign = row.estimate > 0 if row.name == "demand" else row.estimate < 0
        if has_wrong_sign and abs(row.estimate) > 2 * row.std_error:
            warnings.append(kinds.ELASTICITY_SIGN(side=row.name))
    return warnings


def forecast_warnings(
    label: str, held_out: pd.DataFrame, fitted: pd.DataFrame, parameters: int
) -> Iterator[CodedWarning]:
    """Whether a model forecasts the held-out markets far worse than it fits the others.

    Each table is one row of forecast errors. Fitting the `parameters` lowers the errors in sample
    and raises them out of it, which the ratio allows for.
    """
    new, old = held_out["markets"].item(), fitted["markets"].item()
    free = max(old - parameters, 1)
    expected = fitted["expectation_mspe"].item() * (old + parameters) / free
    limit = max(_WORSE_FORECAST, fdtri(new, free, 1 - _FORECAST_LEVEL))
    if held_out["expectation_mspe"].item() > limit * expected:
        yield POOR_FORECAST(model=label)


def bootstrap_notes(fit: FittedModel) -> list[str]:
    """Notes on how much other replicates would change the standard errors, and on the p-values."""
    if fit.bootstrap is None or len(fit.bootstrap.replicates) < 2:
        return []
    replicates = fit.bootstrap.replicates
    count = len(replicates)
    # The relative error of a standard deviation by the delta method, at the median kurtosis.
    deviations = (replicates - replicates.mean(axis=0))[:, : len(fit.names)]
    kurtosis = np.median(np.mean(deviations**4, axis=0) / np.mean(deviations**2, axis=0) ** 2)
    share = np.sqrt((kurtosis - (count - 3) / (count - 1)) / (4 * count))
    return [
        "Each p-value of a parameter, an elasticity or a total is twice the share of the "
        f"replicates on the less common side of zero. It cannot be below {2 / (count + 1):.2g}.",
        f"Standard errors come from {count} bootstrap replicates, so a typical one has a "
        f"simulation error of about {share:.0%}. More estimate.replicates would lessen that.",
    ]
