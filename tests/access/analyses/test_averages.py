"""The patient-weighted mean, and the medians and means that must not follow a filter."""

import numpy as np
import pandas as pd
import pytest

from tests.access import clinic
from tests.codes import the

# Mark's Table 17, in its order: six groups by age and health, each rural, semiurban and urban.
PATIENTS = [
    *(81557, 72930, 102500, 3859, 3855, 7209, 83785, 66459, 91189),
    *(16875, 14767, 22343, 28018, 20396, 25754, 23294, 19949, 25543),
]
SUDBURY = [
    *(50.324, 34.782, 22.076, 33.252, 3.897, 1.407, 44.845, 20.084, 7.518),
    *(32.198, 15.490, 6.053, 37.010, 19.270, 5.645, 27.822, 20.495, 4.860),
]
ONE_PER_1000 = [
    *(30.627, 35.131, 27.864, 20.123, 8.727, 6.380, 27.528, 23.212, 13.047),
    *(19.829, 18.337, 10.945, 22.742, 22.405, 11.908, 18.101, 22.111, 7.933),
]
SUDBURY_SURPLUS = [
    *(63.495, 47.870, 36.149, 45.702, 5.777, 3.064, 60.004, 30.789, 14.173),
    *(50.482, 30.513, 14.738, 54.491, 34.502, 13.693, 49.875, 41.279, 13.744),
]


@pytest.mark.parametrize(
    ("table", "losses", "published"),
    [
        ("access", SUDBURY, {"all": 26.044, "area rural": 43.04, "area urban": 12.25}),
        ("access", ONE_PER_1000, {"all": 23.129}),
        ("access_surplus", SUDBURY_SURPLUS, {"all": 38.735}),
    ],
)
def test_the_patient_mean_is_the_papers_row_for_all_patients(table, losses, published):
    """Each published row is a type with its own physician, whose tastes give that row's loss."""
    kept, full = 1 - np.array(losses) / 100, np.linspace(0.6, 0.98, 18)
    now = kept * full if table == "access" else 1 - (1 - full) ** kept
    ids, area = np.arange(18), ["rural", "semiurban", "urban"] * 6
    odds = {"wants": np.log(full / (1 - full)), "takes": np.log(now / (1 - now))}
    tables = {
        "patients": pd.DataFrame({"type": ids, "count": PATIENTS, "area": area}),
        "physicians": pd.DataFrame({"physician": ids, "capacity": PATIENTS}),
        "pairs": pd.DataFrame({"type": ids, "physician": ids, "matches": 1, **odds}),
    }
    spec = {"patient_utility": "wants", "physician_utility": "takes"}
    problem = clinic.problem(tables, spec | {"unlisted_pairs": "unavailable"})
    values = {name: 1.0 * ("Intercept" not in name) for name in problem.parameter_names}
    result = problem.analyze("access", values, by=["area"], definitions=["no_waiting"], serial=True)
    found = 100 * result.tables[table].set_index("group")[["estimate", "patient_mean"]]
    for group, figure in published.items():
        rounding = 0.001 if group == "all" else 0.005
        assert found.patient_mean[group] == pytest.approx(figure, abs=rounding)
    assert abs(found.estimate["all"] - published["all"]) > 0.5


@pytest.fixture(scope="module")
def world():
    tables, spec, truth = clinic.elderly(years=[2013, 2014])
    return tables, spec, truth, clinic.problem(tables, spec)


def test_every_share_of_full_access_has_its_patient_mean(world):
    tables, _, truth, problem = world
    plain = clinic.Plain(tables, "R3-2014", truth)
    keys = {"markets": ["R3-2014"], "reference": "R3-01", "serial": True}
    now, full = plain.matches().sum(axis=1), plain.care_if_living_in(plain, "R3-01")

    def mean(care, among=1):
        return np.average(care / full, weights=plain.count * among)

    found = problem.analyze("decomposition", truth, simulations=2, **keys).tables
    free = plain.care_without_waiting()
    expected = mean(full - now), mean(free - now), mean(full - free)
    np.testing.assert_allclose(found["decomposition"].patient_mean, expected)
    assert found["decomposition_supply"].patient_mean[1:].sum() == pytest.approx(expected[0])

    found = problem.analyze("proxies", truth, **keys).tables["proxies_locations"]
    expected = [mean(full - now, plain.types.location == place) for place in found.location]
    np.testing.assert_allclose(found.patient_mean, expected)

    found = problem.analyze("payment_models", truth, model="ffs", **keys).tables["payment_models"]
    fees = plain.matches(plain.doctors.assign(payment_model="ffs")).sum(axis=1)
    assert found.patient_mean[0] == pytest.approx(mean(now - fees))

    her = {"female_doctor": 1, "payment_model": "cap"}
    found = problem.analyze("entry", truth, physician=her, **keys).tables
    after = plain.matches(plain.with_entrants(["R3-02"], capacity=1000, **her)).sum(axis=1)
    assert found["entry"].access_gained_patient_mean[1] == pytest.approx(mean(after - now))
    row = found["entry_errors"].query("location == 'R3-02' and outcome == 'access_gained'")
    assert row.patient_mean.item() == pytest.approx(mean(after - now))


def test_types_with_nobody_in_reach_are_left_out_of_the_patient_mean_with_a_note():
    tables = {
        "patients": pd.DataFrame({"type": [1, 2, 3], "count": [5, 5, 30], "female": [0, 1, 0]}),
        "physicians": pd.DataFrame({"physician": [1], "capacity": 6}),
        "pairs": pd.DataFrame({"type": [1, 2], "physician": 1, "matches": 2}),
    }
    spec = {"patient_utility": "female", "physician_utility": "1", "unlisted_pairs": "unavailable"}
    problem = clinic.problem(tables, spec)
    at = dict.fromkeys(problem.parameter_names, 0.0)
    result = problem.analyze("access", at, definitions=["no_waiting"], serial=True)
    assert result.tables["access"].patient_mean[0] == pytest.approx(1 - 4 / 5)
    assert "left out of patient_mean" in " ".join(result.analyses["access"]["notes"])


@pytest.mark.parametrize("chosen", [{}, {"years": [2014]}, {"markets": ["R3-2014"]}])
def test_the_rurality_index_uses_the_medians_of_all_the_years_locations(world, chosen):
    tables, spec, truth, _ = world
    patients = tables["patients"].assign(
        density=lambda t: 100 * np.exp(t.log_density),
        basic=lambda t: (1 + t.rurality) * np.where(t.region == "R3", 9, 1),
        advanced=lambda t: (t.year - 2000) ** 2 + t.rurality,
    )
    columns = {"density": "density", "basic_time": "basic", "advanced_time": "advanced"}
    problem = clinic.problem(tables | {"patients": patients}, spec)
    found = problem.analyze("proxies", truth, rurality=columns, serial=True, **chosen).tables

    towns = patients.query("year == 2014").groupby("location")
    people, town = towns["count"].sum(), towns[list(columns.values())].first()
    size = 25 - 3.79 * people / people.median() + 5 - town.density / 22.6
    times = 10 * (town - town.median()) / town.median()
    index = 0.286 * size + 0.238 * times.advanced + 0.476 * times.basic
    rows = found["proxies_locations"].query("market == 'R3-2014'")
    np.testing.assert_allclose(rows.rurality, index[rows.location])


@pytest.mark.parametrize("chosen", [{}, {"markets": ["R3-2014"]}])
def test_the_usual_entrant_is_the_mean_of_all_the_years_physicians(world, chosen):
    tables, _, truth, problem = world
    doctors = tables["physicians"].query("year == 2014")
    usual = {
        "female_doctor": doctors.female_doctor.mean(),
        "payment_model": doctors.payment_model.mode().item(),
    }
    plain = clinic.Plain(tables, "R3-2014", truth)
    panel = plain.matches(plain.with_entrants(["R3-02"], capacity=1000, **usual))[:, -1].sum()
    found = problem.analyze("entry", truth, serial=True, **chosen).tables["entry"]
    row = found.query("market == 'R3-2014' and location == 'R3-02'")
    assert row.panel.item() == pytest.approx(panel)


@pytest.mark.parametrize("term", ["I(female_doctor == 0)", "I(female_doctor < 0.1)"])
def test_an_entrant_has_the_commonest_value_of_a_trait_that_is_compared(world, term):
    tables, spec, truth, _ = world
    assert 0.1 < tables["physicians"].query("year == 2014").female_doctor.mean() < 0.5
    problem = clinic.problem(tables, spec | {"patient_utility": f"hours + {term}"})
    values = {name: truth.get(name, 1.0) for name in problem.parameter_names}

    def entry(**traits):
        return problem.analyze("entry", values, years=[2014], physician=traits, serial=True)

    usual, man = entry(), entry(female_doctor=0)
    pd.testing.assert_frame_equal(usual.tables["entry"], man.tables["entry"])
    assert not usual.warnings and not man.warnings
    assert the("access-not-a-share", entry(female_doctor=0.3).warnings)


def test_the_latest_year_is_found_by_number():
    tables, spec, truth = clinic.elderly(years=[2013, 2014])
    for name in "patients", "physicians":
        tables[name] = tables[name].assign(year=tables[name].year - 2004)
    result = clinic.problem(tables, spec).analyze("placement", truth, physicians=1, serial=True)
    assert result.tables["placement"].market.item().endswith("2014")
