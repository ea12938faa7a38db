"""No table of the shortage model depends on how its inputs were written down."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.shortage.analyses import ANALYSES
from medmatch_dist.shortage.estimation.outcomes import IN_PEOPLE
from medmatch_dist.shortage.session import ShortageSession
from medmatch_dist.workflow.analysis import AtParameters
from tests.invariance.harness import (
    Inputs,
    analysis_tables,
    assert_same,
    registered,
    relabelled,
    renamed,
    shuffled,
)

KINDS = registered(ANALYSES)
REGIONS = 80
# Which markets a replicate draws goes by the order of their ids, so these change as with a seed.
BOOTSTRAP_TABLES = {"bootstrap", "replicates", "first_stage_replicates"}
CORRELATION_TABLES = {"correlation_test", "compare_correlation_tests"}


def _inputs():
    """A log per head, a control function, a known elasticity and a survey, all at once."""
    rng, count = np.random.default_rng(0), 2 * REGIONS
    income, hours, shock, size, demand, supply = rng.normal(size=(6, count))
    wage = 0.1 * income - 0.15 * hours + 0.1 * shock
    demand = -1.95 - 0.8 * wage + 0.2 * income + 0.03 * shock + 0.05 * demand
    supply = -2 + 0.4 * wage + 0.2 * hours + 0.05 * supply
    markets = pd.DataFrame(
        {
            "market": [f"m{k:02d}" for k in range(REGIONS)] * 2,
            "year": np.repeat(["early", "late"], REGIONS),
            "area": np.tile(["east", "west"], REGIONS),
            "income": income,
            "hours": hours,
            "pay": np.exp(5 + wage),
            "population": np.exp(6 + 0.5 * size),
        }
    )
    markets["fte"] = markets.population * np.exp(np.minimum(demand, supply))
    respondents = markets.loc[markets.index.repeat(2), ["market", "year"]].reset_index(drop=True)
    respondents["weight"] = rng.uniform(1, 2, 2 * count)
    respondents["hiring"] = 0.5 + np.repeat(demand - supply, 2) + rng.normal(0, 0.2, 2 * count)
    markets["lat"], markets["lon"] = np.tile(rng.uniform(30, 50, (2, REGIONS)), 2)
    silent = respondents[["market", "year"]].assign(responded=0)
    respondents = pd.concat([respondents.assign(responded=1), silent], ignore_index=True)
    respondents["age"] = rng.normal(50 + 3 * respondents.responded, 8)
    spec = {
        "quantity": "log(fte / population)",
        "demand": "log(pay) + income",
        "supply": "hours",
        "indicators": ["hiring"],
        "wage": "pay",
        "first_stage": True,
        "supply_elasticity": 0.4,
    }
    keys = {
        "spec": spec,
        "columns": {"market": "market", "year": "year", "weight": "weight"},
        "survey": {"means": ["hiring"], "least": 2, "response": "age"},
        "estimate": {"starts": 1, "standard_errors": "cluster"},
    }
    analyses = {
        "groups": [{"by": ["area", "year"], "latitude": "lat"}],
        "compare": [{"holdout": "year == 'late'", "map_where": "year == 'late'"}],
    }
    return Inputs({"markets": markets, "respondents": respondents}, keys, analyses=analyses)


BASE = _inputs()
MARKETS = BASE.tables["markets"]


def build(inputs):
    sections = {
        name: getattr(mm.shortage, name.capitalize())(**keys) for name, keys in inputs.keys.items()
    }
    return mm.shortage.Problem(**inputs.tables, **sections)


@cache
def fitted(inputs):
    problem = build(inputs)
    return problem, problem.fit(serial=True)


@cache
def tables_of(inputs, kind):
    problem, result = fitted(inputs)
    if kind == "estimate":
        return {(0, name): table for name, table in result.tables.items()}
    return analysis_tables(problem, result, KINDS[kind], inputs, absent=CORRELATION_TABLES)


def check(after, kind, **options):
    assert_same(tables_of(BASE, kind), tables_of(after, kind), rtol=1e-5, atol=1e-8, **options)


each_output = pytest.mark.parametrize("kind", ["estimate", *KINDS])

# The people now sort after the population, and the two covariates trade places.
NAMES = {"fte": "workers", "population": "heads", "pay": "earnings", "income": "wealth"}
NAMES |= {"hours": "effort", "hiring": "vacancies", "area": "zone", "age": "seniority"}
LABELS = {f"m{k:02d}": f"{(37 * k) % REGIONS:03d}" for k in range(REGIONS)}
LABELS |= {"early": "then", "late": "now", "east": "sunrise", "west": "dusk"}
REWRITTEN = shuffled(relabelled(renamed(BASE, NAMES), LABELS))


def test_the_estimate_gives_every_table_that_needs_no_random_draws():
    unseen = set(ShortageSession.own_tables) - {name for _, name in tables_of(BASE, "estimate")}
    assert unseen == BOOTSTRAP_TABLES | {"rival_maxima", "correlation_test"}  # all are below


@each_output
def test_renamed_columns_relabelled_ids_and_shuffled_rows(kind):
    check(REWRITTEN, kind, names=NAMES | LABELS)


@pytest.mark.slow
def test_correlated_errors_when_rewritten_and_in_other_units():
    def tables(inputs):
        spec = inputs.keys["spec"] | {"correlated_errors": True}
        problem, result = fitted(replace(inputs, keys=inputs.keys | {"spec": spec}))
        found = problem.analyze("compare", result, models=["correlated"], serial=True).tables
        tests = {name: found[name][["statistic", "p_value"]] for name in CORRELATION_TABLES}
        correlation = found["parameters"].query("name == 'correlation:demand_supply'")
        totals = found["totals"][["group", "in_shortage", "excess_demand", "std_error"]]
        return tests | {"correlation": correlation, "totals": totals}

    after = shuffled(relabelled(renamed(OTHER_UNITS, NAMES), LABELS))
    assert_same(tables(BASE), tables(after), names=NAMES | LABELS, rtol=1e-5)


def test_the_bootstrap_under_renamed_columns_and_shuffled_rows():
    estimate = {"starts": 0, "standard_errors": "bootstrap", "replicates": 20}
    estimate["start"] = {"sd:demand": 0.05}
    before = replace(BASE, keys=BASE.keys | {"estimate": estimate})
    after = shuffled(renamed(before, NAMES))
    assert {name for _, name in tables_of(before, "estimate")} >= BOOTSTRAP_TABLES
    for kind in "estimate", "groups":
        assert_same(tables_of(before, kind), tables_of(after, kind), names=NAMES)


def changed(table, factors, shifts=None):
    """A table after a linear change of the parameters, which is the same for every model in it.

    A parameter is multiplied by its entry in `factors`. `shifts` adds multiples of others to it.
    The variance of such a sum needs covariances that not every table has, so this also returns
    which rows are sums and which columns are errors.
    """
    shifts = shifts or {}
    is_regression = "term" in table
    keys = "first_stage:" + table.outcome + ":" + table.term if is_regression else table["name"]
    scale = keys.map(lambda name: factors.get(name, 1.0))
    numbers = table.select_dtypes("number").columns.difference(
        ["p_value", "observations", "r_squared"]
    )
    table[numbers] = table[numbers].mul(scale, axis=0)
    for name in set(numbers) & set(factors):
        table[name] *= factors[name]
    errors = [c for c in numbers if ":" in c or c in ("std_error", "hessian", "robust", "cluster")]
    if errors and "p_value" in table:
        errors += ["p_value"]
    values = [c for c in numbers if c not in errors]
    for name, others in shifts.items():
        for other, times in others.items():
            if (keys == name).any():
                table.loc[keys == name, values] += (
                    times * table.loc[keys == other, values].to_numpy()
                )
    return table, keys.isin(shifts), errors


def check_change(after, kind, factors=None, shifts=None, others=lambda name, table: table):
    """Estimates in every row, and then errors in the rows and columns that are not sums."""

    def expected(with_errors):
        def expect(key, table):
            table = others(key[1], table)
            if key[1] == "response_model" or ("name" not in table and "term" not in table):
                return table[:0] if with_errors else table  # the first pass has checked it all
            table, is_sum, errors = changed(table, factors or {}, shifts)
            if with_errors:
                return table[~is_sum].drop(columns=list(shifts or {}), errors="ignore")
            return table.drop(columns=errors)

        return expect

    for with_errors in False, True:
        check(after, kind, expect=expected(with_errors))


def scaled(table, columns, factor):
    return table.assign(**{name: factor * table[name] for name in columns if name in table})


def _in_other_units():
    markets = scaled(MARKETS, ["fte", "population"], 2000.0)
    markets = scaled(scaled(markets, ["income"], 1e4), ["pay"], 100.0)
    respondents = scaled(BASE.tables["respondents"], ["hiring", "weight"], 100.0)
    return BASE.with_tables(markets=markets, respondents=respondents)


SUMMARY = "mean", "sd", "min", "max"
OTHER_UNITS = _in_other_units()
SHIFTED = BASE.with_tables(
    markets=MARKETS.assign(income=MARKETS.income + 50, hours=MARKETS.hours - 7)
)


@each_output
def test_other_units(kind):
    """Hours in place of people, cents in place of dollars, and percentages in place of shares."""

    def others(name, table):
        table = scaled(table, IN_PEOPLE if name == "groups_people" else IN_PEOPLE.values(), 2000.0)
        if name == "describe":
            units = {"fte": 2000, "population": 2000, "income": 1e4, "pay": 100, "hiring": 100}
            return scaled(table, SUMMARY, table.variable.map(units).fillna(1))
        if name == "describe_map":
            return scaled(table, ["value"], 100.0)
        rows = 2 * REGIONS * np.log(100)  # the Jacobian of the indicator's unit
        densities = ["log_likelihood", "restricted", "unrestricted"]
        return table.assign(**{c: table[c] - rows for c in densities if c in table})

    factors = dict.fromkeys(["indicator:Intercept", "indicator:slope", "sd:indicator"], 100.0)
    factors |= {"demand:income": 1e-4, "first_stage:log(pay):income": 1e-4}
    shifts = {"demand:Intercept": {"demand:log(pay)": -np.log(100)}}

    def with_first_stage(name, table):
        if name == "first_stage":
            table.loc[table.term == "Intercept", "estimate"] += np.log(100)
        elif name == "first_stage_covariance":
            table.loc[table["name"].str.endswith("Intercept"), "estimate"] += np.log(100)
        return others(name, table)

    shifts["first_stage:log(pay):Intercept"] = {}
    check_change(OTHER_UNITS, kind, factors, shifts, with_first_stage)


@each_output
def test_shifted_covariates(kind):
    stem = "first_stage:log(pay):"
    shifts = {
        "demand:Intercept": {"demand:income": -50},
        "supply:Intercept": {"supply:hours": 7},
        f"{stem}Intercept": {f"{stem}income": -50, f"{stem}hours": 7},
    }

    def others(name, table):
        if name == "describe":
            moves = table.variable.map({"income": 50, "hours": -7}).fillna(0)
            return table.assign(**{c: table[c] + moves for c in SUMMARY if c != "sd"})
        return table

    check_change(SHIFTED, kind, shifts=shifts, others=others)


def _inputs_with_a_rival_maximum():
    """The sides have nearly the same terms, so they fit almost as well with their places traded."""
    rng, count = np.random.default_rng(0), 100
    income, difference, demand, supply = rng.normal(size=(4, count))
    markets = pd.DataFrame({"market": [f"m{k:02d}" for k in range(count)], "income": income})
    markets["hours"] = income + 0.02 * difference
    markets["fte"] = np.minimum(10 - income + 0.3 * demand, 10 + markets.hours + 0.3 * supply)
    spec = {"quantity": "fte", "demand": "income", "supply": "hours"}
    return Inputs({"markets": markets}, {"spec": spec, "estimate": {"starts": 4}})


RIVALS = _inputs_with_a_rival_maximum()


def check_rivals(after, **options):
    """The rivals' parameters, and the table of maxima whose rows number them."""
    before, after = (
        {name: tables_of(inputs, "estimate")[0, name] for name in ("maxima", "rival_maxima")}
        for inputs in (RIVALS, after)
    )
    assert before["rival_maxima"].shape == after["rival_maxima"].shape == (6, 3)
    assert_same(before, after, rtol=1e-5, atol=1e-8, **options)


def test_rival_maxima_under_renamed_columns():
    check_rivals(renamed(RIVALS, NAMES), names=NAMES)


def test_rival_maxima_under_shuffled_rows():
    check_rivals(shuffled(RIVALS))


def test_rival_maxima_in_other_units():
    markets = scaled(scaled(RIVALS.tables["markets"], ["fte"], 2000.0), ["income"], 1e4)

    def expect(name, table):
        if name == "maxima":
            table["log_likelihood"] -= len(markets) * np.log(2000)  # the Jacobian of the unit
            return scaled(table, ["sd_demand", "sd_supply", "excess_demand"], 2000.0)
        factors = np.where(table["name"] == "demand:income", 2000 / 1e4, 2000)
        return scaled(table, ["maximum_1", "maximum_2"], factors)

    check_rivals(RIVALS.with_tables(markets=markets), expect=expect)


@pytest.mark.parametrize("kind", [k for k, a in KINDS.items() if issubclass(a, AtParameters)])
def test_a_filter_against_the_same_rows_of_the_whole(kind):
    """At the whole's estimate. The other analyses estimate again, on whichever rows they have."""
    # The logit of answering is rightly fitted to all markets, so the part is given those weights.
    markets = MARKETS.query("area == 'east'")
    respondents = BASE.tables["respondents"].query("responded == 1")
    respondents = respondents.assign(weight=fitted(BASE)[0].survey_weights.to_numpy())
    part = BASE.with_tables(
        markets=markets, respondents=respondents[respondents.market.isin(markets.market)]
    )
    part = replace(part, keys=part.keys | {"survey": BASE.keys["survey"] | {"response": None}})
    assert_same(
        tables_of(BASE, kind),
        analysis_tables(build(part), fitted(BASE)[1], KINDS[kind], part),
        expect=lambda _, table: table[table.group != "all"] if "group" in table else table,
        subset=True,
        rtol=1e-5,
    )
