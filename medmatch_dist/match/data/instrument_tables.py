"""The first stage's tables and warnings: the tests of footnote 22, and Figures C.1 and C.2."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.match.data.first_stage import FirstStage
from medmatch_dist.match.data.warning_kinds import HETEROSKEDASTIC, WEAK_INSTRUMENT
from medmatch_dist.stats.regression import breusch_pagan, demeaned, regress, white
from medmatch_dist.warning import CodedWarning

WEAK_F = 10.0  # Staiger and Stock's rule
_LEVEL = 0.01  # for all the heteroskedasticity tests together, by Bonferroni's rule
_BINS = 20


def instrument_tables(first_stage: FirstStage) -> dict[str, pd.DataFrame]:
    """Return the coefficients, the tests, and the binned points of the two plots."""
    sizes = [len(rows) for rows in first_stage.rows.values()]
    tests = [("instruments", "", *first_stage.fit.joint_test(first_stage.instruments))]
    by_market = np.split(first_stage.fit.residuals, np.cumsum(sizes)[:-1])
    for (name, rows), residuals in zip(first_stage.rows.items(), by_market, strict=True):
        tests.append(
            ("Breusch-Pagan", name, *breusch_pagan(residuals, first_stage.regressors[rows]))
        )
        tests.append(("White", name, *white(residuals, first_stage.regressors[rows])))

    used, residuals = np.concatenate(list(first_stage.rows.values())), first_stage.fit.residuals
    terms = dict(zip(first_stage.fit.names, first_stage.regressors[used].T, strict=True))
    slopes = dict(zip(first_stage.fit.names, first_stage.fit.coefficients, strict=True))
    # The first plot shows salary against the part of it that the instruments explain, both net of
    # the other regressors and the markets' effects.
    instrument_effect = np.sum(
        [slopes[name] * terms.pop(name) for name in first_stage.instruments], axis=0
    )
    market = np.repeat(np.arange(len(sizes)), sizes)
    instrument_effect = regress(instrument_effect, terms, groups=market).residuals
    # The second shows the residuals' spread against fitted salary. That leaves out the markets'
    # effects, which would sort the programs by year and hide any pattern.
    salary = first_stage.salary[used]
    fitted = salary.mean() + demeaned(salary[:, None], market)[:, 0] - residuals
    bins = {
        "instrument_effect": _binned(instrument_effect, instrument_effect),
        "partial_salary": _binned(instrument_effect + residuals, instrument_effect),
        "fitted_salary": _binned(fitted, fitted),
        "residual_sd": np.sqrt(_binned(residuals**2, fitted)),
    }
    return {
        "first_stage": first_stage.fit.table(),
        "first_stage_tests": pd.DataFrame(
            tests, columns=["test", "market", "statistic", "df", "p_value"]
        ),
        "first_stage_bins": pd.DataFrame(bins),
    }


def instrument_warnings(tests: pd.DataFrame) -> Iterator[CodedWarning]:
    """Warn of a weak instrument or of heteroskedasticity, from the table ``first_stage_tests``."""
    f_statistic, variance_tests = tests["statistic"].iloc[0], tests.iloc[1:].dropna()
    if not f_statistic >= WEAK_F:  # NaN counts as weak
        yield WEAK_INSTRUMENT(statistic=f_statistic, limit=WEAK_F)
    rejected = variance_tests["p_value"] * len(variance_tests) < _LEVEL
    markets = variance_tests["market"][rejected].unique()
    if len(markets):
        yield HETEROSKEDASTIC(markets=listing(markets))


def _binned(values: Floats, by: Floats) -> Floats:
    """Return the mean of `values` in each of up to `_BINS` quantile bins of `by`."""
    parts = np.array_split(values[np.argsort(by, kind="stable")], max(1, min(_BINS, len(by) // 5)))
    return np.array([part.mean() for part in parts])
