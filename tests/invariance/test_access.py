"""The access model's tables do not depend on how the same data are written down.

The estimate is computed afresh for each restatement. The analyses are run at the first estimate,
restated as theory says, so that they can be compared to many more digits than a search gives.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.access.analyses import ANALYSES
from medmatch_dist.access.analyses.shared import context
from medmatch_dist.access.estimation.payment_stage import cross_validation, estimate_tastes
from medmatch_dist.runtime.pool import SerialPool
from tests.access import clinic
from tests.invariance.harness import (
    Inputs,
    analysis_tables,
    assert_same,
    registered,
    relabelled,
    renamed,
    shuffled,
)

# The analysis "tastes" needs the payment stage, and is tested with it.
KINDS = {kind: analysis for kind, analysis in registered(ANALYSES).items() if kind != "tastes"}
# No input column has the name of an output column, so that renaming one leaves the other alone.
ROLES = {
    **{"market": "district", "year": "period", "type": "sort", "count": "people"},
    **{"physician": "doctor", "capacity": "room", "matches": "enrolled", "location": "town"},
    **{"payment_model": "contract", "origin": "leaving", "destination": "reaching"},
}
CONTRACT = "C(contract, ref='ffs')"
REGION = "C(region, ref='R2')"
REVENUES = "revenue_ffs", "revenue_effs", "revenue_cap"
IDENTIFIERS = ("physicians", "bin")
OTHER_NAMES = {"rurality": "remoteness", "latitude": "north", "longitude": "east"}


@cache
def original(years=(2013, 2014)):
    tables, spec, _ = clinic.elderly(years)
    for name in "patients", "physicians", "pairs":
        tables[name] = tables[name].query("market != 'R3-2013'")
    tables = {
        name: table.rename(columns=ROLES | OTHER_NAMES)
        for name, table in clinic.with_coordinates(tables).items()
    }
    tables["physicians"] = tables["physicians"].drop(columns="taste")
    tables["patients"] = tables["patients"].assign(
        crowding=lambda t: 100 * np.exp(t.log_density),
        to_clinic=lambda t: (0.1 + t.remoteness / 100) * np.where(t.region == "R3", 9, 1),
        to_hospital=lambda t: 1 + t.remoteness / 50,
    )
    spec = spec | {
        "patient_utility": f"visits + female_doctor + female_doctor:female + hours + {REGION}",
        "physician_utility": f"revenue + visits + comorbid + experience + {CONTRACT} + {REGION}",
    }
    index = {"density": "crowding", "basic_time": "to_clinic", "advanced_time": "to_hospital"}
    grant = [[0, 10_000], [100, 100_000]]
    supply = {"simulations": 2, "patients_per_physician": 200, "draws": 10}
    groups = {"by": ["district", "comorbid"]}
    place = {"latitude": "north", "longitude": "east"}
    bins = {"along": "remoteness", "bins": 3}
    analyses = {
        "access": [groups | supply | place],
        "decomposition": [groups | supply],
        "proxies": [{"rurality": index, "grant": grant, "definition": "nearby", **supply}],
        "entry": [{"rurality": index, "grant": grant, "draws": 10, **place}],
        "placement": [{"physicians": 2, "capacity": 150, "definition": "nearby"} | supply | place],
        "payment_models": [{"model": "ffs", "draws": 10, **groups, **place}],
        "elasticity": [{"draws": 10, **groups}],
        "fit": [{"bins": 5, **groups}],
        "panel_regressions": [{"terms": CONTRACT, "outcomes": "female + visits"}],
        "effort": [{"draws": 10, **groups}],
        "rejection": [{"draws": 10, **groups, **bins}],
        "patient_summary": [
            {"traits": "female + area + revenue_cap", "matched": "hours + female_doctor"}
            | {"mapped": ["area", "crowding"], **groups, **bins, **place}
        ],
        "physician_summary": [
            {"traits": "contract + area", "panel": "female + crowding", "by": ["district"]}
        ],
    }
    estimate = {"starts": 2, "holdout": ["R2-2013"]}
    return Inputs(tables, {"spec": spec, "columns": ROLES, "estimate": estimate}, {}, analyses)


def problem_of(inputs):
    keys = inputs.keys
    return clinic.problem(
        inputs.tables, keys["spec"], keys.get("payment"), keys["columns"], **keys["estimate"]
    )


@dataclass(frozen=True)
class Restatement:
    """The same data in other words.

    Attributes:
        names: New names of columns or labels.
        weights: ``weights[a, b]`` is how much of the old parameter b is in the new a. Other
            entries are those of the identity matrix.
        columns: For an analysis's output column, the factor that it changes by.
        variables: For a variable of a descriptive table, the factor that it changes by.
        shifts_outcome: Whether an outcome of the panel regressions is shifted.
        same_draws: Whether the draws of the parameters are the old ones, restated. They are
            not if parameters change order or mix, and the test then supplies the old ones.
    """

    inputs: Inputs
    names: dict = field(default_factory=dict)
    weights: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)
    variables: dict = field(default_factory=dict)
    shifts_outcome: bool = False
    same_draws: bool = True

    def matrix(self, parameters):
        matrix = pd.DataFrame(np.eye(len(parameters)), parameters, parameters)
        for place, weight in self.weights.items():
            matrix.loc[place] = weight
        return matrix

    def name(self, text):
        return renamed(Inputs({}, {}, {text: 0}), self.names).parameters.popitem()[0]


def backwards(words):
    """New names whose alphabetical order is the reverse of the old."""
    return {word: f"x{99 - k}" for k, word in enumerate(sorted(set(words)))}


def renamed_and_shuffled(inputs):
    """Columns change names and alphabetical order, and rows and columns change places."""
    names = backwards(column for table in inputs.tables.values() for column in table)
    return Restatement(shuffled(renamed(inputs, names)), names)


def with_other_ids(inputs):
    """Markets, types, physicians, locations and the levels of categories all change order."""
    patients, doctors = inputs.tables["patients"], inputs.tables["physicians"]
    names = backwards(
        [*patients[["district", "sort", "town", "region"]].stack(), *doctors.doctor, "cap", "effs"]
    )
    return Restatement(relabelled(inputs, names), names, same_draws=False)


def in_other_units(inputs):
    """Minutes for hours, and dollars for hundreds of dollars."""
    patients, distances = (inputs.tables[name].copy() for name in ("patients", "distances"))
    patients[[*REVENUES]] *= 100
    patients[["to_clinic", "to_hospital"]] *= 60
    distances["hours"] *= 60
    keys = inputs.keys | {"spec": inputs.keys["spec"] | {"revenue_unit": 1}}
    inputs = replace(inputs.with_tables(patients=patients, distances=distances), keys=keys)
    weights = {("patient:hours",) * 2: 1 / 60, ("physician:revenue",) * 2: 1 / 100}
    variables = {"hours": 60, "revenue_cap": 100}
    return Restatement(inputs, {}, weights, {"nearest_physician": 60}, variables)


def with_other_origins(inputs):
    """Shifts that the intercepts and the regions' effects absorb."""
    patients, doctors = (inputs.tables[name].copy() for name in ("patients", "physicians"))
    patients["visits"] += np.where(patients.region == "R2", 2, 5)
    doctors["experience"] += 4
    weights = {("physician:Intercept", "physician:experience"): -4}
    for side in "patient", "physician":
        weights[f"{side}:Intercept", f"{side}:visits"] = -2
        weights[f"{side}:C(region)[T.R3]", f"{side}:visits"] = -3
    inputs = inputs.with_tables(patients=patients, physicians=doctors)
    return Restatement(inputs, weights=weights, shifts_outcome=True, same_draws=False)


CHANGES = [renamed_and_shuffled, with_other_ids, in_other_units, with_other_origins]


@cache
def first_fit():
    problem = problem_of(original())
    return problem, problem.fit(serial=True)


@cache
def first_tables(kind):
    return analysis_tables(*first_fit(), KINDS[kind], original())


@cache
def restated(change):
    restatement = change(original())
    return restatement, problem_of(restatement.inputs)


def restated_estimate(restatement):
    """The first estimate's two tables, with new values under the old names."""
    result = first_fit()[1]
    matrix = restatement.matrix(result.parameters.index)
    covariance = matrix @ result.covariance @ matrix.T
    parameters = result.parameters.assign(
        estimate=matrix @ result.parameters.estimate, std_error=np.sqrt(np.diag(covariance))
    )
    return {"parameters": parameters.reset_index(), "covariance": covariance.reset_index()}


@pytest.mark.parametrize("change", CHANGES)
def test_the_estimate(change):
    restatement, problem = restated(change)
    before, after = first_fit()[1], problem.fit(serial=True)
    theory = restated_estimate(restatement)
    matrix = restatement.matrix(before.parameters.index)

    def expect(name, table):
        if name == "standard_errors":
            # The error of a sum of parameters needs a covariance, which only one method gives.
            table = table.set_index("name").mul(np.diag(matrix), axis=0)
            return table[np.count_nonzero(matrix, axis=1) == 1].reset_index()
        if name == "rival_maxima":
            for column in "estimate", "best_estimate":
                points = table[column].to_numpy().reshape(-1, len(matrix))
                table[column] = (points @ matrix.to_numpy().T).ravel()
            errors = np.resize(theory["parameters"].std_error, len(table))
            table["standard_errors_apart"] = (table.estimate - table.best_estimate) / errors
        return theory.get(name, table)

    # The search stops within about a thousandth of a standard error of the maximum.
    assert_same(
        before.tables,
        after.tables,
        names=restatement.names,
        expect=expect,
        rtol=lambda name: 1e-8 if name in ("search", "markets") else 1e-2,
        atol=lambda name: 1e-2 if name in ("search", "rival_maxima") else 1e-9,
    )


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", KINDS)
def test_each_analysis(kind, change, monkeypatch):
    before, first = first_tables(kind), first_fit()[1]
    restatement, problem = restated(change)
    old = {restatement.name(name): name for name in first.parameters.index}
    order, new = [old[name] for name in problem.parameter_names], problem.parameter_names
    theory = {k: t.set_index("name").loc[order] for k, t in restated_estimate(restatement).items()}
    theory["covariance"] = theory["covariance"][order].set_axis(new, axis=1)
    theory = {k: t.set_axis(pd.Index(new, name="name")).reset_index() for k, t in theory.items()}
    if not restatement.same_draws:
        draw, matrix = context.normal_draws, restatement.matrix(first.parameters.index).loc[order]

        def old_draws(covariance, count, rng):
            return draw(first.covariance.to_numpy(), count, rng) @ matrix.to_numpy().T

        monkeypatch.setattr(context, "normal_draws", old_draws)

    def expect(key, table):
        for column in restatement.columns.keys() & set(table):
            table[column] *= restatement.columns[column]
        if "variable" in table:
            for column in {"mean", "sd"} & set(table):
                table[column] *= table.variable.map(restatement.variables).fillna(1)
        if kind == "panel_regressions" and restatement.shifts_outcome:
            # The physicians' effects absorb the shift. It changes the outcome's mean and variance.
            return table.drop(columns=["mean", "r_squared"])
        return table

    at = replace(first, tables=first.tables | theory)
    after = analysis_tables(problem, at, KINDS[kind], restatement.inputs)
    assert_same(before, after, names=restatement.names, expect=expect, identifiers=IDENTIFIERS)


def only_rows(inputs, condition):
    """Without the patients and physicians who fail a condition on one of their columns."""
    tables = dict(inputs.tables)
    for name, ids in ("patients", "sort"), ("physicians", "doctor"):
        if condition.split()[0] in tables[name]:
            tables[name] = tables[name].query(condition)
            tables["pairs"] = tables["pairs"].merge(tables[name][["district", ids]])
    return replace(inputs, tables=tables, keys=inputs.keys | {"estimate": {}})


def rows_of_single_markets(key, table):
    """Leaves out what is summed over, or chosen among, all the markets that were asked for."""
    if key[1] in ("proxies", "placement", "placement_gain", "placement_map", "fit_accuracy"):
        return table[:0]
    if key[1] == "entry_curve" or key[1].endswith(("_bins", "_gaps", "_density")):
        return table[:0]
    if key[1] == "patient_summary_without_care":
        return table[table.variable == "district, comorbid"]
    if key[1] == "placement_curve":
        return table[:1]
    return table[table.group != "all"] if "group" in table else table


@cache
def best_market():
    """The market where a single new physician does best."""
    problem, result = first_fit()
    placed = problem.analyze("placement", result, physicians=1, draws=0, serial=True)
    (market,) = placed.tables["placement"].market
    return market


@cache
def only_2014():
    inputs = only_rows(original(), "period == 2014")
    return inputs, problem_of(inputs)


@pytest.mark.parametrize("kind", [k for k in KINDS if "markets" in KINDS[k].model_fields])
def test_a_filter_gives_the_same_rows_as_the_whole(kind):
    # One market can have too few locations for a smoothed curve.
    only = {"markets": [best_market()], "absent": ["entry_curve"]}
    after = analysis_tables(*first_fit(), KINDS[kind], original(), **only)
    before = {key: table for key, table in first_tables(kind).items() if key in after}
    keys = {"expect": rows_of_single_markets, "identifiers": IDENTIFIERS, "subset": True}
    assert_same(before, after, **keys)


@pytest.mark.parametrize("kind", [k for k in KINDS if "where" not in KINDS[k].model_fields])
def test_a_year_does_not_depend_on_the_other_years_in_the_tables(kind):
    inputs, problem = only_2014()
    arguments = first_fit()[1], KINDS[kind], inputs
    if "years" in KINDS[kind].model_fields:
        keys = {"draws": 0} if "draws" in KINDS[kind].model_fields else {}
        before = analysis_tables(first_fit()[0], *arguments, years=[2014], **keys)
        assert_same(before, analysis_tables(problem, *arguments, **keys))
    else:
        after = analysis_tables(problem, *arguments)
        assert_same(first_tables(kind), after, expect=rows_of_single_markets, subset=True)


@pytest.mark.parametrize("kind", [k for k in KINDS if "where" in KINDS[k].model_fields])
def test_a_condition_is_the_same_as_leaving_those_physicians_out(kind):
    inputs = only_rows(original(), "walk_in == 0")
    before = analysis_tables(*first_fit(), KINDS[kind], inputs, where="walk_in == 0")
    assert_same(before, analysis_tables(problem_of(inputs), first_fit()[1], KINDS[kind], inputs))


@cache
def with_payment_stage():
    inputs = original(tuple(range(2012, 2015)))
    payment = {"base": "ffs", "taste": "female_doctor", "costs": "experience", "folds": 2}
    keys = {"payment": payment, "estimate": {"starts": 1}}
    inputs = replace(inputs, keys=inputs.keys | keys)
    return inputs, payment_tables(inputs)


def payment_tables(inputs):
    """The tables of the payment stage, without the matching stage that would follow it."""
    model = problem_of(inputs)._model
    validation = cross_validation(model, SerialPool({}), lambda _: None)
    tables = estimate_tastes(model, validation.tables["payment_penalties"]).tables
    tastes = registered(ANALYSES)["tastes"]().plan(model).compute(None).tables
    return tables | {"tastes": tastes[""], "tastes_density": tastes["density"]}


@pytest.mark.parametrize("change", CHANGES)
def test_the_payment_stage(change):
    inputs, before = with_payment_stage()
    if change is with_other_ids:
        # The folds of the cross-validation are drawn in the order of the physicians' ids, so new
        # ids act as a new seed would. At a given penalty they change nothing.
        penalties = before["payment_penalties"].query("chosen == 1").penalty.tolist()
        payment = inputs.keys["payment"] | {"penalties": penalties}
        inputs = replace(inputs, keys=inputs.keys | {"payment": payment})

    def expect(name, table):
        if change is with_other_ids and name == "payment_penalties":
            return table.query("chosen == 1")[["penalty"]]
        if change is in_other_units and name == "payment_penalties":
            table["penalty"] *= 100**2
        if change is in_other_units and name == "payment_tastes":
            table[["mean", "std", "median"]] /= 100
        if change is in_other_units and name == "tastes":
            table[["mean", "sd"]] /= 100
        if change is in_other_units and name == "tastes_density":
            table[["value", "density"]] *= [1 / 100, 100]
        if change is in_other_units and name == "payment_choice":
            table.loc[table.name.str.startswith("taste:"), ["estimate", "std_error"]] /= 100
        if change is with_other_origins and name == "payment_choice":
            return table[~table.name.isin(["cap:Intercept", "effs:Intercept"])]
        return table

    restatement = change(inputs)
    after = payment_tables(restatement.inputs)
    assert_same(before, after, names=restatement.names, expect=expect, rtol=1e-4)
