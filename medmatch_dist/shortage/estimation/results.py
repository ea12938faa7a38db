"""A fit as a result, with what should make a reader doubt it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from medmatch_dist.arrays import Floats
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool, Task
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.shortage.data.wages import first_stage_tables
from medmatch_dist.shortage.estimation.estimator import Fit, fit_study
from medmatch_dist.shortage.estimation.outcomes import Excess, elasticity_table, expectations
from medmatch_dist.shortage.estimation.saved import conventions, first_stage_error_tables
from medmatch_dist.shortage.estimation.score_tests import correlation_test, scale_test
from medmatch_dist.shortage.estimation.search import OUTCOMES, UNFINISHED, End, least_markets
from medmatch_dist.shortage.model import Model, Study
from medmatch_dist.workflow.parameters import estimate_tables

HELD = "(the study)"
_CLOSE = 3.0  # of the log likelihood, within which the data hardly choose between maxima
_MISFIT = 1e-4  # a strict level, as the outer-product test rejects too often in small samples
_CORRELATED = 0.01  # a looser one, as this test has little power in a few hundred markets
_OVERDISPERSED = 1.5  # the ratio of clustered variances to the Hessian's that earns a warning


def estimate(model: Model, pool: Pool, listener: Listener) -> Result:
    study, fits = model.study, [0]

    def collect(stage: str, tasks: Sequence[Task]) -> list[Floats]:
        def report(done: int) -> None:
            listener(Progress(stage, fits[0] + done, len(tasks) - done, unit="fits"))

        report(0)
        found = pool.collect((stage,), tasks, report)
        fits[0] += len(tasks)
        return found

    fit, settings = fit_study(HELD, study, collect), study.settings
    method, sample = settings.standard_errors, study.sample
    known = fit.uncertainty(method)
    tables = estimate_tables(fit.names, fit.values, fit.covariance(method))
    errors = {name: np.sqrt(np.abs(np.diag(fit.covariance(name)))) for name in fit.covariances}
    tables["standard_errors"] = pd.DataFrame({"name": fit.names, **errors})
    tables["elasticities"] = elasticity_table(sample, known)
    if fit.likelihood is not None:
        excess = Excess(sample, known)
        tables["shortage"] = excess.markets(model.ids)
        tables["totals"] = excess.totals(model.groups([] if model.year is None else [model.year]))
        tables["maxima"] = _maxima(fit)
        if rivals := _rivals(fit):
            found = [fit.likelihood.parameters(end.point).vector for end in rivals]
            columns = {f"maximum_{k}": values for k, values in enumerate([fit.values, *found], 1)}
            tables["rival_maxima"] = pd.DataFrame({"name": fit.names, **columns})
    if fit.test is not None:
        tables["likelihood_ratio"] = pd.DataFrame([likelihood_ratio(fit)])
    if fit.likelihood is None or study.sample.spec.first_stage:
        clusters = None if settings.standard_errors == "hessian" else study.clusters
        tables |= first_stage_tables(study.sample, clusters)
    if fit.replicates is not None and fit.failures is not None:
        tables["bootstrap"] = fit.failures
        tables["replicates"] = pd.DataFrame(fit.replicates[:, : len(fit.names)], columns=fit.names)
    if len(fit.first_stage):
        tables |= first_stage_error_tables(sample, fit, method)
    return Result(
        model="shortage",
        objective=np.nan,
        log_likelihood=fit.maxima[0][0].value if fit.maxima else np.nan,
        warnings=[*doubts(study, fit), *_doubts_of_tables(tables)],
        notes=_simulation_error(fit),
        tables=tables,
        work={"fits": fits[0]},
        diagnostics={"method": settings.method, "standard_errors": method, **conventions(model)},
        job={},
    )


def likelihood_ratio(fit: Fit) -> dict[str, float]:
    assert fit.test is not None
    value = fit.maxima[0][0].value
    statistic = 2 * (value - fit.test.restricted)
    return {
        "restricted": fit.test.restricted,
        "unrestricted": value,
        "statistic": statistic,
        "df": fit.test.df,
        "p_value": float(chdtrc(fit.test.df, statistic)) if statistic > -1e-6 else np.nan,
    }


def _maxima(fit: Fit) -> pd.DataFrame:
    """A degenerate solution's likelihood is only where its climb was stopped."""
    assert fit.likelihood is not None
    likelihood, rows = fit.likelihood, []
    units = {"excess_demand": False}
    if likelihood.sample.scale.is_transformed:
        units["excess_people"] = True
    for end, count in fit.maxima:
        totals = [
            np.subtract(*expectations(likelihood, end.point, in_people)[1:3]).sum()
            if end.is_interior
            else np.nan
            for in_people in units.values()
        ]
        sds = likelihood.parameters(end.point).sds
        rows.append((OUTCOMES[end.outcome], count, end.value, *sds, end.shortages, *totals))
    columns = "outcome starts log_likelihood sd_demand sd_supply in_shortage"
    return pd.DataFrame(rows, columns=[*columns.split(), *units])


def _closeness(fit: Fit) -> float:
    """Markets that are not independent exaggerate every difference in the log likelihood."""
    return _CLOSE * max(fit.dispersion, 1.0)


def _rivals(fit: Fit) -> list[End]:
    best, *others = (end for end, _ in fit.maxima)
    return [end for end in others if end.is_interior and best.value - end.value < _closeness(fit)]


def _simulation_error(fit: Fit) -> list[str]:
    if fit.replicates is None or (count := len(fit.replicates)) < 2:
        return []
    # The delta method's error of a standard deviation, at the parameters' median kurtosis.
    deviations = (fit.replicates - fit.replicates.mean(axis=0))[:, : len(fit.names)]
    kurtosis = np.median(np.mean(deviations**4, axis=0) / np.mean(deviations**2, axis=0) ** 2)
    share = np.sqrt((kurtosis - (count - 3) / (count - 1)) / (4 * count))
    return [
        f"Standard errors come from {count} bootstrap replicates, so a typical one has a "
        f"simulation error of about {share:.0%}. More estimate.replicates would lessen that."
    ]


def doubts(study: Study, fit: Fit) -> list[str]:
    warnings = [] if fit.likelihood is None else _doubts_of_search(study, fit)
    if fit.replicates is not None:
        total = study.settings.replicates
        if failed := total - len(fit.replicates):
            warnings.append(
                f"{failed} of {total} bootstrap replicates gave no estimate and are left out, so "
                "the errors may be too small. The table bootstrap has the reasons."
            )
        if study.settings.resample == "respondents":
            warnings.append(
                "Resampling respondents measures the survey's error alone, and not the markets' "
                "own. Compare the other columns of standard_errors."
            )
    return warnings


def _doubts_of_search(study: Study, fit: Fit) -> list[str]:
    assert fit.likelihood is not None
    (best, count), warnings, sample = fit.maxima[0], [], study.sample
    if rivals := _rivals(fit):
        warnings.append(
            f"{len(rivals)} other maxima are within {_closeness(fit):.2g} of the best log "
            "likelihood, and the standard errors ignore them. Compare their excess demand in the "
            "table maxima, and their parameters in rival_maxima."
        )
    if fit.dispersion > _OVERDISPERSED and study.settings.standard_errors == "hessian":
        warnings.append(
            f"Clustered variances are about {fit.dispersion:.1f} times those from the Hessian, so "
            "the errors are not independent and normal. The standard errors and any likelihood-"
            'ratio test overstate the evidence. Set estimate.standard_errors = "cluster".'
        )
    p_value = scale_test(fit.likelihood, best.point, study.clusters).p_value
    if p_value < _MISFIT and not sample.is_published:
        warnings.append(
            f"Demand and supply do not look linear in {sample.spec.quantity} with a constant "
            f"variance (a score test has p = {p_value:.1g}). Totals lean on that form, and can be "
            "far outside their intervals. Try spec.quantity on another scale, such as its log, or "
            "add terms."
        )
    if sample.control is not None and not sample.is_published:
        p_value = correlation_test(fit.likelihood, best.point, study.clusters).p_value
        if p_value < _CORRELATED:
            warnings.append(
                f"The errors of demand and supply look correlated (p = {p_value:.1g}), as they "
                "would if wages reacted to unobserved shortages. The control function leaves that "
                "out, so totals can be far outside their intervals. Add terms for what moves wages."
            )
    if fit.likelihood.sample.is_symmetric and not sample.indicators.size:
        shown = "one with the smaller controls" if sample.control else "first that was found"
        warnings.append(
            "With one instrument for each side and no indicator, demand and supply fit exactly as "
            "well with their places traded, which reverses the sign of excess demand. This is the "
            f"{shown}. Add an indicator, or a second term that only one side has."
        )
    if count == 1 and study.settings.starts > 1:
        warnings.append(
            "Only one start reached the best maximum, so there may be a higher one. Raise "
            "estimate.starts."
        )
    higher = [end for end, _ in fit.maxima if not end.is_interior and end.value > best.value]
    if degenerate := [end for end in higher if end.outcome != UNFINISHED]:
        warnings.append(
            "The likelihood is higher at a degenerate solution "
            f"({OUTCOMES[degenerate[0].outcome]}), which is no estimate. This is the best interior "
            "maximum."
        )
    if any(end.outcome == UNFINISHED and end.value > best.value + 1e-4 for end in higher):
        warnings.append(
            "A search stopped at a higher likelihood without reaching a maximum, so this estimate "
            "may not be the best. Raise estimate.starts, or use fewer terms."
        )
    sizes = best.shortages, len(sample) - best.shortages
    regimes = ("shortage", "supply"), ("surplus", "demand")
    for (regime, side), size, least in zip(
        regimes, sizes, least_markets(fit.likelihood), strict=True
    ):
        if size < 3 * least:
            warnings.append(
                f"Only about {size:.0f} markets are in {regime}, where {side} is seen. Its "
                "coefficients may fit noise, and their errors may be too small. Use fewer terms."
            )
    if sample.is_published:
        warnings.append(
            "The published form is not the model's likelihood, and is for comparison only. Report "
            'estimate.likelihood = "exact".'
        )
    if sample.indicators.size and fit.test is None:
        warnings.append("Maddala and Nelson's model has no interior maximum, so there is no test.")
    for name, value in zip(fit.names, fit.values, strict=True):
        if name.startswith("indicator:slope") and value < 0:
            warnings.append(
                f"{name} is negative: the indicator falls with shortage. If it should rise, demand "
                "and supply may have traded places."
            )
    return warnings


def _doubts_of_tables(tables: dict[str, pd.DataFrame]) -> list[str]:
    warnings = []
    if "first_stage_tests" in tables:
        for row in tables["first_stage_tests"].query("f_statistic < 10").itertuples():
            warnings.append(
                f"The instruments of {row.outcome} in {row.equation} are weak (F is "
                f"{row.f_statistic:.1f}), so its coefficient and error mislead. Find stronger ones."
            )
    for row in tables["elasticities"].itertuples():
        if (row.estimate > 0) == (row.name == "demand") and abs(row.estimate) > 2 * row.std_error:
            warnings.append(f"The wage moves {row.name} the wrong way. Check the two formulas.")
    return warnings
