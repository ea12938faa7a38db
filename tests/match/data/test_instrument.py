"""The instrument for salary: its first stage and its warnings."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.stats.diagnostic import het_breuschpagan, het_white

from medmatch_dist import InputError
from medmatch_dist.match import Estimate, Moments, Problem, Spec
from medmatch_dist.match.data.instrument_tables import instrument_warnings
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import (
    conditional_variances,
)
from medmatch_dist.match.estimators.simulated_moments.variance.resampling import resampled_variance
from medmatch_dist.match.example import make_example
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.pool import SerialPool
from tests.codes import codes, having
from tests.match import economy

FORMULA = "salary ~ np.log(beds) + rural + competitor_rate + C(market)"
TERMS = ["np.log(beds)", "rural", "competitor_rate"]


@pytest.fixture(scope="module")
def example():
    return make_example("small", 0, endogenous=True)


def build(example, programs=None, spec=None, **estimate):
    return Problem(
        example.residents,
        example.programs if programs is None else programs,
        Spec(**example.spec | (spec or {})),
        estimate=Estimate(**estimate),
        prepare=example.prepare,
    )


def test_the_first_stage_agrees_with_statsmodels_and_leaves_out_held_out_markets(example):
    problem = build(example, holdout=[2010])
    every = problem._model.tables.programs.frame
    used = every[every.market < 2010]
    clusters = {"groups": used.program.factorize()[0]}
    other = smf.ols(FORMULA, used).fit(cov_type="cluster", cov_kwds=clusters)
    tables = problem.analyze("describe").tables
    np.testing.assert_allclose(tables["first_stage"].estimate, other.params[TERMS])
    np.testing.assert_allclose(tables["first_stage"].std_error, other.bse[TERMS])
    tests = tables["first_stage_tests"]
    assert tests.statistic[0] == pytest.approx(other.tvalues["competitor_rate"] ** 2)
    assert tests.test.value_counts().to_dict() == {"instruments": 1, "Breusch-Pagan": 3, "White": 3}
    first = used.market == 2007
    residual = other.resid[first] - np.average(other.resid[first], weights=used.capacity[first])
    np.testing.assert_allclose(
        problem._model.design.markets[0].program_values[-1], residual, atol=1e-12
    )
    assert problem.parameter_names[-2] == "utility:control(salary)" and not problem.warnings


def test_replicates_estimate_the_first_stage_again(example):
    problem = build(example)
    first_stage, programs = problem._model.design.first_stage, problem._model.tables.programs.frame
    rng = np.random.default_rng(0)
    chosen = {
        name: rng.integers(len(rows), size=len(rows)) for name, rows in first_stage.rows.items()
    }
    resample = programs.iloc[
        np.concatenate([first_stage.rows[k][rows] for k, rows in chosen.items()])
    ]
    refitted = smf.ols(FORMULA, resample.reset_index()).fit().params[TERMS]
    np.testing.assert_allclose(
        first_stage.fit.coefficients + first_stage.resampled_error(chosen), refitted
    )
    wild = first_stage.wild_errors(4000, 0, "test")
    np.testing.assert_allclose(wild.std(axis=0), first_stage.fit.table().std_error, rtol=0.05)


def test_first_stage_error_reaches_the_moments(example):
    """An error in the instrument's coefficient is a known move of the utility parameters."""
    problem = build(example)
    model, truth = problem._model, pd.Series(example.truth)[problem.parameter_names]
    first_stage, error = model.design.first_stage, 0.05
    # control + error * instrument = control + error * (salary - others - control) / coefficient
    beds, rural, coefficient = first_stage.fit.coefficients
    move = pd.Series({"salary": 1, "log(beds)": -beds, "rural": -rural, "control(salary)": -1})
    move = (truth["utility:control(salary)"] * error / coefficient * move).add_prefix("utility:")
    up, down = (problem.simulated_moments(truth.add(s * move, fill_value=0), 400) for s in (1, -1))
    expected = ((up - down) / 2) ** 2

    noisy = replace(first_stage, fit=replace(first_stage.fit, influence=np.array([[0, 0, error]])))
    simulator = Simulator(
        model.design.markets, model.estimator.moments, SerialPool(model.estimator.held_markets()), 0
    )
    without, with_error = (
        np.diag(conditional_variances(simulator, s, truth.to_numpy(), 1000, 100, "x").conditional)
        for s in (None, noisy)
    )
    largest = np.argmax(expected / without)
    assert expected.iloc[largest] > 2 * without[largest]
    assert (with_error - without)[largest] == pytest.approx(expected.iloc[largest], rel=0.15)
    designs = [replace(model.design, first_stage=stage) for stage in (None, first_stage)]
    papers = [resampled_variance(simulator, each, truth.to_numpy(), 40) for each in designs]
    assert not np.allclose(*papers, rtol=1e-3, atol=0)


def test_warnings(example):
    rng, programs = np.random.default_rng(0), example.programs
    weak = build(example, programs.assign(noise=rng.normal(size=640)), {"instruments": ["noise"]})
    assert codes(weak.warnings) == ["match-weak-instrument"]
    uneven = programs.assign(salary=programs.salary + programs.rural * rng.normal(size=640))
    assert having("match-heteroskedastic-first-stage", build(example, uneven).warnings)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"salary": None}, "needs spec.salary"),
        ({"instruments": ["log(salary)"]}, "made from the salary itself"),
        ({"instruments": ["I(2 * rural)"]}, "adds nothing"),
        ({"instruments": ["market"]}, "adds nothing"),
        ({"instruments": ["copy"]}, "explains all of salary"),
        ({"instruments": ["mcat"]}, "programs' own columns"),
    ],
)
def test_bad_instruments(example, spec, message):
    with pytest.raises(InputError, match=message):
        build(example, example.programs.assign(copy=2 * example.programs.salary), spec)


@pytest.mark.filterwarnings("ignore:The design matrix is rank")  # an indicator is its own square
def test_the_first_stages_tests_and_plots():
    residents, programs = economy.tables()
    rng = np.random.default_rng(0)
    programs["rate"] = programs.salary + rng.normal(size=len(programs))
    programs["salary"] += 3 * (programs.market == "m1")
    spec = {"salary": "salary", "instruments": ["rate"]}
    problem = economy.problem((residents, programs), spec, Moments(weight_replicates=200))
    tables = problem._model.data_tables

    used = programs.query("capacity > 0").assign(size=lambda t: np.log(t.beds))
    fit = smf.ols("salary ~ size + rural + rate + C(market)", used).fit()
    expected = []
    for _, part in used.groupby("market"):
        x = sm.add_constant(part[["size", "rural", "rate"]])
        expected += [test(fit.resid[part.index], x)[:2] for test in (het_breuschpagan, het_white)]
    np.testing.assert_allclose(tables["first_stage_tests"][["statistic", "p_value"]][1:], expected)

    rate, salary = (
        smf.ols(f"{name} ~ size + rural + C(market)", used).fit().resid
        for name in ("rate", "salary")
    )
    fitted = fit.fittedvalues - used.groupby("market").salary.transform("mean") + used.salary.mean()

    def binned(values, by):
        return [part.mean() for part in np.array_split(values.to_numpy()[np.argsort(by)], 20)]

    points = [
        binned(fit.params["rate"] * rate, rate),
        binned(salary, rate),
        binned(fitted, fitted),
        np.sqrt(binned(fit.resid**2, fitted)),
    ]
    np.testing.assert_allclose(tables["first_stage_bins"].T, points)


@pytest.mark.parametrize(
    ("strength", "p_value", "count"), [(10.1, 0.0051, 0), (9.9, 0.0051, 1), (10.1, 0.0049, 1)]
)
def test_the_first_stage_warns_below_an_f_of_10_and_at_1_percent_over_all_tests(
    strength, p_value, count
):
    tests = pd.DataFrame(
        {"market": ["", "a", "a"], "statistic": [strength, 1, 1], "p_value": [0, p_value, 0.5]}
    )
    assert len(list(instrument_warnings(tests))) == count
