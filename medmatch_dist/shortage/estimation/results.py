"""Estimating a job's own model, and turning the estimate into the tables of a result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from medmatch_dist.arrays import Floats
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool, Task
from medmatch_dist.runtime.progress import Listener, begin_batch
from medmatch_dist.shortage.data.wages import first_stage_tables
from medmatch_dist.shortage.estimation.diagnostics import (
    bootstrap_notes,
    fit_warnings,
    rival_maxima,
    table_warnings,
)
from medmatch_dist.shortage.estimation.estimator import FittedModel, RestrictedModel, fit_model
from medmatch_dist.shortage.estimation.outcomes import ExcessDemand, elasticity_table, expectations
from medmatch_dist.shortage.estimation.saved import conventions, first_stage_error_tables
from medmatch_dist.shortage.estimation.search import OUTCOMES
from medmatch_dist.shortage.estimation.uncertainty import bootstrap_p_values
from medmatch_dist.shortage.model import EstimationSetup, Model
from medmatch_dist.workflow.parameters import estimate_tables
from medmatch_dist.workflow.references import REFERENCE_LEVELS, reference_levels

SETUP_NAME = "(the estimate)"
"""The workers hold the job's own setup under this name, which no analysis can have."""


def estimate(model: Model, pool: Pool, listener: Listener) -> Result:
    """Estimate on workers that hold the model's setup under `SETUP_NAME`."""
    settings, fits = model.setup.settings, 0

    def run_tasks(stage: str, tasks: Sequence[Task]) -> list[Floats]:
        """Run one stage's tasks, and report progress as a count of fits over all stages."""
        nonlocal fits
        report = begin_batch(listener, stage, len(tasks), "fits", fits)
        fits += len(tasks)
        return pool.collect((stage,), tasks, report)

    fit = fit_model(model.setup, SETUP_NAME, run_tasks)
    tables = _tables(model, fit)
    methods = {"method": settings.method, "standard_errors": settings.standard_errors}
    formulas = {"demand": model.sections.spec.demand, "supply": model.sections.spec.supply}
    references = reference_levels(fit.names, formulas, {"market": model.table})
    return Result(
        model="shortage",
        objective=np.nan,
        log_likelihood=np.nan if fit.likelihood is None else fit.best.log_likelihood,
        warnings=[*fit_warnings(model.setup, fit), *table_warnings(tables)],
        notes=bootstrap_notes(fit),
        tables=tables,
        work={"fits": fits},
        diagnostics={**methods, **conventions(model), REFERENCE_LEVELS: references},
        job={},
    )


def _tables(model: Model, fit: FittedModel) -> dict[str, pd.DataFrame]:
    sample, method = model.setup.sample, model.setup.settings.standard_errors
    uncertainty = fit.uncertainty(method)
    on_bound = fit.is_at_bound | fit.is_at_bound[:, None]
    covariance = np.where(on_bound, np.nan, fit.covariance(method))
    tables = estimate_tables(fit.names, fit.values, covariance)
    tables["parameters"].loc[fit.is_at_bound, "status"] = "at bound"
    tables["parameters"] = with_p_values(tables["parameters"], fit)
    errors = {each: fit.standard_errors(each) for each in fit.covariances}
    tables["standard_errors"] = pd.DataFrame({"name": fit.names, **errors})
    tables["elasticities"] = elasticity_table(sample, uncertainty)
    if fit.likelihood is not None:
        excess = ExcessDemand(sample, uncertainty, model.setup.groupings)
        if excess.lasting is not None:
            tables["lasting_shares"] = excess.lasting.table()
        tables["shortage"] = model.with_respondents(excess.markets(model.ids))
        years = model.groups_by_year()
        tables["totals"] = model.with_respondents(excess.totals(years), years)
        tables["maxima"] = _maxima_table(fit)
        if rivals := rival_maxima(fit):
            others = [fit.likelihood.parameters(rival.point).vector for rival in rivals]
            columns = {f"maximum_{k}": values for k, values in enumerate([fit.values, *others], 1)}
            tables["rival_maxima"] = pd.DataFrame({"name": fit.names, **columns})
    for name, null in ("likelihood_ratio", fit.restricted), ("correlation_test", fit.independent):
        if null is not None:
            tables[name] = likelihood_ratio_table(fit, null, model.setup)
    if fit.likelihood is None or sample.spec.first_stage:
        tables |= first_stage_tables(sample, None if method == "hessian" else model.setup.clusters)
    if fit.bootstrap is not None:
        tables["bootstrap"] = fit.bootstrap.outcomes
        replicates = fit.bootstrap.replicates[:, : len(fit.names)]
        tables["replicates"] = pd.DataFrame(replicates, columns=fit.names)
    if len(fit.first_stage):
        tables |= first_stage_error_tables(sample, fit, method)
    return tables


def with_p_values(parameters: pd.DataFrame, fit: FittedModel) -> pd.DataFrame:
    """A table with a row for each parameter, and the bootstrap's p-values if there are any.

    A standard deviation cannot be zero, so it has none.
    """
    if fit.bootstrap is None or len(fit.bootstrap.replicates) < 2:
        return parameters
    p_values = bootstrap_p_values(fit.bootstrap.replicates[:, : len(fit.names)])
    is_sd = [name.startswith("sd:") for name in fit.names]
    return parameters.assign(p_value=np.where(is_sd | fit.is_at_bound, np.nan, p_values))


def likelihood_ratio_table(
    fit: FittedModel, null: RestrictedModel, setup: EstimationSetup
) -> pd.DataFrame:
    """The test of the estimate against a model that it nests, as one row.

    Markets that depend on each other exaggerate the statistic. It is then divided by the mean ratio
    of the tested parameters' clustered variances to the Hessian's (Rao and Scott, 1981).
    """
    statistic, df = 2 * (fit.best.log_likelihood - null.log_likelihood), null.restrictions
    row = {
        "restricted": null.log_likelihood,
        "unrestricted": fit.best.log_likelihood,
        "statistic": statistic,
        "df": df,
    }
    if setup.groupings:
        tested = np.ix_(*[[name.startswith(null.tested) for name in fit.names]] * 2)
        hessian, cluster = (fit.covariance(method)[tested] for method in ("hessian", "cluster"))
        # A correlation at its bound has no variance, and takes the mean ratio of the others.
        is_held = not np.diag(hessian).all()
        ratio = fit.overdispersion if is_held else np.trace(np.linalg.solve(hessian, cluster)) / df
        row["variance_ratio"] = ratio
        statistic /= ratio
    row["p_value"] = float(chdtrc(df, statistic)) if statistic > -1e-6 else np.nan
    return pd.DataFrame([row])


def _maxima_table(fit: FittedModel) -> pd.DataFrame:
    """A row for each distinct result of the searches. Only the maxima have an excess demand.

    The log likelihood of a degenerate solution is only the value at which its search was stopped.
    """
    assert fit.likelihood is not None
    likelihood, rows = fit.likelihood, []
    is_in_people = {"excess_demand": False}
    if likelihood.sample.scale.is_transformed:
        is_in_people["excess_people"] = True
    for search in fit.searches:
        parameters = likelihood.parameters(search.point)
        sd_demand, sd_supply = parameters.sds
        row = {
            "outcome": OUTCOMES[search.outcome],
            "starts": search.starts,
            "log_likelihood": search.log_likelihood,
            "sd_demand": sd_demand,
            "sd_supply": sd_supply,
            "in_shortage": search.in_shortage,
        }
        if len(parameters.correlation):
            row["correlation"] = parameters.correlation[0]
        for column, in_people in is_in_people.items():
            row[column] = np.nan
            if search.is_maximum:
                row[column] = expectations(likelihood, search.point, in_people).excess.sum()
        rows.append(row)
    return pd.DataFrame(rows)
