"""A fit as a result, with what should make a reader doubt it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from medmatch_dist.arrays import Floats
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool, Task
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.shortage.estimator import Fit, fit_study
from medmatch_dist.shortage.model import Model, Study
from medmatch_dist.shortage.outcomes import elasticity_table, market_table, total_table
from medmatch_dist.shortage.search import OUTCOMES, least_markets
from medmatch_dist.shortage.wages import first_stage_tables
from medmatch_dist.workflow.parameters import estimate_tables

HELD = "(the study)"
_CLOSE = 3.0  # of the log likelihood, within which the data hardly choose between maxima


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
    known = fit.uncertainty(settings.standard_errors)
    tables = estimate_tables(fit.names, fit.values, fit.covariances[settings.standard_errors])
    errors = {name: np.sqrt(np.abs(np.diag(matrix))) for name, matrix in fit.covariances.items()}
    tables["standard_errors"] = pd.DataFrame({"name": fit.names, **errors})
    tables["elasticities"] = elasticity_table(study.sample, known, model.quantity_slope)
    if fit.likelihood is not None:
        tables["shortage"] = market_table(fit.likelihood, known, model.ids)
        by = [] if model.year is None else [model.year]
        tables["totals"] = total_table(fit.likelihood, known, model.groups(by))
        tables["maxima"] = _maxima(fit)
    if fit.test is not None:
        tables["likelihood_ratio"] = pd.DataFrame([likelihood_ratio(fit)])
    if fit.likelihood is None or study.sample.spec.first_stage:
        clusters = None if settings.standard_errors == "hessian" else study.clusters
        tables |= first_stage_tables(study.sample, clusters)
    if fit.replicates is not None and fit.failures is not None:
        tables["bootstrap"] = fit.failures
        tables["replicates"] = pd.DataFrame(fit.replicates, columns=fit.names)
    return Result(
        model="shortage",
        objective=np.nan,
        log_likelihood=fit.maxima[0][0].value if fit.maxima else np.nan,
        warnings=[*doubts(study, fit), *_doubts_of_tables(tables)],
        notes=[],
        tables=tables,
        work={"fits": fits[0]},
        diagnostics={"method": settings.method, "standard_errors": settings.standard_errors},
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
    rows = []
    for end, count in fit.maxima:
        found, sds = fit.likelihood.regimes(end.point), fit.likelihood.parameters(end.point).sds
        excess = fit.likelihood.unit * np.subtract(*(found.probability * found.gap)).sum()
        figures = *sds, end.shortages, excess if end.is_interior else np.nan
        rows.append((OUTCOMES[end.outcome], count, end.value, *figures))
    columns = "outcome starts log_likelihood sd_demand sd_supply in_shortage excess_demand"
    return pd.DataFrame(rows, columns=columns.split())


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
    if rivals := [e for e, _ in fit.maxima[1:] if e.is_interior and best.value - e.value < _CLOSE]:
        warnings.append(
            f"{len(rivals)} other maxima are within {_CLOSE:g} of the best log likelihood, and the "
            "standard errors ignore them. Compare their excess demand in the table maxima."
        )
    if count == 1 and study.settings.starts > 1:
        warnings.append(
            "Only one start reached the best maximum, so there may be a higher one. Raise "
            "estimate.starts."
        )
    if higher := [end for end, _ in fit.maxima if not end.is_interior and end.value > best.value]:
        warnings.append(
            f"The likelihood is higher at a degenerate solution ({OUTCOMES[higher[0].outcome]}), "
            "which is no estimate. This is the best interior maximum."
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
