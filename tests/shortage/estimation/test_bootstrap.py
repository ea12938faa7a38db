"""The bootstrap over markets and over respondents."""

import numpy as np
import pytest
from scipy import stats

import medmatch_dist as mm
from medmatch_dist.shortage.estimation.bootstrap import resampled
from tests.codes import having
from tests.shortage.small_example import SPEC, TABLE, TRUTH, fit, problem

pytestmark = pytest.mark.xdist_group("shortage")


@pytest.mark.parametrize("spec", [{}, {"first_stage": True}])
def test_the_bootstrap_agrees_with_the_formulas(spec):
    # With no numbered starts, each replicate runs a single search, from the estimate.
    result = fit(
        TABLE, spec, starts=0, start=TRUTH.to_dict(), standard_errors="bootstrap", replicates=100
    )
    errors = result.tables["standard_errors"]
    assert (errors.bootstrap / errors.cluster).between(0.72, 1.4).all()
    assert result.tables["bootstrap"].replicates.sum() == 100
    np.testing.assert_allclose(result.parameters.std_error, result.tables["replicates"].std())
    assert any("100 bootstrap replicates, so a typical one" in note for note in result.notes)


@pytest.mark.slow
def test_p_values_count_the_replicates_on_each_side_of_zero():
    table = TABLE.assign(noise=np.random.default_rng(0).normal(size=len(TABLE)))
    spec = {"supply": SPEC["supply"] + " + noise"}
    built = problem(
        table, spec, starts=0, start=TRUTH.to_dict(), standard_errors="bootstrap", replicates=20
    )
    result = built.fit(serial=True)
    replicates = result.tables["replicates"]

    def p_values(draws):
        """SciPy's Monte Carlo test asks how far zero is in the tails of the draws."""
        return [
            stats.monte_carlo_test(
                [0.0], lambda size, x=x: x[:, None], np.mean, n_resamples=20
            ).pvalue
            for x in np.array(draws).T
        ]

    found = result.parameters.p_value
    assert found.filter(like="sd:").isna().all() and found["supply:noise"] > 2 / 21
    np.testing.assert_allclose(found.dropna(), p_values(replicates[found.dropna().index]))
    slopes = replicates[["demand:log(wage)", "supply:log(wage)"]]
    np.testing.assert_allclose(result.tables["elasticities"].p_value, p_values(slopes))
    totals = [
        built.analyze("groups", draw, by=["year"], serial=True).tables["groups"].excess_demand
        for draw in replicates.to_dict("records")
    ]
    np.testing.assert_allclose(result.tables["totals"].p_value, p_values(totals))


def test_the_survey_bootstrap_rebuilds_the_markets(surveyed):
    tables, _, survey = surveyed
    spec = mm.shortage.Spec(quantity="fte", demand="wage + surgeries", supply="wage + part_time")
    settings = mm.shortage.Estimate(
        method="2sls", standard_errors="bootstrap", resample="respondents", replicates=20
    )
    rule = mm.shortage.Survey(**survey | {"least": 15})
    built = mm.shortage.Problem(
        tables["markets"], spec, respondents=tables["respondents"], survey=rule, estimate=settings
    )
    assert len({len(resampled(built._model.setup, k)) for k in range(6)}) > 1
    result = built.fit(serial=True)
    assert (result.parameters.std_error > 0).all()
    assert having("shortage-respondents-resampled", result.warnings)


def test_failed_replicates_are_counted():
    rare = TABLE.assign(rare=1.0 * (TABLE.index == 0))
    result = fit(
        rare,
        {"demand": SPEC["demand"] + " + rare"},
        method="2sls",
        standard_errors="bootstrap",
        replicates=40,
    )
    counts = result.tables["bootstrap"].set_index("outcome").replicates
    assert (
        counts["the sample cannot estimate every term"] == 40 - len(result.tables["replicates"]) > 5
    )
    assert having("shortage-replicates-failed", result.warnings)
