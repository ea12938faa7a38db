"""Each analysis against the same calculation written out on the tables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import medmatch_dist as mm
from medmatch_dist.access.analyses.shared.locations import rurality_index
from medmatch_dist.access.analyses.shared.supply import build_workforce, markets_of_year
from tests.access import clinic

ENTRANT = {"female_doctor": 1, "payment_model": "cap"}
GRANT = [[40, 80000], [50, 82000], [50, 81600], [70, 111200], [70, 111600], [100, 117600]]


@pytest.fixture(scope="module")
def world():
    tables, spec, truth = clinic.example()
    problem = clinic.problem(tables, spec, holdout=["R3-2014"], starts=1)

    def analyze(kind, **keys):
        return problem.analyze(kind, truth, serial=True, **keys).tables

    return analyze, {k: clinic.Plain(tables, f"R{k}-2014", truth) for k in (1, 2, 3)}, problem


def with_care(plain, utility):
    odds = np.exp(utility).sum(axis=1)
    return plain.count * odds / (1 + odds)


def in_the_city(plain, city):
    hours = city.hours.loc[["R1-01"], city.doctors.location].to_numpy()
    return plain.patient_utility(city.doctors, hours)


def test_both_measures_against_the_reference_location(world):
    analyze, plains, _ = world
    tables = analyze("access", markets=["R2-2014"], by=["area"], definitions=["reference"])
    plain, now = plains[2], plains[2].equilibrium()
    utility, rural = in_the_city(plain, plains[1]), (plain.types.area == "rural").to_numpy()
    loss = tables["access"].set_index("group").estimate
    assert loss["all"] == pytest.approx(1 - now.matches.sum() / with_care(plain, utility).sum())
    assert loss["area rural"] == pytest.approx(
        1 - now.matches[rural].sum() / with_care(plain, utility)[rural].sum()
    )
    surplus = [
        plain.count @ np.log1p(np.exp(u).sum(axis=1))
        for u in (plain.patient_utility() - now.patient_effort, utility)
    ]
    assert tables["access_surplus"].estimate[0] == pytest.approx(1 - surplus[0] / surplus[1])


def test_nearby_physicians_are_a_random_ten_at_no_distance(world):
    analyze, plains, _ = world
    care = analyze("access", markets=["R2-2014"], definitions=["nearby"], simulations=400)[
        "access_care"
    ]
    plain, doctors = plains[2], pd.concat([plain.doctors for plain in plains.values()])
    draws = [doctors.sample(10, replace=True, random_state=k) for k in range(400)]
    shares = [
        with_care(plain, plain.patient_utility(some, np.zeros((1, 10)))).sum() / plain.count.sum()
        for some in draws
    ]
    assert care.estimate[1] == pytest.approx(
        np.mean(shares), abs=4 * np.std(shares) * np.sqrt(2 / 400)
    )


def test_place_columns_move_with_the_patient():
    tables, spec, truth = clinic.example(years=[2014])
    spec = spec | {"patient_utility": spec["patient_utility"] + " + log_density"}
    problem, values = clinic.problem(tables, spec), truth | {"patient:log_density": 0.7}
    care = problem.analyze(
        "access", values, markets=["R2-2014"], definitions=["reference"], serial=True
    )
    city, plain = (clinic.Plain(tables, name, truth) for name in ("R1-2014", "R2-2014"))
    expected = with_care(plain, in_the_city(plain, city) + 0.7 * city.types.log_density[0])
    assert care.tables["access_care"].estimate[1] == pytest.approx(
        expected.sum() / plain.count.sum()
    )


def test_simulated_supplies_follow_the_papers_rules(world):
    force = build_workforce(markets_of_year(world[2]._model, "2014"), 1000.0, 1, 0)
    rng, sites, count = np.random.default_rng(0), len(force.population), len(force.site)

    def one_at_a_time():
        left, counts = force.population.copy(), np.zeros(sites)
        for _ in range(count):
            site = rng.choice(sites, p=left / left.sum())
            counts[site], left[site] = counts[site] + 1, max(left[site] - 1000, 0)
        return counts

    def counts(change):
        return np.array(
            [
                np.bincount(force.draw_physicians(change, rng)[1], minlength=sites)
                for _ in range(400)
            ]
        )

    assert (counts("characteristics") == np.bincount(force.site, minlength=sites)).all()
    np.testing.assert_allclose(counts("supply").mean(axis=0), force.population / 1000, atol=0.1)
    ours, plain = counts("locations"), np.array([one_at_a_time() for _ in range(400)])
    assert (
        np.abs(ours.mean(axis=0) - plain.mean(axis=0))
        <= 4 * plain.std(axis=0) / np.sqrt(200) + 0.01
    ).all()


def test_both_decompositions_sum_to_the_loss(world):
    analyze, plains, _ = world
    tables = analyze("decomposition", years=[2014], by=["area", "comorbid"], simulations=2)
    for name in "decomposition", "decomposition_supply":
        wide = tables[name].pivot(index="group", columns="part", values="estimate")
        np.testing.assert_allclose(wide.pop("access loss"), wide.sum(axis=1), rtol=0, atol=1e-14)
    full = sum(with_care(p, in_the_city(p, plains[1])).sum() for p in plains.values())
    waiting = sum(
        with_care(p, p.patient_utility()).sum() - p.equilibrium().matches.sum()
        for p in plains.values()
    )
    assert tables["decomposition"].query(
        "group == 'all' and part == 'capacity'"
    ).estimate.item() == pytest.approx(waiting / full)


def test_entry_is_the_equilibrium_with_one_more_physician(world):
    analyze, plains, _ = world
    keys = {"markets": ["R2-2014"], "physician": ENTRANT, "rurality": "rurality", "grant": GRANT}
    table, plain = analyze("entry", capacity=800, **keys)["entry"].set_index("location"), plains[2]
    doctors = plain.with_entrants(["R2-03"], capacity=800, **ENTRANT)
    before, after, row = (
        plain.equilibrium().matches,
        plain.equilibrium(doctors).matches,
        table.loc["R2-03"],
    )
    dollars = 100 * plain.revenue(doctors.payment_model)
    assert row.patients_gained == pytest.approx(after.sum() - before.sum())
    assert row.access_gained == pytest.approx(
        row.patients_gained / with_care(plain, in_the_city(plain, plains[1])).sum()
    )
    assert row.patients_stolen == pytest.approx(before.sum() - after[:, :-1].sum())
    assert row.revenue == pytest.approx(after[:, -1] @ dollars[:, -1])
    assert row.revenue_stolen == pytest.approx(((before - after[:, :-1]) * dollars[:, :-1]).sum())
    assert 50 <= row.rurality < 70 and row.grant == pytest.approx(7600 + 1480 * row.rurality)
    assert table.grant["R2-01"] == 0


def test_payment_models_with_the_intermediate_step(world):
    analyze, plains, _ = world
    tables, plain = analyze("payment_models", markets=["R1-2014"], model="ffs"), plains[1]
    own, fees = plain.doctors.payment_model, ["ffs"] * len(plain.doctors)
    utilities = (
        plain.physician_utility(fees),
        plain.physician_utility(own, plain.revenue(fees)),
        None,
    )
    levels = np.array([plain.equilibrium(physician_utility=u).matches.sum() for u in utilities])
    levels /= with_care(plain, in_the_city(plain, plain)).sum()
    np.testing.assert_allclose(tables["payment_models_levels"].estimate, levels)
    np.testing.assert_allclose(
        tables["payment_models"].estimate, [levels[2] - levels[0], *np.diff(levels)]
    )


def test_a_stand_in_for_the_payment_model_is_refused():
    tables, spec, _ = clinic.example(years=[2014])
    tables["physicians"]["capitation"] = 1 * (tables["physicians"].payment_model == "cap")
    problem = clinic.problem(tables, spec | {"physician_utility": "revenue + capitation"})
    with pytest.raises(mm.InputError, match="'capitation' follows the payment model"):
        problem.analyze("payment_models", dict.fromkeys(problem.parameter_names, 0), model="ffs")


def test_elasticities(world):
    analyze, plains, _ = world
    plain, found = plains[1], analyze("elasticity", markets=["R1-2014"])["elasticity"].estimate
    models, now = plain.doctors.payment_model, plain.equilibrium().matches
    each = 0.3 * plain.revenue(models) * (1 - now / plain.doctors.capacity.to_numpy())
    assert found[0] == pytest.approx(np.average(each, weights=plain.observed))
    richer = plain.equilibrium(
        physician_utility=plain.physician_utility(models, 1.0001 * plain.revenue(models))
    )
    assert found[1] == pytest.approx((richer.matches.sum() / now.sum() - 1) / 1e-4, rel=5e-3)


def test_proxies(world):
    analyze, plains, _ = world
    tables = analyze("proxies", years=[2014], rurality="rurality")
    places, plain = tables["proxies_locations"].set_index("location"), plains[3]
    here, row = (plain.types.location == "R3-02").to_numpy(), places.loc["R3-02"]
    assert row.nearest_physician == plain.hours.loc["R3-02", plain.doctors.location].min()
    assert row.physicians_per_1000 == pytest.approx(
        1000 * (plain.doctors.location == "R3-02").sum() / plain.count[here].sum()
    )
    assert row.estimate == pytest.approx(
        1
        - plain.equilibrium().matches[here].sum()
        / with_care(plain, in_the_city(plain, plains[1]))[here].sum()
    )
    fit = smf.ols("estimate ~ rurality", places).fit()
    assert tables["proxies"].set_index("proxy").r_squared["rurality"] == pytest.approx(fit.rsquared)
    weighted = smf.wls("estimate ~ rurality", places, weights=places.patients).fit()
    assert tables["proxies"].set_index("proxy").weighted_correlation["rurality"] == pytest.approx(
        np.sign(weighted.params["rurality"]) * np.sqrt(weighted.rsquared)
    )
    index = rurality_index(
        *np.array([[100, 200, 400], [22.6, 1, 1], [30, 10, 5], [60, 40, 20]], dtype=float)
    )
    assert index[0] == pytest.approx(0.286 * (25 - 3.79 / 2 + 5 - 1) + 0.238 * 5 + 0.476 * 20)


def test_intervals_are_the_delta_methods(world):
    problem, keys = world[2], {"markets": ["R3-2014"], "definitions": ["reference"], "serial": True}
    result = problem.fit(serial=True)
    point, errors = result.parameters.estimate, result.parameters.std_error

    def loss(at):
        return problem.analyze("access", at.to_dict(), **keys).tables["access"].estimate[0]

    slope = np.array([loss(point + h) - loss(point - h) for h in np.diag(errors)]) / (2 * errors)
    row = problem.analyze("access", result, draws=400, **keys).tables["access"].iloc[0]
    assert row.estimate == pytest.approx(loss(point))
    assert row.std_error == pytest.approx(np.sqrt(slope @ result.covariance @ slope), rel=0.15)


def test_new_places_need_distances():
    types = pd.DataFrame({"type": [1, 2], "count": 10})
    pairs = pd.DataFrame({"type": [1, 2], "physician": 1, "matches": [3, 2], "hours": [1, 2]})
    tables = {
        "patients": types,
        "physicians": pd.DataFrame({"physician": [1], "capacity": 9}),
        "pairs": pairs,
    }
    problem = clinic.problem(
        tables, {"patient_utility": "hours", "physician_utility": "1", "distance": ["hours"]}
    )
    at = dict.fromkeys(problem.parameter_names, 0.0)
    result = problem.analyze("access", at, serial=True)
    assert result.tables["access_care"].set_index("state").estimate.to_dict() == pytest.approx(
        {"now": 0.3, "no_waiting": 0.5, "nearby": 10 / 11}
    )
    with pytest.raises(mm.InputError, match=r"needs data\.distances"):
        problem.analyze("entry", at)
