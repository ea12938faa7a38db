"""Ratios and values in dollars against the delta method and Fieller's test, both done by hand."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

from tests.match.extended import DISTANCE, PAY
from tests.match.known_utility import SPREAD, economy
from tests.match.likelihood import by_hand
from tests.match.ratios_by_hand import assert_errors_are_the_delta_methods

Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def result():
    made = economy(0, programs=40, seats=(2, 6), distance=True)
    return by_hand.fit(made, {"relative_to": DISTANCE})


@pytest.fixture(params=["ratios", "willingness_to_pay"])
def table(request, result):
    """The ratios to a negative coefficient, or those to the salary's without their unit."""
    below, unit = (f"utility:{DISTANCE}", 1) if request.param == "ratios" else (PAY, 10000)
    table = result.tables[request.param].set_index("name")
    assert set(table.pop("relative_to")) == {below} and len(table) == 4
    assert (result.parameters.estimate[below] < 0) == (request.param == "ratios")
    return table / unit, below


def test_the_standard_errors_are_the_delta_methods(result):
    assert_errors_are_the_delta_methods(result, "ratios", 1)
    assert_errors_are_the_delta_methods(result, "willingness_to_pay", 10000)


def test_the_limits_are_the_roots_of_fiellers_quadratic(result, table):
    table, below = table
    values, covariance = result.parameters.estimate, result.covariance.fillna(0.0)
    for name, row in table.drop(SPREAD).iterrows():
        pair = [name, below]
        form = np.outer(values[pair], values[pair]) - Z**2 * covariance.loc[pair, pair].to_numpy()
        roots = np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]])
        roots = abs(roots) if "_sd:" in name else roots
        assert [row.lower, row.upper] == pytest.approx(sorted(roots), rel=1e-5)


def test_the_limits_of_the_spread_are_just_rejected_on_the_scale_that_is_normal(result, table):
    """That scale is sqrt(s^2 + 0.2^2), which is linear in the variance near zero."""
    table, below = table
    pair = [SPREAD, below]
    spread, coefficient = result.parameters.estimate[pair]
    slopes = np.array([spread / np.hypot(spread, 0.2), 1.0])
    precision = np.linalg.inv(np.outer(slopes, slopes) * result.covariance.loc[pair, pair])

    def distance(factor, limit):
        moved = factor * coefficient
        gap = np.array([np.hypot(limit * moved, 0.2) - np.hypot(spread, 0.2), moved - coefficient])
        return gap @ precision @ gap

    lower, estimate, upper = table.loc[SPREAD, ["lower", "estimate", "upper"]]
    assert 0 < lower < estimate < upper
    for limit in lower, upper:
        nearest = minimize_scalar(distance, bounds=(0.1, 3), args=(limit,))
        assert nearest.fun == pytest.approx(Z**2, rel=1e-4)
