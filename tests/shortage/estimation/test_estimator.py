"""Maximum likelihood on the small example, and on real data with published estimates."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from tests.codes import having
from tests.shortage.small_example import EXAMPLE, TABLE, TRUTH, fit, problem

pytestmark = pytest.mark.xdist_group("shortage")


def test_the_example_is_recovered(fitted):
    found, total = fitted.parameters, fitted.tables["totals"].iloc[-1]
    assert ((found.estimate - TRUTH) / found.std_error).abs().max(skipna=False) < 3
    assert total.lower < EXAMPLE.excess.sum() < total.upper and fitted.warnings == []
    markets = fitted.tables["shortage"]
    assert np.corrcoef(markets.excess_demand, EXAMPLE.excess)[0, 1] > 0.85
    by_year = markets.groupby("year").excess_demand.sum()
    np.testing.assert_allclose(fitted.tables["totals"].excess_demand, [*by_year, by_year.sum()])
    elasticities = fitted.tables["elasticities"]
    wage = found.loc[["demand:log(wage)", "supply:log(wage)"], ["estimate", "std_error"]]
    np.testing.assert_allclose(
        elasticities[["estimate", "std_error"]], wage / TABLE.fte.mean(), rtol=1e-6
    )


def test_the_test_is_against_maddala_nelson_and_the_indicators_own_density(fitted):
    plain = fit(TABLE, {"indicators": []})
    own = -len(TABLE) / 2 * (1 + np.log(2 * np.pi * TABLE.wants_to_hire.var(ddof=0)))
    row = fitted.tables["likelihood_ratio"].iloc[0]
    assert row.statistic == pytest.approx(2 * (fitted.log_likelihood - plain.log_likelihood - own))


def test_the_hessian_is_that_of_the_likelihood_in_the_reported_parameters():
    fitted = fit(TABLE, standard_errors="hessian")
    at, value = fitted.parameters.estimate, problem().log_likelihood
    for step in np.linalg.cholesky(fitted.covariance).T[::3] / 10:
        drop = (
            2 * fitted.log_likelihood - value((at + step).to_dict()) - value((at - step).to_dict())
        )
        assert drop == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize("column", ["part_time", "fte", "wants_to_hire"])
def test_rescaling_a_column_by_a_million_changes_only_its_coefficients(fitted, column):
    result = fit(TABLE.assign(**{column: 1e6 * TABLE[column]}))
    names = fitted.parameters.index
    factor = {
        "part_time": np.where(names == "supply:part_time", 1e-6, 1),
        "fte": np.where(
            names == "indicator:slope", 1e-6, np.where(names.str.contains("indicator"), 1, 1e6)
        ),
        "wants_to_hire": np.where(names.str.contains("indicator"), 1e6, 1),
    }[column]
    for figure in "estimate", "std_error":
        np.testing.assert_allclose(
            result.parameters[figure], factor * fitted.parameters[figure], rtol=1e-6
        )
    np.testing.assert_allclose(
        *(r.tables["shortage"].shortage_probability for r in (result, fitted)), atol=1e-7
    )
    assert result.tables["likelihood_ratio"].statistic[0] == pytest.approx(
        fitted.tables["likelihood_ratio"].statistic[0]
    )


def test_the_papers_first_stage_is_a_fit_on_predicted_wages_with_a_warning():
    exogenous = np.column_stack(
        [np.ones(len(TABLE)), np.log(TABLE[["surgeries", "population"]]), TABLE.part_time]
    )
    predicted = np.exp(exogenous @ np.linalg.lstsq(exogenous, np.log(TABLE.wage), rcond=None)[0])
    ours = fit(TABLE, {"first_stage": "fitted"}, starts=1)
    naive = fit(TABLE.assign(wage=predicted), starts=1)
    np.testing.assert_allclose(ours.parameters.estimate, naive.parameters.estimate, rtol=1e-6)
    assert not np.allclose(ours.parameters.std_error, naive.parameters.std_error, rtol=0.02)
    assert ours.tables["first_stage_tests"].equation.tolist() == ["demand", "supply"]
    assert having("shortage-fitted-wages", ours.warnings)


def test_a_known_elasticity_does_not_depend_on_the_wages_unit():
    spec = {"supply": "part_time + log(population)", "supply_elasticity": 0.32}
    dollars, cents = (fit(TABLE.assign(wage=k * TABLE.wage), spec, starts=1) for k in (1, 100))
    assert dollars.log_likelihood == pytest.approx(cents.log_likelihood, abs=1e-7)
    assert dollars.tables["elasticities"].estimate[1] == pytest.approx(0.32)
    assert abs(dollars.parameters.estimate["demand:log(wage)"] + 120) < 40


def test_with_the_same_terms_on_both_sides_the_indicator_says_which_is_which():
    both = "log(wage) + log(surgeries) + log(population) + part_time"
    result = fit(TABLE, {"demand": both, "supply": both}, starts=10)
    found = result.parameters.estimate
    assert found["indicator:slope"] > 0 > found["demand:log(wage)"]
    assert (result.tables["maxima"].outcome == "interior").sum() == 1


def test_a_regime_with_no_markets_is_never_an_estimate():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=200), "z": rng.normal(size=200)})
    table["q"] = table.z + rng.normal(size=200)
    spec = mm.shortage.Spec(quantity="q", demand="x", supply="z")
    start = mm.shortage.Estimate(starts=0, start={"demand:Intercept": 50.0})
    with pytest.raises(mm.InputError, match="almost no market in surplus in 1"):
        mm.shortage.Problem(table, spec, estimate=start).fit(serial=True)


def test_fair_and_jaffees_data(reference_data):
    table = pd.read_csv(reference_data / "fjdata/fjdata.csv")
    table = (table - table.mean()) / table.std()
    reference = pd.read_csv(reference_data / "fjdata/reference_mod1.csv")
    spec = mm.shortage.Spec(
        quantity="HS", demand="T + HL1 + RML2", supply="T + DK16L1 + DH13L2 + RML1"
    )
    ols = mm.shortage.Problem(table, spec, estimate=mm.shortage.Estimate(starts=1)).fit(serial=True)
    assert ols.log_likelihood == pytest.approx(-122.0552, abs=5e-5)
    theirs = np.append(reference.estimate[:-2], np.exp(reference.estimate[-2:] / 2))
    # R's search stops short along the collinear T and HL1, so the two are compared in the
    # likelihood's own metric: its printed six decimals leave a squared distance of some 1e-5.
    gap = ols.parameters.estimate - theirs
    assert gap @ np.linalg.solve(ols.covariance, gap) < 1e-5
    at_theirs = dict(zip(ols.parameters.index, theirs, strict=True))
    assert (
        0 <= ols.log_likelihood - mm.shortage.Problem(table, spec).log_likelihood(at_theirs) < 5e-6
    )
    np.testing.assert_allclose(
        np.diag(np.linalg.inv(ols.covariance))[:-2], reference.hessian_diag[:-2], rtol=3e-3
    )
    best = mm.shortage.Problem(table, spec).fit(serial=True)
    interior = best.tables["maxima"].query("outcome == 'interior'").log_likelihood
    assert best.log_likelihood == interior.max() > -110 and np.isclose(interior, -122.0552).any()


def test_the_degenerate_solution_of_the_houses_data_is_recognised(reference_data):
    table = pd.read_csv(reference_data / "houses/fair_houses.csv").dropna()
    demand = "RM + TREND + W + CSHS + L1RM + L2RM + C(MONTH)"
    supply = "RM + TREND + W + L1RM + MA6DSF + MA3DHF + C(MONTH)"
    result = mm.shortage.Problem(
        table, mm.shortage.Spec(quantity="HS", demand=demand, supply=supply)
    ).fit(serial=True)
    collapsed = result.tables["maxima"].set_index("outcome").loc["demand's variance collapses"]
    assert (
        collapsed.log_likelihood > result.log_likelihood
        and result.parameters.estimate["sd:demand"] > 1
    )
    assert having("shortage-degenerate-higher", result.warnings)
