"""The closed forms against numerical integration of the model as it is stated."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import medmatch_dist as mm
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters

BASE = {
    "demand:Intercept": 5.0,
    "demand:x": 1.0,
    "supply:Intercept": 4.6,
    "supply:z": 0.7,
    "sd:demand": 0.8,
    "sd:supply": 1.3,
}
ONE = {"indicator:Intercept": 0.4, "indicator:slope": 0.9, "sd:indicator": 0.5}
JOINT = {
    **{"indicator:Intercept[a]": 0.4, "indicator:Intercept[b]": 0.1},
    **{"indicator:slope[a]": 0.9, "indicator:slope[b]": -0.3},
    **{"sd:indicator[a]": 0.5, "sd:indicator[b]": 0.7, "correlation:[a][b]": 0.4},
}
CORRELATED = {"correlated_errors": True}
BASE_CORRELATED = BASE | {"correlation:demand_supply": -0.7}
CASES = {
    "Maddala-Nelson": ({}, BASE),
    "one": ({"indicators": ["a"]}, BASE | ONE),
    "mean": ({"indicators": ["a", "b"]}, BASE | ONE),
    "weights": (
        {"indicators": ["a", "b"], "combine": "weights"},
        BASE | ONE | {"weight:a": 0.3, "weight:b": 0.7},
    ),
    "joint": ({"indicators": ["a", "b"], "combine": "joint"}, BASE | JOINT),
    "elasticity": (
        {"indicators": ["a"], "supply_elasticity": "e", "reference_wage": 2.0},
        BASE | ONE,
    ),
}
CASES |= {
    f"{case}, correlated": (keys | CORRELATED, BASE_CORRELATED | values)
    for case, (keys, values) in CASES.items()
    if case in ("Maddala-Nelson", "joint", "elasticity")
}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(18, 5)), columns=[*"xzqab"]).eval("q = q + 4")
    return table.assign(
        p=rng.uniform(0.5, 3, 18),
        wage=rng.uniform(1, 4, 18),
        e=rng.uniform(0, 0.6, 18),
        market=range(10, 28),
    )


def problem_of(table, keys, **estimate):
    spec = mm.shortage.Spec(quantity="q", demand="x", supply="z", population="p", **keys)
    return mm.shortage.Problem(table, spec, estimate=mm.shortage.Estimate(**estimate))


def normal(x, mean, sd):
    return np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


def integrated(row, case):
    """The likelihood, the chance of shortage, E demand, E supply and the variance of the excess."""
    correlation = CASES[case][1].get("correlation:demand_supply", 0)
    case = case.removesuffix(", correlated")
    divisor = 1 - row.e * np.log(row.wage / 2) if case == "elasticity" else 1
    index = {"mean": (row.a + row.b) / 2, "weights": 0.3 * row.a + 0.7 * row.b}.get(case, row.a)

    def density(demand, supply):
        d, s = (demand - 5 - row.x) / 0.8, (supply * divisor - 4.6 - 0.7 * row.z) / 1.3
        sides = np.exp(-(d * d - 2 * correlation * d * s + s * s) / (2 - 2 * correlation**2))
        sides *= divisor / (2 * np.pi * 0.8 * 1.3 * np.sqrt(1 - correlation**2))
        excess = (demand - supply) / row.p
        if case == "joint":
            first = (row.a - 0.4 - 0.9 * excess) / 0.5
            return (
                sides
                * normal(first, 0, 1)
                / 0.5
                * normal(row.b, 0.1 - 0.3 * excess + 0.7 * 0.4 * first, 0.7 * np.sqrt(0.84))
            )
        return sides * (1 if case == "Maddala-Nelson" else normal(index, 0.4 + 0.9 * excess, 0.5))

    def moments(gap):
        return np.outer(
            [density(row.q + gap, row.q), density(row.q, row.q + gap)], [1, gap, gap**2]
        )

    short, long = integrate.quad_vec(moments, 0, 30, epsabs=0, epsrel=1e-12)[0]
    total = short[0] + long[0]
    variance = (short[2] + long[2]) / total - ((short[1] - long[1]) / total) ** 2
    return total, short[0] / total, row.q + short[1] / total, row.q + long[1] / total, variance


@pytest.mark.parametrize("case", CASES)
def test_likelihood_probability_and_expectations_agree_with_integration(table, case):
    keys, values = CASES[case]
    problem = problem_of(table, keys)
    expected = np.array([integrated(row, case) for row in table.itertuples()])
    assert problem.log_likelihood(values) == pytest.approx(np.log(expected[:, 0]).sum(), abs=1e-8)
    found = problem.analyze("groups", values, serial=True).tables["groups_markets"]
    ours = found[["shortage_probability", "expected_demand", "expected_supply"]].assign(
        v=found.unobserved_sd**2
    )
    np.testing.assert_allclose(ours, expected[:, 1:], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("case", "form"),
    [*((case, "exact") for case in CASES), ("weights", "published"), ("elasticity", "published")],
)
def test_gradients_are_slopes_and_coordinates_invert(table, case, form):
    keys, values = CASES[case]
    likelihood = Likelihood(problem_of(table, keys, likelihood=form)._model.setup.sample)
    vector = np.array(list(values.values()))
    point = likelihood.point(Parameters.from_vector(vector, likelihood.sample))
    np.testing.assert_allclose(likelihood.parameters(point).vector, vector)
    value = likelihood.value_and_gradient
    numeric = [
        (value(point + h)[0] - value(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(point))
    ]
    np.testing.assert_allclose(value(point)[1], numeric, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(likelihood.scores(point).sum(axis=0), value(point)[1], atol=1e-9)
    differences = [
        (value(point - h)[1] - value(point + h)[1]) / 2e-6 for h in 1e-6 * np.eye(len(point))
    ]
    np.testing.assert_allclose(
        likelihood.negative_hessian(point), differences, rtol=1e-6, atol=1e-6
    )


def test_the_published_form_is_equations_8_to_10(table):
    demand, supply, p = 5 + table.x, 4.6 + 0.7 * table.z, table.p
    variance = 0.9**2 * (0.8**2 + 1.3**2) / p**2 + 0.5**2
    residual = table.a - 0.4 - 0.9 * (demand - supply) / p
    d, s = (
        stats.norm(
            mean + sign * 0.9 * sd**2 / p / variance * residual,
            sd * np.sqrt(1 + 0.9**2 * sd**2 / p / variance),
        )
        for mean, sd, sign in [(demand, 0.8, 1), (supply, 1.3, -1)]
    )
    printed = (s.pdf(table.q) * d.sf(table.q) + d.pdf(table.q) * s.sf(table.q)) * normal(
        residual, 0, np.sqrt(variance)
    )
    found = problem_of(table, {"indicators": ["a"]}, likelihood="published").log_likelihood(
        BASE | ONE
    )
    assert found == pytest.approx(np.log(printed).sum(), abs=1e-9)
    assert abs(found - problem_of(table, {"indicators": ["a"]}).log_likelihood(BASE | ONE)) > 1
