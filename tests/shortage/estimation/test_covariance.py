"""Every variance and interval, against estimating equations written out from the stated model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from statsmodels.api import OLS

import medmatch_dist as mm
from medmatch_dist.shortage.estimation.bootstrap import resampled
from medmatch_dist.shortage.estimation.score_tests import scale_test
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters

COUNT = 400
SPEC = {"quantity": "fte", "demand": "log(wage) + x", "supply": "log(wage) + z + v"}


def make_markets(count, seed=0):
    """The wage's own shock moves both sides. Each market has two years."""
    rng = np.random.default_rng(seed)
    x, z, v, shock, demand, supply = rng.normal(size=(6, count))
    log_wage = 0.1 * x - 0.1 * z - 0.05 * v + 0.15 * shock
    demand = 21 - 12 * log_wage + 3 * x + 1.5 * shock + 1.5 * demand
    supply = 20 + 7 * log_wage + 3 * z + v - shock + 1.5 * supply
    table = pd.DataFrame({"x": x, "z": z, "v": v, "wage": np.exp(log_wage)})
    table = table.assign(fte=np.minimum(demand, supply), excess=demand - supply)
    return table.assign(market=1000 + np.arange(count) // 2, year=np.arange(count) % 2)


TABLE = make_markets(COUNT)
ONE, WAGE = np.ones(COUNT), np.log(TABLE.wage.to_numpy())
INSTRUMENTS = np.column_stack([ONE, TABLE.x, TABLE.z, TABLE.v])
FIRST = np.linalg.lstsq(INSTRUMENTS, WAGE, rcond=None)[0]


def problem(first_stage, table=TABLE, spec=None, **estimate):
    spec = mm.shortage.Spec(**SPEC | (spec or {}), first_stage=first_stage)
    settings = mm.shortage.Estimate(**{"starts": 1} | estimate)
    return mm.shortage.Problem(table, spec, estimate=settings)


@cache
def fit(first_stage, errors):
    return problem(first_stage, standard_errors=errors, replicates=20).fit(serial=True)


def each_market(values, first_stage):
    """Maddala and Nelson's log likelihood, and the mean and variance of excess demand.

    `values` are the parameters, followed by the first stage's coefficients if there is one.
    """
    wage, q, shifts = WAGE, TABLE.fte.to_numpy(), np.zeros((2, COUNT))
    if first_stage == "fitted":
        wage = INSTRUMENTS @ values[-4:]
    elif first_stage:
        shifts = np.outer(values[9:11], WAGE - INSTRUMENTS @ values[-4:])
    means = shifts + np.array(
        [values[:3] @ [ONE, wage, TABLE.x], values[3:7] @ [ONE, wage, TABLE.z, TABLE.v]]
    )
    sd = values[7:9, None]
    z = (q - means) / sd
    density, beyond = np.exp(-z * z / 2) / np.sqrt(2 * np.pi), stats.norm.sf(z)
    branches = beyond * (density / sd)[::-1]
    chance, gap = branches / branches.sum(axis=0), density / beyond - z
    excess = np.subtract(*(chance * sd * gap))
    square = (chance * sd**2 * (1 - z * gap)).sum(axis=0)
    return np.log(branches.sum(axis=0)), excess, square - excess**2


def jacobian(function, at, step=1e-4):
    moves = [function(at + h) - function(at - h) for h in step * np.eye(len(at))]
    return np.moveaxis(np.array(moves), 0, -1) / (2 * step)


@cache
def reference(first_stage):
    """The estimates of both stages, and their covariance by each method."""
    own = fit(first_stage, "hessian").parameters.estimate.to_numpy()
    at, k = np.append(own, FIRST if first_stage else []), len(own)

    def equations(values):
        scores = jacobian(
            lambda v: each_market(np.append(v, values[k:]), first_stage)[0], values[:k]
        )
        if not first_stage:
            return scores
        return np.hstack([scores, INSTRUMENTS * (WAGE - INSTRUMENTS @ values[k:])[:, None]])

    each, slope = equations(at), jacobian(lambda v: equations(v).sum(axis=0), at)
    assert np.abs(np.linalg.solve(slope, each.sum(axis=0))).max() < 1e-5
    sums = each[::2] + each[1::2]
    # Murphy and Topel use the information equality for the likelihood's own scores.
    plain = each.T @ each
    plain[:k, :k] = -slope[:k, :k]
    if first_stage is True:
        plain = block_diag(plain[:k, :k], plain[k:, k:])
    clustered = sums.T @ sums * len(sums) / (len(sums) - 1)
    middles = {"hessian": plain, "robust": each.T @ each, "cluster": clustered}
    bread = np.linalg.inv(slope)
    return at, {name: bread @ middle @ bread.T for name, middle in middles.items()}


@pytest.mark.parametrize("first_stage", [False, True, "fitted"])
@pytest.mark.parametrize("errors", ["hessian", "cluster"])
def test_errors_and_intervals_are_those_of_the_stacked_equations(first_stage, errors):
    result, (at, covariances) = fit(first_stage, errors), reference(first_stage)
    k, tables, covariance = len(result.parameters), result.tables, covariances[errors]
    for name, matrix in covariances.items():
        np.testing.assert_allclose(tables["standard_errors"][name] ** 2, np.diag(matrix)[:k], 1e-4)
    sizes = np.outer(*[result.parameters.std_error] * 2)
    np.testing.assert_allclose(result.covariance / sizes, covariance[:k, :k] / sizes, atol=1e-4)
    elasticities = np.sqrt(np.diag(covariance)[[1, 4]]) / TABLE.fte.mean()
    np.testing.assert_allclose(tables["elasticities"].std_error, elasticities, rtol=1e-4)

    _, excess, variance = each_market(at, first_stage)
    slopes = jacobian(lambda values: each_market(values, first_stage)[1], at)
    groups = np.array([TABLE.year == 0, TABLE.year == 1, ONE])
    markets = np.eye(COUNT)[np.argsort(TABLE.year.to_numpy(), kind="stable")]
    for name, members in ("shortage", markets), ("totals", groups):
        error = np.sqrt(np.diag(members @ slopes @ covariance @ slopes.T @ members.T))
        expected = np.column_stack([members @ excess, error, np.sqrt(members @ variance)])
        found = tables[name][["excess_demand", "std_error", "unobserved_sd"]]
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    ends = stats.norm.interval(0.95, expected[:, 0], np.hypot(error, expected[:, 2]))
    np.testing.assert_allclose(tables["totals"][["lower", "upper"]].T, ends, atol=1e-3 * error[0])


@pytest.mark.parametrize("errors", ["cluster", "bootstrap"])
def test_analyses_have_the_errors_of_the_estimate(errors):
    result, built = fit(True, errors), problem(True, standard_errors=errors, replicates=20)
    tables = built.analyze("groups", result, by=["year"], serial=True).tables
    pd.testing.assert_frame_equal(tables["groups"], result.tables["totals"])
    if errors == "cluster":
        tables = built.analyze("compare", models=["maddala_nelson"], serial=True).tables
        totals = tables["compare_totals"].drop(columns="model")
        pd.testing.assert_frame_equal(totals, result.tables["totals"][totals.columns])
        found = tables["compare_coefficients"].std_error
        np.testing.assert_allclose(found, result.parameters.std_error)


def test_each_replicate_has_its_own_first_stage_in_the_totals():
    result = fit(True, "bootstrap")
    tables = result.tables
    draws = np.hstack([tables["replicates"], tables["first_stage_replicates"]])
    totals = [each_market(values, True)[1].sum() for values in draws]
    assert tables["totals"].std_error.iloc[-1] == pytest.approx(np.std(totals, ddof=1))
    np.testing.assert_allclose(result.covariance, tables["replicates"].cov())
    sample = resampled(problem(True)._model.study, 0)
    rows = TABLE.set_index("fte").loc[sample.quantity].reset_index()
    assert len(rows) == COUNT > rows.fte.nunique()
    assert (rows.groupby("market").year.mean() == 0.5).all()  # a market's years stay together
    first = OLS(np.log(rows.wage), rows.assign(one=1.0)[["one", "x", "z", "v"]]).fit()
    np.testing.assert_allclose(draws[0, -4:], first.params)


def test_the_bootstraps_own_error_is_that_of_a_standard_deviation():
    result = fit(True, "bootstrap")
    kurtosis = np.median(stats.kurtosis(result.tables["replicates"], fisher=False))
    relative_variance_of_variance = kurtosis / 20 - 17 / (20 * 19)
    assert f"about {np.sqrt(relative_variance_of_variance) / 2:.0%}." in result.notes[-1]


@pytest.mark.parametrize("errors", ["hessian", "cluster"])
def test_the_first_stage_agrees_with_statsmodels(errors):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": TABLE.market}}
    theirs = OLS(WAGE, INSTRUMENTS).fit(**options if errors == "cluster" else {})
    tables = fit(True, errors).tables
    np.testing.assert_allclose(tables["first_stage"].std_error, np.roll(theirs.bse, -1))
    tests = [theirs.f_test(np.eye(4)[rows]).fvalue for rows in ([2, 3], [1])]
    np.testing.assert_allclose(tables["first_stage_tests"].f_statistic, tests)


@pytest.mark.parametrize("is_exogenous", [True, False])
def test_the_control_function_recovers_the_truth(is_exogenous):
    table = make_markets(3000)
    if is_exogenous:
        rng, wage = np.random.default_rng(1), np.log(table.wage)
        demand = 21 - 12 * wage + 3 * table.x + 1.5 * rng.normal(size=3000)
        supply = 20 + 7 * wage + 3 * table.z + table.v + 1.5 * rng.normal(size=3000)
        table = table.assign(fte=np.minimum(demand, supply), excess=demand - supply)
    result = problem(True, table).fit(serial=True)
    controls = [0, 0] if is_exogenous else [1.5 / 0.15, -1 / 0.15]
    found, total = result.parameters, result.tables["totals"].iloc[-1]
    truth = [21, -12, 3, 20, 7, 3, 1, 1.5, 1.5, *controls]
    assert ((found.estimate - truth) / found.std_error).abs().max() < 3 and not result.warnings
    assert abs(total.excess_demand - table.excess.sum()) < 3 * total.std_error
    assert list(found.index[-2:]) == ["demand:control(log(wage))", "supply:control(log(wage))"]


@pytest.mark.parametrize(
    ("demand", "supply", "control"),
    [
        ("wage + x", "wage + wage:v + z + v", "wage"),
        ("wage + x", "log(wage) + z", "log(wage)"),
        ("sqrt(wage) + x", "z", "sqrt(wage)"),
    ],
)
def test_there_is_one_control_however_the_wage_enters(demand, supply, control):
    names = problem(True, spec={"demand": demand, "supply": supply}).parameter_names
    assert [n for n in names if "control" in n] == [
        f"{side}:control({control})" for side in ("demand", "supply")
    ]


def test_the_likelihood_ratio_has_a_degree_of_freedom_for_each_slope():
    noise = np.random.default_rng(2).normal(size=(COUNT, 2))
    table, spec = TABLE.assign(a=noise[:, 0], b=noise[:, 1]), {"indicators": ["a", "b"]}
    result = problem(False, table, spec | {"combine": "joint"}).fit(serial=True)
    own = stats.multivariate_normal(noise.mean(axis=0), np.cov(noise.T, ddof=0)).logpdf(noise).sum()
    statistic = 2 * (result.log_likelihood - fit(False, "hessian").log_likelihood - own)
    row = result.tables["likelihood_ratio"].iloc[0]
    assert row.p_value == pytest.approx(stats.chi2(2).sf(statistic))


def test_copies_of_markets_are_no_evidence():
    copies = pd.concat([TABLE.assign(year=TABLE.year + 2 * k) for k in range(4)])
    result = problem(False, copies).fit(serial=True)
    at, covariances = reference(False)
    ratio = 4 * np.trace(np.linalg.solve(covariances["hessian"], covariances["cluster"])) / len(at)
    expected = f"Clustered variances are about {ratio * 199 / 200:.1f} times"
    assert any(expected in warning for warning in result.warnings)
    clustered = fit(False, "cluster").parameters.std_error
    np.testing.assert_allclose(result.tables["standard_errors"].cluster, clustered, rtol=1e-5)


def test_forecasts_use_the_first_stage_of_the_other_markets_and_the_mean_of_the_lesser():
    found = problem(True).analyze(
        "compare", models=["maddala_nelson"], holdout="year == 1", serial=True
    )
    early, late = (TABLE[TABLE.year == year].assign(one=1.0) for year in (0, 1))
    b = problem(True, early).fit(serial=True).parameters.estimate.to_numpy()
    terms, wage = ["one", "x", "z", "v"], np.log(late.wage)
    residual = wage - OLS(np.log(early.wage), early[terms]).fit().predict(late[terms])
    demand = b[0] + b[1] * wage + b[2] * late.x + b[9] * residual
    supply = b[3] + b[4] * wage + b[5] * late.z + b[6] * late.v + b[10] * residual
    grid = np.linspace(-20, 60, 1601)[:, None]
    survival = stats.norm.sf(grid, demand, b[7]) * stats.norm.sf(grid, supply, b[8])
    error = -20 + np.trapezoid(survival, grid, axis=0) - late.fte
    row = found.tables["compare_forecasts"].iloc[0]
    assert row.bias == pytest.approx((np.minimum(demand, supply) - late.fte).mean())
    assert row.expectation_bias == pytest.approx(error.mean(), abs=1e-6)
    assert row.expectation_mspe == pytest.approx((error**2).mean())


def test_wages_that_react_to_both_errors_are_warned_of():
    rng = np.random.default_rng(0)
    x, z, shock, demand, supply, noise = rng.normal(size=(6, 4000))
    wage = 0.12 * (x - z) + 0.1 * shock + 0.075 * (demand - supply)
    demand, supply = 21 - 12 * wage + 3 * x + 1.5 * demand, 20 + 7 * wage + 3 * z + 1.5 * supply
    table = pd.DataFrame({"x": x, "z": z, "wage": np.exp(wage), "fte": np.minimum(demand, supply)})
    table["hiring"] = 0.4 * (demand - supply) + noise
    spec = {"supply": "log(wage) + z", "indicators": ["hiring"]}
    assert any("wages reacted" in w for w in problem(True, table, spec).fit(serial=True).warnings)


def test_error_products_are_the_score_of_a_correlation():
    sample, (at, _) = problem(False)._model.study.sample, reference(False)
    z = (sample.quantity - [sample.sides[0].mean(at[:3]), sample.sides[1].mean(at[3:7])]) / at[
        7:, None
    ]

    def correlated(rho):
        beyond = stats.norm.sf((z - rho * z[::-1]) / np.sqrt(1 - rho**2))
        return np.log((beyond * (stats.norm.pdf(z) / at[7:, None])[::-1]).sum(axis=0))

    likelihood = Likelihood(sample)
    found = likelihood.error_products(likelihood.point(Parameters.of(at, sample)))
    np.testing.assert_allclose(found, jacobian(correlated, np.zeros(1))[:, 0], atol=1e-6)


def test_the_score_test_of_the_scale_is_a_regression_of_ones_on_scores():
    study, (at, _) = problem(False)._model.study, reference(False)
    means = np.array([at[:3] @ [ONE, WAGE, TABLE.x], at[3:7] @ [ONE, WAGE, TABLE.z, TABLE.v]])
    index = stats.zscore(means, axis=1)

    def wider(added):
        mean, sd = (
            means + added[:2, None] * index**2,
            at[7:, None] * np.exp(added[2:, None] * index),
        )
        density, beyond = (f(TABLE.fte, mean, sd) for f in (stats.norm.pdf, stats.norm.sf))
        return np.log((beyond * density[::-1]).sum(axis=0))

    own = jacobian(lambda values: each_market(values, False)[0], at)
    scores = np.hstack([own, jacobian(wider, np.zeros(4))])
    statistic = OLS(ONE[::2], scores[::2] + scores[1::2]).fit().ess
    likelihood = Likelihood(study.sample)
    found = scale_test(
        likelihood, likelihood.point(Parameters.of(at, study.sample)), study.clusters
    )
    assert found == pytest.approx((statistic, 4, stats.chi2(4).sf(statistic)), rel=1e-4)
