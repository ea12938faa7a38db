"""Quantities and wages on any scale: elasticities, a known elasticity and totals in people."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import medmatch_dist as mm
from medmatch_dist.report.html import render_html
from medmatch_dist.report.text import cell, render_result
from tests.codes import the


def make_markets(count=600):
    """Demand and supply are linear in logs, with elasticities of -0.8 and 0.36."""
    rng = np.random.default_rng(0)
    x, z, wage, size, demand, supply = rng.normal(size=(6, count))
    demand = np.exp(5.05 - 0.16 * wage + 0.3 * x + 0.1 * demand)
    supply = np.exp(5 + 0.072 * wage + 0.3 * z + 0.1 * supply)
    table = pd.DataFrame(
        {"x": x, "z": z, "wage": np.exp(5 + 0.2 * wage), "excess": demand - supply}
    )
    table = table.assign(fte=np.minimum(demand, supply), population=np.exp(7 + 0.3 * size))
    return table.assign(market=1000 + np.arange(count), hours=rng.uniform(30, 50, count))


TABLE = make_markets()
SMALL = TABLE[:30]
# Each quantity, as a function of people and the market's row.
FORMS = {
    "log(fte)": lambda n, row: np.log(n),
    "I(log(fte) / log(10))": lambda n, row: np.log10(n),
    "log1p(fte)": lambda n, row: np.log1p(n),
    "sqrt(fte)": lambda n, row: np.sqrt(n),
    "I(1000 / population * fte)": lambda n, row: 1000 * n / row.population,
    "I(log(fte) - log(population))": lambda n, row: np.log(n / row.population),
    "I(-log(population / fte))": lambda n, row: np.log(n / row.population),
    "I((fte - 100) / 50)": lambda n, row: (n - 100) / 50,
    "I(3 - (1 - fte ** 0.3))": lambda n, row: 2 + n**0.3,
    "I(1.002 ** abs(fte))": lambda n, row: 1.002**n,
}


def problem(table=TABLE, **keys):
    spec = {"quantity": "log(fte)", "demand": "log(wage) + x", "supply": "log(wage) + z"} | keys
    estimate = mm.shortage.Estimate(starts=1)
    return mm.shortage.Problem(table, mm.shortage.Spec(**spec), estimate=estimate)


@cache
def with_quantity(quantity):
    return problem(SMALL, quantity=quantity, demand="x", supply="z")


@pytest.fixture(scope="module")
def logged():
    return problem().fit(serial=True)


@pytest.mark.parametrize("quantity", FORMS)
def test_expected_people_agree_with_integration_over_people(quantity):
    form = FORMS[quantity]
    observed = form(SMALL.fte, SMALL)
    centre, sd = observed.mean(), observed.std()
    values = {"demand:Intercept": centre, "demand:x": sd, "supply:Intercept": centre}
    values |= {"supply:z": sd / 2, "sd:demand": 1.5 * sd, "sd:supply": sd / 2}
    built = with_quantity(quantity)
    found = built.analyze("groups", values, serial=True).tables["groups_markets"]
    means = np.array([centre + sd * SMALL.x, centre + sd / 2 * SMALL.z])
    sds, n = np.array([[1.5 * sd], [sd / 2]]), SMALL.fte.to_numpy()
    seen = stats.norm.pdf(observed, means, sds)[::-1]
    # A gap's moments are integrals of its survival function, so nothing needs to be inverted.
    steps = np.linspace(0, 7, 3001)[:, None, None]
    gaps = n * np.expm1(steps)
    with np.errstate(over="ignore"):
        rows = pd.Series({"population": SMALL.population.to_numpy()})
        beyond = seen * stats.norm.sf(form(n + gaps, rows), means, sds)
    first, second = (
        integrate.simpson(power * beyond * (n + gaps), x=steps[:, 0, 0], axis=0) / beyond[0].sum(0)
        for power in (1, 2 * gaps)
    )
    expected = [n, *(n + first), np.sqrt(second.sum(axis=0) - (first[0] - first[1]) ** 2)]
    columns = ["people", "people_demanded", "people_supplied", "people_unobserved_sd"]
    np.testing.assert_allclose(found[columns].T, expected, rtol=1e-6)
    assert built.warnings == []


@pytest.mark.parametrize("quantity", FORMS)
def test_the_slope_in_people_and_its_change_are_derivatives(quantity):
    scale = with_quantity(quantity)._model.setup.sample.scale
    low, here, high = (FORMS[quantity](SMALL.fte * np.exp(h), SMALL) for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(scale.slope, (high - low) / 2e-3, rtol=1e-5)
    slope_change = (high - 2 * here + low) / 1e-6 / scale.slope
    np.testing.assert_allclose(scale.slope_change, slope_change, atol=1e-5)


def test_people_stay_right_far_in_the_tails():
    values = {"demand:Intercept": 140.0, "demand:x": 50.0, "supply:Intercept": 140.0}
    values |= {"supply:z": 50.0, "sd:demand": 0.01, "sd:supply": 3.0}
    built = problem(SMALL, quantity="I(fte + 1)", demand="x", supply="z")
    found = built.analyze("groups", values, serial=True).tables["groups_markets"]
    np.testing.assert_allclose(found.excess_people, found.excess_demand, rtol=1e-6)
    np.testing.assert_allclose(found.people_unobserved_sd, found.unobserved_sd, rtol=1e-3)


def test_the_total_in_people_is_recovered_with_the_delta_methods_error(logged):
    total, at = logged.tables["totals"].iloc[-1], logged.parameters.estimate.to_numpy()
    assert total.people_lower < TABLE.excess.sum() < total.people_upper and not logged.warnings

    def excess(b):  # by the lognormal's partial expectation
        q, wage, sd = np.log(TABLE.fte.to_numpy()), np.log(TABLE.wage), b[6:, None]
        means = np.array([b[0] + b[1] * wage + b[2] * TABLE.x, b[3] + b[4] * wage + b[5] * TABLE.z])
        seen, beyond = stats.norm.pdf(q, means, sd)[::-1], stats.norm.sf(q, means, sd)
        gaps = np.exp(means + sd**2 / 2) * stats.norm.sf(q, means + sd**2, sd) - np.exp(q) * beyond
        return np.sum(np.subtract(*(seen * gaps)) / (seen * beyond).sum(axis=0))

    slope = np.array([excess(at + h) - excess(at - h) for h in 1e-6 * np.eye(8)]) / 2e-6
    error = np.sqrt(slope @ logged.covariance @ slope)
    ends = stats.norm.interval(0.95, excess(at), np.hypot(error, total.people_unobserved_sd))
    found = total[["excess_people", "people_std_error", "people_lower", "people_upper"]]
    np.testing.assert_allclose(found.astype(float), [excess(at), error, *ends], rtol=1e-5)
    assert logged.tables["maxima"].excess_people[0] == pytest.approx(total.excess_people)
    assert f"is {total.excess_people:,.0f} people" in render_html(logged, draw=False)[0]


@pytest.mark.parametrize("quantity", ["log(fte)", "I(log(2000 * fte) / log(10))", "log1p(fte)"])
def test_a_known_elasticity_is_an_offset_in_logs(quantity):
    keys = {"quantity": quantity, "supply": "z", "supply_elasticity": 0.36}
    result = problem(**keys).fit(serial=True)
    total = result.tables["totals"].iloc[-1]
    assert total.people_lower < TABLE.excess.sum() < total.people_upper
    assert result.tables["elasticities"].estimate.tolist() == pytest.approx([-0.8, 0.36], abs=0.08)
    if quantity == "log(fte)":
        values = result.parameters.estimate.to_dict() | {"supply:log(wage)": 0.36}
        values["supply:Intercept"] -= 0.36 * np.log(TABLE.wage).mean()
        assert problem().log_likelihood(values) == pytest.approx(result.log_likelihood)


def test_a_known_elasticity_does_not_depend_on_the_quantitys_origin_or_unit():
    keys = {"supply": "z", "supply_elasticity": 0.36}
    plain, moved = (
        problem(quantity=q, **keys).fit(serial=True) for q in ("fte", "I((fte - 100) / 50)")
    )
    np.testing.assert_allclose(
        moved.tables["totals"][["excess_people", "people_std_error", "people_lower"]],
        plain.tables["totals"][["excess_demand", "std_error", "lower"]],
        rtol=1e-6,
    )
    pd.testing.assert_frame_equal(moved.tables["elasticities"], plain.tables["elasticities"])
    assert " fte " in the("shortage-wrong-scale", plain.warnings)


@pytest.mark.parametrize("name", ["fte", "workers"])
def test_a_rates_elasticity_is_that_of_its_numerator(name):
    table = TABLE.assign(**{name: TABLE.fte * TABLE.population})
    rate = problem(table, quantity=f"I({name} / population)").fit(serial=True)
    slopes = rate.parameters.estimate[["demand:log(wage)", "supply:log(wage)"]]
    np.testing.assert_allclose(rate.tables["elasticities"].estimate, slopes / TABLE.fte.mean())


def test_a_wages_elasticity_is_taken_market_by_market_and_without_jumps():
    table = TABLE.assign(wage=TABLE.wage.round())
    demand = "I(wage ** 2) + wage:x + x + I(wage > 150)"
    result = problem(table, demand=demand).fit(serial=True)
    b = result.parameters.estimate
    each = 2 * b["demand:I(wage ** 2)"] * table.wage**2 + b["demand:wage:x"] * table.wage * table.x
    assert (table.wage == 150).any()
    assert result.tables["elasticities"].estimate[0] == pytest.approx(each.mean())
    assert "I(wage > 150)" in the("shortage-wage-jumps", result.warnings)


@pytest.mark.parametrize(
    ("keys", "code", "values"),
    [
        ({"quantity": "log(fte * hours)"}, "people-guessed", r"^fte \* hours "),
        ({"quantity": "I(log(fte) + log(hours))"}, "people-unclear", r"log\(hours\)"),
        ({"quantity": "I(fte * wage)", "people": "fte"}, "people-unclear", r"fte \* wage"),
        (
            {"quantity": "I(population / fte)", "population": "population"},
            "people-unclear",
            "/ fte",
        ),
        ({"quantity": "I(fte / (fte + population))"}, "no-totals-in-people", " fte "),
        ({"quantity": "I(-1 / fte)"}, "no-totals-in-people", " fte "),
        ({"quantity": "lf"}, "logged-column", "^lf .* fte.*spec.quantity"),
        (
            {"wage": "lw", "demand": "lw + x", "supply": "lw + z"},
            "logged-column",
            "^lw .* wage.*spec.wage",
        ),
        ({"quantity": "excess"}, "logged-column", "^excess .*negative"),
        ({"indicators": ["hours"], "population": "population"}, "relative-excess", " population"),
        ({"indicators": ["hours", "population"]}, "dominant-indicator", "^population "),
    ],
)
def test_a_doubtful_scale_is_named(keys, code, values):
    table = SMALL.assign(lf=np.log(SMALL.fte).round(3), lw=np.log10(SMALL.wage))
    (warning,) = problem(table, **keys).warnings
    assert warning.code == f"shortage-{code}" and re.search(values, warning)


def test_people_that_are_not_known_give_no_number_until_they_are_named():
    quantity = "I(log(fte) + log(hours))"
    unknown = problem(quantity=quantity).fit(serial=True).tables
    assert unknown["elasticities"].estimate.isna().all() and "people" not in unknown["totals"]
    for people, total in ("fte", TABLE.fte.sum()), ("hours", TABLE.hours.sum()):
        named = problem(quantity=quantity, people=people)._model.setup.sample.scale
        assert named.people.sum() == pytest.approx(total) and named.warning is None
    assert problem(quantity="log(fte+hours)", people="fte + hours").warnings == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"people": "hours"}, "no part of spec.quantity"),
        ({"quantity": "I(1 / fte)"}, "does not rise with fte"),
        (
            {"quantity": "I(log(fte) + log(hours))", "supply": "z", "supply_elasticity": 0.3},
            "Set spec.people",
        ),
    ],
)
def test_an_impossible_scale_is_refused(keys, message):
    with pytest.raises(mm.InputError, match=message):
        problem(SMALL, **keys)


def test_the_printout_gives_the_total_in_people(logged):
    assert cell(logged.tables["totals"].excess_people.iloc[-1]) in render_result(logged)
