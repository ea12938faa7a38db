"""Physicians who are drawn at random, and the errors of what is computed from them."""

import statistics
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.jackknife import jackknife_error, simulation_means
from tests.access import clinic

AMPLE = {"patients_per_physician": 200, "serial": True}


@pytest.fixture(scope="module")
def world():
    return clinic.elderly()


@pytest.fixture(scope="module")
def analyze(world):
    """Runs an analysis at the true parameters."""
    tables, spec, truth = world
    problem = clinic.problem(tables, spec)
    return lambda kind, **keys: problem.analyze(kind, truth, **AMPLE | keys)


def test_full_access_by_supply_keeps_every_physician_and_fills_each_gap(world):
    """With physicians who are all alike, only the rounding of each location's gap is random."""
    tables, spec, truth = world
    alike = {"female_doctor": 0, "payment_model": "ffs", "capacity": 400}
    doctors = tables["physicians"].assign(**alike)
    tables = tables | {"physicians": doctors, "pairs": tables["pairs"].assign(matches=1)}
    tables["patients"] = tables["patients"].assign(count=tables["patients"]["count"] + 20)
    spec = spec | {"patient_utility": "visits + hours", "physician_utility": "visits + comorbid"}
    problem = clinic.problem(tables, spec)
    values = {name: truth[name] for name in problem.parameter_names}
    plain = clinic.Plain(tables, "R3-2014", dict.fromkeys(truth, 0.0) | values)
    wanted = plain.types.groupby("location")["count"].sum() / 200
    gap = wanted.sub(plain.doctors.location.value_counts(), fill_value=0)
    assert (gap < -1).any() and (gap > 1).any()
    gap, expected = gap[gap > 0], 0.0
    for extra in np.ndindex(*[2] * len(gap)):
        added = np.repeat(gap.index, gap.astype(int) + np.array(extra))
        chance = np.where(extra, gap % 1, 1 - gap % 1).prod()
        expected += chance * plain.matches(plain.with_entrants(added, **alike)).sum(axis=1)
    places = pd.DataFrame({"now": plain.matches().sum(axis=1), "full": expected})
    places = places.groupby(plain.types.location).sum()

    keys = {"markets": ["R3-2014"], "by": ["location"], "definitions": ["supply"]}
    found = problem.analyze("access", values, simulations=300, **keys, **AMPLE).tables["access"][1:]
    difference = found.estimate.to_numpy() - (1 - places.now / places.full)
    assert (difference.abs().to_numpy() < 4 * found.simulation_error).all()
    assert found.simulation_error.max() < 0.02 and found.estimate.min() > 0


def test_nobody_is_added_or_removed_where_supply_is_already_ample(world, analyze):
    tables = world[0]
    keys = {"definitions": ["supply"], "by": ["location"], "patients_per_physician": 1e12}
    result = analyze("access", **keys)
    np.testing.assert_allclose(result.tables["access"].estimate, 0, atol=1e-12)
    empty = set(tables["patients"].location) - set(tables["physicians"].location)
    assert f"{len(empty)} of the locations are so small" in " ".join(
        result.analyses["access"]["notes"]
    )


@pytest.mark.slow
def test_the_simulation_error_is_the_spread_over_seeds(world):
    tables, spec, truth = world
    problem, runs = clinic.problem(tables, spec), []
    keys = {"by": ["comorbid"], "simulations": 4, **AMPLE}
    for seed in range(40):
        problem._model.seed = seed
        found = problem.analyze("decomposition", truth, definition="nearby", **keys).tables
        found |= problem.analyze("access", truth, definitions=["supply"], **keys).tables
        names = "decomposition", "decomposition_supply", "access", "access_surplus"
        runs.append(pd.concat([found[name] for name in names], keys=names))
    assert runs[0].std_error.isna().all()
    for figure, error in [
        ("estimate", "simulation_error"),
        ("patient_mean", "patient_mean_simulation_error"),
    ]:
        spread = np.std([run[figure] for run in runs], axis=0, ddof=1)
        stated = np.sqrt(np.mean([run[error] ** 2 for run in runs], axis=0))
        # The log of a standard deviation over 40 seeds has an error of about 0.11.
        assert np.abs(np.log(stated / spread)).max() < 0.45
        assert np.mean(np.log(stated / spread)) == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize(
    ("kind", "keys", "random", "fixed"),
    [
        ("access", {}, ["access", "access_surplus", "access_care"], []),
        ("decomposition", {}, ["decomposition_supply"], ["decomposition"]),
        ("proxies", {"definition": "supply"}, ["proxies", "proxies_locations"], []),
        ("proxies", {}, [], ["proxies", "proxies_locations"]),
        ("entry", {"definition": "nearby"}, ["entry_errors"], []),
        ("placement", {"definition": "nearby", "physicians": 1}, ["placement_gain"], []),
        ("payment_models", {"definition": "supply", "model": "ffs"}, ["payment_models"], []),
    ],
)
def test_a_table_has_a_simulation_error_if_it_rests_on_draws(analyze, kind, keys, random, fixed):
    found = analyze(kind, simulations=3, **keys).tables
    for name in random:
        assert found[name].filter(like="simulation_error").max().min() > 0
    for name in fixed:
        assert found[name].filter(like="simulation_error").empty


def test_one_simulation_has_an_unknown_error(analyze):
    result = analyze("access", simulations=1)
    errors = result.tables["access"].set_index("full_access").simulation_error
    assert errors["reference"] == 0 and errors[["nearby", "supply"]].isna().all()
    assert "simulation error is unknown" in " ".join(result.analyses["access"]["notes"])


@pytest.fixture(scope="module")
def without_parameter_error(world):
    problem = clinic.problem(*world[:2], starts=1)
    result = problem.fit(serial=True)
    certain = result.tables["covariance"].copy()
    certain.iloc[:, 1:] = 0.0
    return problem, replace(result, tables=result.tables | {"covariance": certain})


@pytest.mark.parametrize("definition", ["nearby", "supply"])
def test_the_standard_error_includes_the_simulation_error(without_parameter_error, definition):
    problem, result = without_parameter_error

    def loss(simulations, draws):
        keys = {"definitions": [definition], "markets": ["R3-2014"], **AMPLE}
        found = problem.analyze("access", result, simulations=simulations, draws=draws, **keys)
        return found.tables["access"].iloc[0]

    few, undrawn, many = loss(2, 150), loss(2, 0), loss(200, 0)
    assert few.std_error == pytest.approx(many.simulation_error * np.sqrt(100), rel=0.25)
    assert (few.estimate, few.simulation_error) == (undrawn.estimate, undrawn.simulation_error)


def test_the_simulation_error_of_a_correlation_is_its_spread_over_seeds(world):
    tables, spec, truth = world
    problem, rows = clinic.problem(tables, spec), []
    for seed in range(40):
        problem._model.seed = seed
        found = problem.analyze("proxies", truth, definition="nearby", simulations=4, serial=True)
        rows.append(found.tables["proxies"].iloc[0])
    runs = pd.DataFrame(rows)
    for name in "correlation", "weighted_correlation":
        stated = np.sqrt(np.mean(runs[f"{name}_simulation_error"] ** 2))
        assert abs(np.log(stated / runs[name].std())) < 0.45


def test_the_jackknife_of_a_mean_is_its_standard_error():
    simulations = np.random.default_rng(0).exponential(size=(7, 3))
    mean, *left_out = simulation_means(list(simulations), 0)
    np.testing.assert_allclose(mean, simulations.mean(axis=0))
    np.testing.assert_allclose(jackknife_error(np.array(left_out)), stats.sem(simulations))


def test_each_error_reads_its_own_rows():
    """The estimate, four draws of the parameters, and three means that leave a simulation out."""
    draws, simulations = [1.0, 4.0, 2.0, 9.0], np.array([10.0, 30.0, 80.0])
    rows = np.array([40.0, *draws, 55.0, 45.0, 20.0])
    context = AccessContext(None, None, np.zeros(0), True, 4, None, None, "")
    row = context.share_summary(np.column_stack([rows, 3 * rows])[:, None]).iloc[0]
    error, simulated = statistics.stdev(draws), stats.sem(simulations)
    lower, upper = stats.norm.interval(0.95, 40, error)
    assert row.to_dict() == pytest.approx(
        {
            **{"estimate": 40, "std_error": error, "lower": lower, "upper": upper},
            "simulation_error": simulated,
            "patient_mean": 120,
            "patient_mean_std_error": 3 * error,
            "patient_mean_simulation_error": 3 * simulated,
        }
    )


@pytest.mark.parametrize(
    ("kind", "keys"), [("access", {}), ("entry", {"physician": {"female_doctor": 0}})]
)
def test_copied_physicians_have_their_final_tastes_for_revenue(kind, keys):
    """An analysis is checked before the payment stage runs, while the tastes are provisional."""
    tables, spec, truth = clinic.example(years=range(2011, 2015))
    spec = spec | {"physician_utility": spec["physician_utility"] + " + taste_for_revenue:revenue"}
    payment = {"base": "ffs", "folds": 2, "penalties": [0.001, 0.002, 1e4]}
    staged = clinic.problem(tables, spec, payment)
    values = truth | {"physician:taste_for_revenue:revenue": 0.5}
    keys = keys | {"markets": ["R3-2014"], "serial": True}
    provisional = staged._model.markets["R3-2014"].supply
    found = staged.analyze(kind, values, **keys).tables[kind]

    (taste,) = (key for key in provisional.values if key.column == "taste_for_revenue")
    markets = staged._model.markets
    assert np.abs(markets["R3-2014"].values[taste] - provisional.values[taste]).max() > 0.1
    doctors = tables["physicians"].sort_values(["market", "physician"])
    doctors["taste_for_revenue"] = np.concatenate([m.values[taste] for m in markets.values()])
    given = clinic.problem(tables | {"physicians": doctors}, spec)
    pd.testing.assert_frame_equal(found, given.analyze(kind, values, **keys).tables[kind])
