"""The match model's tables, with their errors and intervals, when its inputs are restated.

Draws of the unobservables go to markets by name, and to residents and programs in the order of
their ids. Restatements that keep those give the same numbers, and the others are held to
simulation error.
"""

import re
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.match import Estimate, Moments, Problem, Spec, interval_regression
from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.example import make_incomes
from tests.invariance.harness import (
    Inputs,
    analysis_tables,
    assert_same,
    registered,
    relabelled,
    renamed,
    shuffled,
)
from tests.match import economy

KINDS = registered(ANALYSES)
ESTIMATE = "the estimate"
BEYOND_THE_PAPER = "fit_unmatched", "fit_pairs"  # test_match_features.py has these tables
DRAWS = 39  # the fewest that give intervals


@cache
def original():
    truth = economy.TRUTH | {"utility:salary": 2.0}
    residents, programs = economy.tables(shapes=[(45, 0.85), (40, 0.9), (15, 0.9)], truth=truth)
    # A state called C would be relabelled in C(degree) too. More residents are born in one state.
    states = {"A": "ak", "B": "mt", "C": "ny", "D": "wa"}
    born = residents.birth_state.mask(
        (residents.birth_state == "D") & (residents.index % 2 == 0), "A"
    )
    residents["birth_state"], programs["state"] = born.map(states), programs.state.map(states)
    rate = programs.salary + np.random.default_rng(0).normal(0, 0.5, len(programs))
    lat, lon = np.random.default_rng(1).uniform((30, -120), (48, -70), (len(programs), 2)).T
    programs = programs.assign(lat=lat, lon=lon)
    spec = economy.SPEC | {
        "human_capital": "score + C(degree, ref='do')",
        "salary": "salary",
        "salary_unit": 10000,
        "instruments": ["rate"],
    }
    keys = {
        "spec": spec,
        "moments": {"weight_replicates": 200},
        "estimate": {"draws": 8, "replicates": 60, "generations": 1, "holdout": ["m2"]},
    }
    regression = {"outcomes": "score", "terms": "log(beds) + same(state, birth_state)"}
    incomes = {
        "data": make_incomes(0)[:200].astype(float),
        "terms": "experience + I(female == 1)",
        "sd_terms": "experience",
        "weights": "weight",
    }
    analyses = {
        "regression": [
            regression | {"effects": ["market"], "cluster": ["program"], "residuals_by": "state"}
        ],
        "slices": [{"draws": 2, "steps": 1}],
        "scale_profile": [{"draws": 2, "factors": [0.5]}],
        "fit": [
            {"draws": 10, "bins": 4},
            {"draws": 2, "bins": 3, "by": ["degree"], "pooled": True},
        ],
        "dollars": [{"draws": DRAWS}],
        "tuition": [{"draws": DRAWS}],
        "policy": [{"draws": DRAWS, "where": "rural == 1", "subsidy": 5000, "seats": 1}],
        "interval_regression": [incomes],
        "bootstrap": [{"draws": 2, "replicates": 4}],
    }
    return Inputs(
        {"residents": residents, "programs": programs.assign(rate=rate)}, keys, {}, analyses
    )


class Run:
    """A job, whose tables are computed once and when first asked for.

    Its analyses run at its own estimate, unless it is given another result to run them `at`.
    """

    def __init__(self, inputs, at=None):
        self.inputs, self._at, self._tables = inputs, at, {}
        self.problem = Problem(
            inputs.tables["residents"],
            inputs.tables["programs"],
            Spec(**inputs.keys["spec"]),
            moments=Moments(**inputs.keys["moments"]),
            estimate=Estimate(**inputs.keys["estimate"]),
        )

    @cached_property
    def result(self):
        return self.problem.fit(serial=True)

    def tables(self, kind, **more):
        if kind == ESTIMATE:
            return {(0, name): table for name, table in self.result.tables.items()}
        key = kind, str(more)
        if key not in self._tables:
            at = self.result if self._at is None else self._at
            self._tables[key] = analysis_tables(
                self.problem, at, KINDS[kind], self.inputs, absent=BEYOND_THE_PAPER, **more
            )
        return self._tables[key]


def with_keys(inputs, section, **keys):
    return replace(inputs, keys=inputs.keys | {section: inputs.keys[section] | keys})


def with_incomes(inputs, change):
    (keys,) = inputs.analyses["interval_regression"]
    changed = {"interval_regression": [keys | {"data": change(keys["data"])}]}
    return replace(inputs, analyses=inputs.analyses | changed)


def only_markets(inputs, names):
    tables = {role: table[table.market.isin(names)] for role, table in inputs.tables.items()}
    return with_keys(inputs.with_tables(**tables), "estimate", holdout=[])


@pytest.fixture(scope="module")
def base():
    return Run(original())


def test_the_job_has_errors_and_intervals_to_compare(base):
    for kind, name in [
        (ESTIMATE, "willingness_to_pay"),
        ("dollars", "dollars_distribution"),
        ("tuition", "tuition"),
        ("policy", "policy"),
    ]:
        table = base.tables(kind)[0, name]
        assert np.isfinite(table[["std_error", "lower", "upper"]]).all(axis=1).mean() > 0.7, name


# The new names and labels sort in the opposite order to the old, except the ids.
NAMES = {
    **{"beds": "wards", "birth_state": "v_origin", "degree": "training", "experience": "tenure"},
    **{"female": "sex", "rate": "peer_pay", "rural": "outback", "rural_born": "country_born"},
    **{"salary": "cash", "score": "board_exam", "state": "area", "weight": "a_weight"},
}
LABELS = {
    **{"ak": "west", "mt": "south", "ny": "north", "wa": "east", "do": "osteo", "md": "allo"},
    **{f"p{j:03d}": f"hospital {j + 100}" for j in range(45)},
    **{f"r{i:04d}": str(5000 + i) for i in range(300)},
}


@pytest.fixture(scope="module")
def rewritten():
    """All three at once, as each would cost an estimation."""
    return Run(shuffled(relabelled(renamed(original(), NAMES), LABELS)))


@pytest.mark.parametrize("kind", [ESTIMATE, *KINDS])
def test_renamed_columns_relabelled_ids_and_shuffled_rows(base, rewritten, kind):
    assert_same(base.tables(kind), rewritten.tables(kind), names=NAMES | LABELS)
    if kind == ESTIMATE:
        assert len(base.result.warnings) == len(rewritten.result.warnings)


UNITS = {"salary": 1e4, "score": 100.0, "rate": 1e-3, "experience": 12.0}
CENTS = 100.0  # incomes, in a unit of their own


def unit(name):
    """The factor by which a trait, a term or a moment grows in the new units."""
    if name.startswith("log("):
        return 1.0
    factor = np.prod([UNITS.get(word, 1.0) for word in re.findall(r"\w+", name)])
    return factor**2 if name.startswith("within:") else factor


def in_other_units(key, table):
    """What theory says that each table becomes."""
    name = key[1]

    def units(column):
        return table[column].map(unit).to_numpy(float)

    def times(factor, *columns):
        present = [column for column in columns if column in table]
        table[present] = table[present].mul(factor, axis=0)

    def quantities(kinds):
        """A coefficient shrinks as its term grows. A ratio is to the salary's coefficient."""
        return np.where(kinds == "ratios", UNITS["salary"], 1.0) / units("name")

    figures = "estimate", "std_error", "lower", "upper"
    if name in ("parameters", "ratios", "willingness_to_pay"):
        times(quantities(np.array(name)), *figures)
    elif name == "first_step":
        times(1 / units("name"), "estimate")
    elif name == "bootstrap":
        times(quantities(table["table"]), *figures, "sandwich", "robust_std_error", "median")
    elif name == "sensitivity":
        times(quantities(table["table"]) / units("moment"), "sensitivity")
    elif name in ("covariance", "bootstrap_replicates"):
        parameters = [column for column in table if ":" in column]
        table[parameters] /= [unit(column) for column in parameters]
        if name == "covariance":
            times(1 / units("name"), *parameters)
    elif name in ("moments", "fit_moments"):
        times(units("name"), "observed", "simulated", "sd", "lower", "upper")
    elif name == "first_stage":
        times(UNITS["salary"] / units("term"), *figures)
    elif name == "first_stage_bins":
        table *= UNITS["salary"]
    elif name == "describe_summary":
        times(units("trait"), "mean", "sd", "last_mean", "last_sd")
    elif name == "describe_density":
        table *= [UNITS["salary"], UNITS["score"], 1 / UNITS["salary"] / UNITS["score"], 1]
    elif name in ("regression_residuals", "regression_map"):
        times(units("outcome"), "residual")
    elif {"outcome", "term"} <= set(table):
        times(units("outcome") / units("term"), *figures, "observed", "simulated", "sd")
        if name == "describe_wages":  # the unit of a logged outcome goes into the intercept
            table.loc[table.term == "Intercept", "estimate"] += np.log(UNITS["salary"])
            table = table.drop(columns="p_value")
    elif name == "slices":
        times(1 / units("name"), "value")
    elif name == "dollars":
        times(units("name"), "change")
    elif name == "interval_regression":
        times(1 / units("name"), *figures)
        table.loc[table.name == "mean:Intercept", "estimate"] += np.log(CENTS)
    elif name in ("interval_regression_prediction", "interval_regression_brackets"):
        times(CENTS, *figures)
    return table


def rescaled(table):
    return table.assign(**{name: table[name] * UNITS[name] for name in UNITS if name in table})


@pytest.fixture(scope="module")
def in_dollars(base):
    """Salary in dollars, and a trait of each table rescaled."""
    inputs = with_keys(original(), "spec", salary_unit=1)
    inputs = inputs.with_tables(**{role: rescaled(table) for role, table in inputs.tables.items()})
    inputs = with_incomes(
        inputs, lambda t: rescaled(t).assign(lower=CENTS * t.lower, upper=CENTS * t.upper)
    )
    tables = {k: in_other_units((0, k), table.copy()) for k, table in base.result.tables.items()}
    weights = base.result.diagnostics["weights"]
    weights = weights | {"at": {name: value / unit(name) for name, value in weights["at"].items()}}
    diagnostics = base.result.diagnostics | {"weights": weights}
    return Run(inputs, replace(base.result, tables=tables, diagnostics=diagnostics))


@pytest.mark.parametrize("kind", [ESTIMATE, *KINDS])
def test_another_unit(base, in_dollars, kind):
    before, after = base.tables(kind), in_dollars.tables(kind)
    assert_same(before, after, expect=in_other_units, rtol=1e-6, atol=1e-13)


def after_a_shift(key, table):
    """Only the tables that describe the data's raw levels may move."""
    name = key[1]
    if name == "describe_summary":
        return table[["side", "trait", "count", "last_count", "last_sd"]]
    if name == "describe_density":
        return table.iloc[:, :0]
    if name.startswith("describe_"):
        return table[
            [c for c in ("model", "outcome", "term", "trait", "observations") if c in table]
        ]
    if name in ("first_stage", "regression"):  # it counts what the markets' effects explain
        return table.drop(columns="r_squared")
    if name == "first_stage_bins":  # the mean salary is added back
        seated = original().tables["programs"].query("capacity > 0 and market != 'm2'")
        table["fitted_salary"] += 1.5 * year(seated).mean()
    return table


def year(table):
    return table.market.str[1:].astype(int)


@pytest.fixture(scope="module")
def shifted(base):
    """Each market has its own origin for salary, log(beds), the instrument and the score."""
    residents, programs = original().tables.values()
    inputs = original().with_tables(
        residents=residents.assign(score=residents.score + 3 * year(residents)),
        programs=programs.assign(
            salary=programs.salary + 1.5 * year(programs),
            beds=programs.beds * 3 ** year(programs),
            rate=programs.rate - year(programs),
        ),
    )
    return Run(inputs, base.result)


@pytest.mark.parametrize("kind", [ESTIMATE, *KINDS])
def test_a_shift_within_markets(base, shifted, kind):
    # Bins that are pooled over markets compare raw values, so only the first set of keys is kept.
    before, after = (
        {key: table for key, table in run.tables(kind).items() if kind != "fit" or key[0] == 0}
        for run in (base, shifted)
    )
    assert_same(before, after, expect=after_a_shift, rtol=1e-6)


@pytest.fixture(scope="module")
def without_the_held_out_market(base):
    return Run(only_markets(original(), ["m0", "m1"]), base.result)


@pytest.mark.parametrize("kind", [ESTIMATE, *KINDS])
def test_holding_a_market_out_is_removing_its_rows(base, without_the_held_out_market, kind):
    def in_sample(key, table):
        return table[table["sample"] == "in sample"] if "sample" in table else table

    assert_same(base.tables(kind), without_the_held_out_market.tables(kind), expect=in_sample)


BY_MARKET = [kind for kind, analysis in KINDS.items() if "markets" in analysis.model_fields]


@pytest.fixture(scope="module")
def whole_and_part():
    """At given parameters, and with no first stage, which is rightly fitted to all markets."""
    inputs = with_keys(original(), "spec", instruments=[])
    analyses = {
        kind: [keys | {"draws": 3} if "draws" in keys else keys for keys in sets]
        for kind, sets in inputs.analyses.items()
    }
    inputs = with_keys(
        replace(inputs, analyses=analyses), "moments", families=["sorting", "within"]
    )
    return Run(inputs, economy.TRUTH), Run(only_markets(inputs, ["m1"]), economy.TRUTH)


@pytest.mark.parametrize("kind", BY_MARKET)
def test_choosing_a_market_is_having_only_its_rows(whole_and_part, kind):
    whole, part = whole_and_part
    assert_same(whole.tables(kind, markets=["m1"]), part.tables(kind))


@pytest.mark.parametrize("kind", [kind for kind in BY_MARKET if "markets" in KINDS[kind].captions])
def test_a_markets_rows_do_not_depend_on_the_other_markets_chosen(base, kind):
    whole, part = (
        {key: table for key, table in tables.items() if "market" in table}
        for tables in (base.tables(kind), base.tables(kind, markets=["m1"]))
    )
    assert_same(whole, part, expect=lambda key, table: table[table.market == "m1"])


def test_the_lagged_salary_of_competitors():
    """Under other names, ids and row order, and in dollars. No other analysis reads that column."""

    def tables_of(inputs):
        step = {"kind": "competitor_salary"} | inputs.keys["step"]
        problem = Problem(*inputs.tables.values(), Spec(**inputs.keys["spec"]), prepare=[step])
        tables = problem.analyze("describe", wage_controls="log(competitor_salary)").tables
        wages = tables["describe_wages"].query("term == 'log(competitor_salary)'")
        return {"wages": wages, "counts": tables["competitor_salary"]}

    step = {"salary": "salary", "area": "state", "wider_area": "rural", "least": 9}
    inputs = replace(original(), keys=original().keys | {"step": step | {"previous": {"m1": "m0"}}})
    other = inputs.with_tables(programs=rescaled(inputs.tables["programs"]))
    other = shuffled(relabelled(renamed(with_keys(other, "spec", salary_unit=1), NAMES), LABELS))
    assert_same(tables_of(inputs), tables_of(other), names=NAMES | LABELS)


def test_a_condition_is_having_only_its_rows():
    (keys,) = original().analyses["interval_regression"]
    keys = keys | {"at": {"experience": 0, "female": 0.55}}
    some = keys | {"data": keys["data"].query("experience < 20")}
    assert_same(interval_regression(**keys, where="experience < 20"), interval_regression(**some))


@pytest.fixture(scope="module")
def with_other_draws(base):
    """Markets have other names and ids sort in reverse, so that everyone gets other draws."""
    labels = {"m0": "n7", "m1": "n8", "m2": "n9"}
    labels |= {f"p{j:03d}": f"q{999 - j}" for j in range(45)}
    labels |= {f"r{i:04d}": f"s{9999 - i}" for i in range(300)}
    return Run(relabelled(original(), labels), base.result), labels


@pytest.mark.parametrize(
    "kind", [kind for kind in KINDS if "draws" not in KINDS[kind].model_fields]
)
def test_other_draws_change_nothing_that_is_not_simulated(base, with_other_draws, kind):
    other, labels = with_other_draws
    assert_same(base.tables(kind), other.tables(kind), names=labels)


@pytest.mark.parametrize("kind", ["dollars", "tuition", "policy"])
def test_other_draws_move_an_estimate_only_by_its_simulation_error(base, with_other_draws, kind):
    other, labels = with_other_draws
    for key, table in base.tables(kind).items():
        if "unobservables_sd" not in table:
            assert_same({key: table}, {key: other.tables(kind)[key]})
            continue
        rows = [
            c
            for c in table
            if c in ("column", "latitude", "longitude")
            or not pd.api.types.is_numeric_dtype(table[c])
        ]
        both = (
            table.replace(labels)
            .merge(other.tables(kind)[key], on=rows)
            .dropna(subset="estimate_x")
        )
        error = np.hypot(both.unobservables_sd_x, both.unobservables_sd_y) / np.sqrt(DRAWS)
        assert len(both) == len(table)
        assert ((both.estimate_x - both.estimate_y).abs() <= 4.5 * error + 1e-9).all(), key
