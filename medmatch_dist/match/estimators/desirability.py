"""The table ``desirability``, and the sentences that say how to read it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from medmatch_dist.arrays import seats_taken
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.inference.common_utility import ObservedPart, Prediction, Predictions
from medmatch_dist.match.inference.distribution import SavedDistribution, saved_separation
from medmatch_dist.match.inference.shared_quality import SavedShares
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.parameters import PROGRAM_SD
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener, begin_batch
from medmatch_dist.stats.fieller import ratio_limits

_UNITS = {
    "dollars": (
        "It is in dollars of salary, and includes the program's own salary, which without_salary "
        "leaves out."
    ),
    "logit units": "It is in logit units: one more multiplies the odds of being chosen by 2.72.",
    "standard deviations": "It is in standard deviations of that utility across seats.",
}


def with_desirability(
    estimator: Estimator, result: Result, pool: Pool, listener: Listener
) -> Result:
    """Return the result with the table, and with its caption among the diagnostics."""
    design, diagnostics = estimator.design, result.diagnostics
    separation = saved_separation(diagnostics, design.parameters)
    parts = [ObservedPart.of(market, separation) for market in design.markets]
    on_progress = begin_batch(listener, "desirability", len(parts), "markets")
    predictions = estimator.common_utility(result, pool, parts, on_progress)
    salary = None  # its position among the parameters, if it gives dollars
    if design.salary is not None and predictions.salary > 0 and not design.salary_varies:
        salary = design.position(design.salary)
        salary = None if separation.involved[salary] else salary
    table = pd.concat(
        [
            _market_rows(estimator, market, part, prediction, predictions, salary)
            for market, part, prediction in zip(
                design.markets, parts, predictions.markets, strict=True
            )
        ],
        ignore_index=True,
    )
    return replace(
        result,
        tables=result.tables | {"desirability": table},
        diagnostics=diagnostics
        | {"desirability": _caption(design, result, table, predictions.unit)},
    )


def _market_rows(
    estimator: Estimator,
    market: Market,
    part: ObservedPart,
    prediction: Prediction,
    predictions: Predictions,
    salary: int | None,
) -> pd.DataFrame:
    observed, mean, variance, with_salary = prediction
    error = np.where(part.is_bounded, np.sqrt(variance), np.nan)
    # Without a salary, utility is divided by a known 1.
    below, below_variance, unit = 1.0, 0.0, 1.0
    if salary is None:
        with_salary = np.zeros(market.programs)
    else:
        below, below_variance = predictions.salary, predictions.salary_variance
        unit = estimator.sections.spec.salary_unit
    ratio = mean / below
    ratio_variance = np.maximum(variance - 2 * ratio * with_salary + ratio**2 * below_variance, 0)
    lower, upper = ratio_limits(mean, below, variance, with_salary, below_variance)
    columns = {
        "estimate": unit * ratio,
        "std_error": np.where(part.is_bounded, unit * np.sqrt(ratio_variance) / below, np.nan),
        "lower": np.where(part.is_bounded, unit * lower, -np.inf),
        "upper": np.where(part.is_bounded, unit * upper, np.inf),
        "observed_part": unit * observed / below,
    }
    if salary is not None:
        paid = unit * part.terms[salary]
        columns |= {
            "without_salary": columns["estimate"] - paid,
            "without_salary_lower": columns["lower"] - paid,
            "without_salary_upper": columns["upper"] - paid,
            "utility": mean,
            "utility_std_error": error,
        }
    seated = market.capacity > 0
    residents = seats_taken(market.observed, market.programs)
    return pd.DataFrame(
        {
            "market": market.name,
            "program": estimator.design.rosters[market.name].program_ids[seated].tolist(),
            "residents": residents[seated],
            "rank": pd.Series(-mean[seated].round(10)).rank(method="min").astype(int),
            **{name: values[seated] for name, values in columns.items()},
            "unit": predictions.unit if salary is None else "dollars",
        }
    )


def _caption(design: Design, result: Result, table: pd.DataFrame, utility_unit: str) -> str:
    unit = table["unit"].iloc[0]
    sentences = [
        "The utility that each program gives a resident of average traits, less the average over "
        "its market's seats. It counts the observed terms, except those for a resident's home or "
        "for a pair, and what the match reveals of the program's unobserved quality.",
        _UNITS[unit],
    ]
    if SavedShares.load(result.diagnostics, design).shares.any():
        sentences.append("All the markets are pooled, as far as quality is shared between them.")
    if unit == "dollars":
        sentences.append(f"The column utility has the same in {utility_unit}.")
    if SavedDistribution.load(result.diagnostics, list(result.parameters.index)) is None:
        sentences.append(
            "The parameters have no standard errors, so the 95% limits take them as known, and are "
            "too narrow."
        )
    elif (result.parameters["status"] == "not identified").any():
        sentences.append("Some parameters are not identified, so the 95% limits may be too narrow.")
    else:
        sentences.append("The 95% limits count the error in the parameters too.")
    spread = result.parameters.reindex([PROGRAM_SD]).iloc[0]
    if spread["status"] == "fixed" and spread["estimate"] == 0:
        sentences.append(
            f"With {PROGRAM_SD} fixed at zero this is the observed part alone, and the limits hold "
            "only if programs differ in nothing else."
        )
    if table["std_error"].isna().any():
        sentences.append(
            "A program without a standard error depends on a term that the data cannot bound. Its "
            "estimate is arbitrary, and it is left out of the average."
        )
    if np.isinf(table[["lower", "upper"]][table["std_error"].notna()]).any(axis=None):
        sentences.append(
            "The salary coefficient could be zero, so the dollars are unbounded. The ranks and the "
            "column utility do not depend on that."
        )
    return " ".join(sentences)
