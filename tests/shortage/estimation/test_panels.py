"""Regions that recur: the default errors, and the share of each error that lasts."""

import numpy as np
import pytest
from scipy import stats

from medmatch_dist.shortage import Estimate
from tests.codes import codes
from tests.shortage import endogenous_wages
from tests.shortage.panel import TRUTH, panel


def fit(made, spec=None, **estimate):
    return made.problem(spec, **{"starts": 2} | estimate).fit(serial=True)


def test_recurring_regions_are_clustered_by_default_and_the_run_says_why():
    made = panel(0, 100)
    result, asked, plain = (
        fit(made, **keys)
        for keys in ({}, *({"standard_errors": m} for m in ("cluster", "hessian")))
    )
    assert (
        result.job["estimate"]["standard_errors"]
        == result.diagnostics["standard_errors"]
        == "cluster"
    )
    assert any("100 values of 'market'" in note for note in result.notes) and result.warnings == []
    assert result.parameters.equals(asked.parameters) and result.tables["totals"].equals(
        asked.tables["totals"]
    )
    assert "lasting_shares" not in plain.tables and codes(plain.warnings) == [
        "shortage-dependent-errors"
    ]
    assert Estimate().standard_errors == "hessian"


def test_one_year_keeps_the_hessian_unless_clusters_are_named():
    made = panel(0, 300, 1, lasting=0.0, by_state=0.5)
    assert fit(made).diagnostics["standard_errors"] == "hessian"
    shares = fit(made, cluster="state").tables["lasting_shares"]
    assert set(shares.column) == {"state"} and shares.share.mean() == pytest.approx(0.5, abs=0.2)


def test_too_few_regions_are_not_clustered_and_their_indicators_are_the_remedy():
    made = panel(0, 4, 150, lasting=0.1)
    assert "shortage-too-few-to-cluster" in codes(made.problem().warnings)
    spec = {"demand": "w + xd + C(market)", "supply": "w + xs + C(market)"}
    result = fit(made, spec, standard_errors="hessian")
    slopes = result.parameters.loc[["demand:w", "demand:xd", "supply:w", "supply:xs"]]
    assert np.abs((slopes.estimate - slopes.index.map(TRUTH)) / slopes.std_error).max() < 3
    assert not {"shortage-too-few-to-cluster", "shortage-dependent-errors"} & set(
        codes(result.warnings)
    )


@pytest.mark.parametrize("spec", [{}, {"correlated_errors": True}, {"indicators": []}])
def test_each_errors_share_is_told_apart(spec):
    truth = np.array([0.8, 0.2, 0.5])
    shares = fit(panel(0, 1000, 4, lasting=truth), spec).tables["lasting_shares"].share
    assert shares.values == pytest.approx(truth[: len(shares)], abs=0.1)


@pytest.mark.parametrize("lasting", [0.0, 0.8, (0.9, 0.0, 0.0), (0.0, 0.0, 0.9)])
def test_at_the_true_parameters_a_regions_total_misses_by_its_stated_spread(lasting):
    made = panel(1, 1500, 6, lasting=lasting)
    table = (
        made.problem().analyze("groups", TRUTH, by=["market"], serial=True).tables["groups"][:-1]
    )
    misses = table.excess_demand.values - made.excess.groupby(made.markets.market).sum().values
    assert np.mean(misses**2) / np.mean(table.unobserved_sd**2) == pytest.approx(1, abs=0.15)


def test_another_unit_and_other_names_change_nothing_else():
    made = panel(0)
    table = made.markets.assign(q=1000 * made.markets.q, market=made.markets.market.str[::-1])
    first, second = fit(made), fit(made._replace(markets=table))
    assert second.tables["lasting_shares"].share.values == pytest.approx(
        first.tables["lasting_shares"].share, abs=1e-4
    )
    assert second.tables["totals"].upper.values == pytest.approx(
        1000 * first.tables["totals"].upper, rel=1e-4
    )


def test_the_likelihood_ratio_is_divided_by_the_ratio_of_the_variances():
    result = fit(panel(0, 100, 6, lasting=0.9, slope=0.0))
    (test,) = result.tables["likelihood_ratio"].itertuples()
    errors = result.tables["standard_errors"].set_index("name").loc["indicator:slope"]
    assert test.variance_ratio == pytest.approx((errors.cluster / errors.hessian) ** 2)
    assert test.variance_ratio > 2
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic / test.variance_ratio, 1))


def jackknife(estimate, table):
    """Standard errors from leaving out each region, raised to the width of Student's interval."""
    regions = table.market.unique()
    moves = (
        np.array([estimate(table[table.market != each]) for each in regions])
        - estimate(table).values
    )
    degrees = len(regions) - 1
    return (
        np.sqrt(degrees / len(regions) * np.sum(moves**2, axis=0))
        * stats.t.ppf(0.975, degrees)
        / 1.96
    )


def test_clustered_errors_of_two_stages_are_close_to_the_jackknife():
    def fitted(table):
        return endogenous_wages.problem(False, table, method="2sls").fit(serial=True).parameters

    table = endogenous_wages.TABLE[:100]
    expected = jackknife(lambda some: fitted(some).estimate, table)
    assert fitted(table).std_error.values == pytest.approx(expected, rel=0.15)


@pytest.mark.slow
def test_those_of_the_likelihood_are_too():
    made = panel(0, 150)
    found = fit(made).parameters
    keys = {"start": found.estimate.to_dict(), "starts": 0, "standard_errors": "hessian"}
    expected = jackknife(
        lambda some: fit(made._replace(markets=some), **keys).parameters.estimate, made.markets
    )
    assert found.std_error.values == pytest.approx(expected, rel=0.15)
