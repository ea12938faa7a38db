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
from medmatch_dist.stats.normal import NORMAL_95
from medmatch_dist.stats.p_values import p_value_phrase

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


def fit_warnings(setup: EstimationSetup, fit: FittedModel) -> list[str]:
    """The warnings about the search, the model's assumptions and the bootstrap."""
    warnings: list[str] = []
    if fit.likelihood is not None:
        warnings += _rival_warnings(fit)
        warnings += _assumption_warnings(setup, fit)
        warnings += _correlation_warnings(setup, fit)
        warnings += _search_warnings(setup, fit)
        warnings += _small_regime_warnings(fit)
        warnings += _indicator_warnings(setup, fit)
    return [*warnings, *_bootstrap_warnings(setup, fit)]


def _rival_warnings(fit: FittedModel) -> Iterator[str]:
    if rivals := rival_maxima(fit):
        yield (
            f"{len(rivals)} other maxima are within {_rival_distance(fit):.2g} of the best log "
            "likelihood, and the standard errors ignore them. Compare their excess demand in the "
            "table maxima, and their parameters in rival_maxima."
        )


def _assumption_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[str]:
    assert fit.likelihood is not None
    sample = setup.sample
    if fit.overdispersion > _OVERDISPERSED and setup.settings.standard_errors == "hessian":
        yield (
            f"Clustered variances are about {fit.overdispersion:.1f} times those from the Hessian, "
            "so the errors are not independent and normal. The standard errors and any likelihood-"
            'ratio test overstate the evidence. Set estimate.standard_errors = "cluster".'
        )
    if sample.is_published:  # score tests need the model's true likelihood
        return
    p_value = scale_test(fit.likelihood, fit.best.point, setup.clusters).p_value
    if p_value < _SCALE_TEST_LEVEL:
        yield (
            f"Demand and supply do not look linear in {sample.spec.quantity} with a constant "
            f"variance (a score test has {p_value_phrase(p_value)}). Totals lean on that form, and "
            "can be far outside their intervals. Try spec.quantity on another scale, such as its "
            "log, or add terms."
        )
    if sample.control is not None and not sample.spec.correlated_errors:
        p_value = correlation_test(fit.likelihood, fit.best.point, setup.clusters).p_value
        if p_value < _CORRELATION_TEST_LEVEL:
            yield (
                f"The errors of demand and supply look correlated ({p_value_phrase(p_value)}), as "
                "they would if wages reacted to unobserved shortages. The control function leaves "
                "that out, so totals can be far outside their intervals. Add terms for what moves "
                "wages, or set spec.correlated_errors = true."
            )


def _correlation_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[str]:
    if not setup.sample.spec.correlated_errors:
        return
    position = fit.names.index(ERROR_CORRELATION)
    correlation, error = fit.values[position], fit.standard_errors("hessian")[position]
    if fit.is_at_bound.any():
        yield (
            "The correlation of the errors of demand and supply ran to its bound "
            f"({correlation:.2f}). This often happens by chance when the data say little about it, "
            "so it is weak evidence of so strong a correlation. Standard errors other than the "
            "bootstrap's hold it there, and are too small. Compare the other rows of the table "
            "maxima, and the estimate without spec.correlated_errors."
        )
    elif abs(correlation) + NORMAL_95 * error > 1:
        yield (
            f"The correlation of the errors of demand and supply is {correlation:.2f} with a "
            f"standard error of {error:.2f}, so its 95% interval runs past its bound. The normal "
            'approximation is then poor. Check it with estimate.standard_errors = "bootstrap".'
        )
    if fit.independent is None:
        yield (
            "The model with independent errors has no interior maximum, so there is no test of the "
            "correlation. If you need that test, raise estimate.starts."
        )


def _search_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[str]:
    assert fit.likelihood is not None
    sample, highest = setup.sample, fit.best.log_likelihood
    if fit.likelihood.sample.is_symmetric and not sample.indicators.size:
        shown = "one with the smaller controls" if sample.control else "first that was found"
        yield (
            "With one instrument for each side and no indicator, demand and supply fit exactly as "
            "well with their places traded, which reverses the sign of excess demand. This is the "
            f"{shown}. Add an indicator, or a second term that only one side has."
        )
    if fit.best.starts == 1 and setup.settings.starts > 1:
        yield (
            "Only one start reached the best maximum, so there may be a higher one. Raise "
            "estimate.starts."
        )
    higher = [s for s in fit.searches if not s.is_maximum and s.log_likelihood > highest]
    if degenerate := [s for s in higher if s.outcome != UNFINISHED]:
        yield (
            "The likelihood is higher at a degenerate solution "
            f"({OUTCOMES[degenerate[0].outcome]}), which is no estimate. This is the best interior "
            "maximum. Compare it with the other rows of the table maxima."
        )
    if any(s.outcome == UNFINISHED and s.log_likelihood > highest + 1e-4 for s in higher):
        yield (
            "A search stopped at a higher likelihood without reaching a maximum, so this estimate "
            "may not be the best. Raise estimate.starts, or use fewer terms."
        )


def _small_regime_warnings(fit: FittedModel) -> Iterator[str]:
    assert fit.likelihood is not None
    sizes = fit.best.in_shortage, len(fit.likelihood.sample) - fit.best.in_shortage
    least = least_regime_sizes(fit.likelihood)
    for k, (regime, side) in enumerate([("shortage", "supply"), ("surplus", "demand")]):
        if sizes[k] < 3 * least[k]:
            yield (
                f"Only about {sizes[k]:.0f} markets are in {regime}, where {side} is seen. Its "
                "coefficients may fit noise, and their errors may be too small. Use fewer terms."
            )


def _indicator_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[str]:
    if setup.sample.is_published:
        yield (
            "The published form is not the model's likelihood, and is for comparison only. Report "
            'estimate.likelihood = "exact".'
        )
    if setup.sample.indicators.size and fit.restricted is None:
        yield (
            "Maddala and Nelson's model has no interior maximum, so there is no test of whether "
            "the indicators respond to shortage. If you need that test, raise estimate.starts."
        )
    for name, value in zip(fit.names, fit.values, strict=True):
        if name.startswith("indicator:slope") and value < 0:
            yield (
                f"{name} is negative: the indicator falls with shortage. If it should rise, demand "
                "and supply may have traded places."
            )


def _bootstrap_warnings(setup: EstimationSetup, fit: FittedModel) -> Iterator[str]:
    if fit.bootstrap is None:
        return
    total = setup.settings.replicates
    if failed := total - len(fit.bootstrap.replicates):
        yield (
            f"{failed} of {total} bootstrap replicates gave no estimate and are left out, so "
            "the errors may be too small. The table bootstrap has the reasons."
        )
    if setup.settings.resample == "respondents":
        yield (
            "Resampling respondents measures the survey's error alone, and not the markets' "
            "own. Compare the other columns of standard_errors."
        )


def table_warnings(tables: dict[str, pd.DataFrame]) -> list[str]:
    """The warnings about weak instruments, and about elasticities with the wrong sign."""
    warnings = []
    if "first_stage_tests" in tables:
        for row in tables["first_stage_tests"].query("f_statistic < 10").itertuples():
            warnings.append(
                f"The instruments of {row.outcome} in {row.equation} are weak (F is "
                f"{row.f_statistic:.1f}), so its coefficient and error mislead. Find stronger ones."
            )
    for row in tables["elasticities"].itertuples():
        has_wrong_sign = row.estimate > 0 if row.name == "demand" else row.estimate < 0
        if has_wrong_sign and abs(row.estimate) > 2 * row.std_error:
            warnings.append(
                f"The wage moves {row.name} the wrong way: its elasticity has the wrong sign, and "
                "is over two standard errors from zero. Check the terms of spec.demand and "
                "spec.supply, and whether the wage needs a first stage."
            )
    return warnings


def forecast_warnings(
    label: str, held_out: pd.DataFrame, fitted: pd.DataFrame, parameters: int
) -> Iterator[str]:
    """Whether a model forecasts the held-out markets far worse than it fits the others.

    Each table is one row of forecast errors. Fitting the `parameters` lowers the errors in sample
    and raises them out of it, which the ratio allows for.
    """
    new, old = held_out["markets"].item(), fitted["markets"].item()
    free = max(old - parameters, 1)
    expected = fitted["expectation_mspe"].item() * (old + parameters) / free
    limit = max(_WORSE_FORECAST, fdtri(new, free, 1 - _FORECAST_LEVEL))
    if held_out["expectation_mspe"].item() > limit * expected:
        yield (
            f"The forecasts of {label} miss the held-out markets by more than twice as much as its "
            "fit to the others would suggest, which chance does not explain. Likely causes: "
            "demand or supply differs there, as with a year's effect that the other markets cannot "
            "estimate; a term that the formulas lack; a quantity in another unit. Do not carry the "
            "estimates over to such markets."
        )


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
