import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from linearmodels.system import IV3SLS

import medmatch_dist as mm
from medmatch_dist.shortage.estimation.bootstrap import resampled
from medmatch_dist.shortage.example import make_example

EXAMPLE = make_example("small", 0)
TABLE, SPEC, TRUTH = EXAMPLE.tables["markets"], EXAMPLE.sections["spec"], pd.Series(EXAMPLE.truth)


def problem(table=TABLE, spec=None, **estimate):
    settings = mm.shortage.Estimate(**{"starts": 4} | estimate)
    return mm.shortage.Problem(table, mm.shortage.Spec(**SPEC | (spec or {})), estimate=settings)


def fit(*arguments, **estimate):
    return problem(*arguments, **estimate).fit(serial=True)


@pytest.fixture(scope="module")
def fitted():
    return fit()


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


def test_the_hessian_is_that_of_the_likelihood_in_the_reported_parameters(fitted):
    at, value = fitted.parameters.estimate, problem().log_likelihood
    for step in np.linalg.cholesky(fitted.covariance).T[::3] / 10:
        drop = (
            2 * fitted.log_likelihood - value((at + step).to_dict()) - value((at - step).to_dict())
        )
        assert drop == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize("errors", ["hessian", "robust", "cluster"])
def test_two_and_three_stages_agree_with_linearmodels(errors):
    data = TABLE.assign(
        one=1.0, **{name: np.log(TABLE[name]) for name in ("wage", "surgeries", "population")}
    )
    kind = {"hessian": "unadjusted", "robust": "robust", "cluster": "clustered"}[errors]
    options = {"clusters": pd.factorize(data.market)[0]} if errors == "cluster" else {}
    factor = np.sqrt(150 / 149) if errors == "cluster" else 1
    equations = {
        side: {
            "dependent": data.fte,
            "exog": data[["one", own, "population"]],
            "endog": data[["wage"]],
            "instruments": data[[other]],
        }
        for side, own, other in [
            ("demand", "surgeries", "part_time"),
            ("supply", "part_time", "surgeries"),
        ]
    }
    equations["supply"]["instruments"] = data[["surgeries"]].assign(square=data.surgeries**2)
    equations["demand"]["exog"] = equations["demand"]["exog"].assign(square=data.surgeries**2)
    spec = {
        "demand": "log(surgeries) + log(population) + I(log(surgeries) ** 2) + log(wage)",
        "supply": "part_time + log(population) + log(wage)",
    }
    singles = [IV2SLS(**equation).fit(cov_type=kind, **options) for equation in equations.values()]
    system = IV3SLS(equations).fit(cov_type=kind, **options)
    for method, theirs in ("2sls", singles), ("3sls", [system]):
        ours = fit(TABLE, spec, method=method, standard_errors=errors).parameters
        np.testing.assert_allclose(
            ours.estimate, np.concatenate([r.params for r in theirs]), rtol=1e-7
        )
        if method == "2sls" or errors == "hessian":
            np.testing.assert_allclose(
                ours.std_error, factor * np.concatenate([r.std_errors for r in theirs]), rtol=1e-6
            )
        else:  # theirs uses the last stage's residuals in the weights too
            np.testing.assert_allclose(ours.std_error, factor * system.std_errors, rtol=0.01)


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


@pytest.mark.parametrize("ids", [True, False])
def test_row_order_changes_no_digit(ids):
    table = TABLE if ids else TABLE.drop(columns=["market", "year"])
    assert fit(table).parameters.equals(fit(table.sample(frac=1, random_state=0)).parameters)


@pytest.mark.parametrize("spec", [{}, {"first_stage": True}])
def test_the_bootstrap_agrees_with_the_formulas(spec):
    result = fit(TABLE, spec, starts=1, standard_errors="bootstrap", replicates=100)
    errors = result.tables["standard_errors"]
    assert (errors.bootstrap / errors.cluster).between(0.72, 1.4).all()
    assert result.tables["bootstrap"].replicates.sum() == 100
    np.testing.assert_allclose(result.parameters.std_error, result.tables["replicates"].std())
    assert any("100 bootstrap replicates, so a typical one" in note for note in result.notes)


def test_the_papers_first_stage_is_a_fit_on_predicted_wages_with_a_warning():
    exogenous = np.column_stack(
        [np.ones(len(TABLE)), np.log(TABLE[["surgeries", "population"]]), TABLE.part_time]
    )
    predicted = np.exp(exogenous @ np.linalg.lstsq(exogenous, np.log(TABLE.wage), rcond=None)[0])
    ours, naive = fit(TABLE, {"first_stage": "fitted"}), fit(TABLE.assign(wage=predicted))
    np.testing.assert_allclose(ours.parameters.estimate, naive.parameters.estimate, rtol=1e-6)
    assert not np.allclose(ours.parameters.std_error, naive.parameters.std_error, rtol=0.02)
    assert ours.tables["first_stage_tests"].equation.tolist() == ["demand", "supply"]
    assert any("biases the estimates" in warning for warning in ours.warnings)


def test_a_known_elasticity_does_not_depend_on_the_wages_unit():
    spec = {"supply": "part_time + log(population)", "supply_elasticity": 0.32}
    dollars, cents = fit(TABLE, spec), fit(TABLE.assign(wage=100 * TABLE.wage), spec)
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
    assert any("degenerate" in warning for warning in result.warnings)


def test_models_side_by_side_and_out_of_sample(fitted):
    tables = problem().analyze("compare", holdout="year == 2013", serial=True).tables
    wide = tables["compare"].set_index("name")
    assert list(wide) == ["2sls", "3sls", "maddala_nelson", "indicator wants_to_hire"]
    np.testing.assert_allclose(wide["indicator wants_to_hire"], fitted.parameters.estimate)
    b, later = fit(TABLE.query("year == 2007")).parameters.estimate, TABLE.query("year == 2013")
    sides = [
        sum(
            value * (1 if "Intercept" in name else later.eval(name.split(":")[1]))
            for name, value in b.filter(regex=f"^{side}:").items()
        )
        for side in ("demand", "supply")
    ]
    error, row = np.minimum(*sides) - later.fte, tables["compare_forecasts"].iloc[1]
    assert (row.mean_absolute_bias, row.mspe) == pytest.approx(
        (error.abs().mean(), (error**2).mean())
    )


@pytest.fixture(scope="module")
def surveyed():
    example = make_example("paper", 1)
    return example.tables, mm.shortage.Spec(**example.sections["spec"]), example.sections["survey"]


def test_markets_are_weighted_means_under_the_inclusion_rule(surveyed):
    tables, spec, survey = surveyed
    markets, answers = tables["markets"].copy(), tables["respondents"]
    thin = answers.market.isin(["H001", "H002"]) & (answers.year == 2007)
    answers = answers[~thin | (answers.groupby(["market", "year"]).cumcount() < 3)]
    markets.loc[markets.market == "H002", "workforce"] = 12
    built = mm.shortage.Problem(
        markets, spec, respondents=answers, survey=mm.shortage.Survey(**survey)
    )
    assert "2 of 360 markets are left out" in built.notes[0] and "H001" not in built.markets.index
    row, own = built._model.table.frame.iloc[0], answers.query("market == 'H002' and year == 2007")
    assert row.wage == pytest.approx(np.average(own.wage, weights=own.weight))


def test_the_survey_bootstrap_rebuilds_the_markets(surveyed):
    tables, spec, survey = surveyed
    settings = mm.shortage.Estimate(
        method="2sls", standard_errors="bootstrap", resample="respondents", replicates=20
    )
    rule = mm.shortage.Survey(**survey | {"least": 15})
    built = mm.shortage.Problem(
        tables["markets"], spec, respondents=tables["respondents"], survey=rule, estimate=settings
    )
    assert len({len(resampled(built._model.study, k)) for k in range(6)}) > 1
    result = built.fit(serial=True)
    assert (result.parameters.std_error > 0).all() and any(
        "survey's error alone" in w for w in result.warnings
    )


def test_the_survey_bootstrap_varies_as_a_multinomial_sample_of_each_year(surveyed):
    tables, spec, survey = surveyed
    built = mm.shortage.Problem(**tables, spec=spec, survey=mm.shortage.Survey(**survey))
    responses, rng = built._model.study.survey[0], np.random.default_rng(0)
    times = np.array([responses.resampled(rng) for _ in range(50)])
    year = responses.year[responses.market]
    assert all((np.bincount(year, each) == np.bincount(year)).all() for each in times)
    assert times.var(axis=0, ddof=1).mean() == pytest.approx(1, abs=0.02)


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
    assert any("gave no estimate" in warning for warning in result.warnings)


BAD = {
    r"'population', row 4: at or below zero": (
        TABLE.assign(population=TABLE.population.mask(TABLE.index == 3, 0)),
        {"demand": "wage", "supply": "part_time"},
    ),
    "a constant indicator": (TABLE.assign(wants_to_hire=0.5), {}),
    "nothing tells them apart": (
        TABLE,
        {"demand": "wage + part_time", "supply": "part_time + wage", "indicators": []},
    ),
    "too few rows to estimate on: 12": (TABLE[:12], {}),
    r"(?s)'fte', row 3: missing.*'part_time', row 8: missing": (
        TABLE.assign(
            fte=TABLE.fte.mask(TABLE.index == 2), part_time=TABLE.part_time.mask(TABLE.index == 7)
        ),
        {},
    ),
    "a market is listed twice": (TABLE.drop(columns="year"), {}),
    "is collinear with": (TABLE, {"supply": "part_time + I(1 - part_time)"}),
    "has no instrument": (TABLE, {"supply": "log(wage) + log(population)", "first_stage": True}),
    "take that out of supply": (TABLE, {"supply_elasticity": 0.3}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(mm.InputError, match=message):
        problem(*BAD[message])
