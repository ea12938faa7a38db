"""Maps, the smoothed curve of entry, and the density of tastes."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gaussian_kde
from statsmodels.nonparametric.smoothers_lowess import lowess

from medmatch_dist.access.analyses.shared.smoothing import local_linear
from medmatch_dist.report.disclosure import suppressed
from tests.access import clinic


@pytest.fixture(scope="module")
def world():
    tables, spec, truth = clinic.elderly(years=(2013, 2014))
    tables = clinic.with_coordinates(tables)
    problem = clinic.problem(tables, spec)

    def analyze(kind, **keys):
        return problem.analyze(kind, truth, serial=True, **keys)

    return analyze, tables, spec, truth


def test_the_map_has_each_locations_loss_in_the_latest_year(world):
    analyze, tables, _, truth = world
    result = analyze("access", definitions=["no_waiting"])
    shown = result.tables["access_map"].query("market == 'R3-2014'").set_index("location")
    plain = clinic.Plain(tables, "R3-2014", truth)
    types = plain.types.assign(now=plain.matches().sum(axis=1), full=plain.care_without_waiting())
    towns = types.groupby("location")
    np.testing.assert_allclose(shown.access_loss, 1 - towns.now.sum() / towns.full.sum(), atol=1e-8)
    np.testing.assert_allclose(
        shown[["latitude", "longitude"]], towns[["latitude", "longitude"]].first()
    )
    assert set(result.tables["access_map"].market) == {"R2-2014", "R3-2014"}
    smallest = result.tables["access_map"].patients.idxmin()
    hidden = suppressed(result, int(result.tables["access_map"].patients.min()) + 1)
    assert hidden.tables["access_map"].loc[smallest, ["latitude", "access_loss"]].isna().all()


@pytest.mark.slow
def test_the_maps_of_policies_repeat_their_tables(world):
    analyze, *_ = world
    found = analyze("payment_models", model="ffs", years=[2014], by=["location"]).tables
    total = found["payment_models"].query("effect == 'total' and group != 'all'").estimate
    np.testing.assert_allclose(found["payment_models_map"].access_gained, total, atol=1e-12)
    found = analyze("placement", physicians=2).tables
    placed = found["placement_map"].query("physicians > 0")[["market", "location", "physicians"]]
    assert placed.to_numpy().tolist() == found["placement"].to_numpy().tolist()


@pytest.mark.slow
def test_coordinates_come_from_the_physicians_if_the_patients_have_none(world):
    _, tables, spec, truth = world
    towns = tables["patients"][["location", "latitude", "longitude"]].drop_duplicates()
    tables = tables | {
        "patients": tables["patients"].drop(columns=["latitude", "longitude"]),
        "physicians": tables["physicians"].merge(towns),
    }
    result = clinic.problem(tables, spec).analyze("entry", truth, years=[2014], serial=True)
    shown = result.tables["entry_map"]
    assert set(shown.dropna().location) == set(tables["physicians"].location) < set(shown.location)
    np.testing.assert_allclose(shown.patients_gained, result.tables["entry"].patients_gained)
    assert any("no position" in note for note in result.analyses["entry"]["notes"])


@pytest.mark.slow
def test_without_locations_a_point_is_the_patients_with_one_position(world):
    _, tables, spec, truth = world
    bare = {name: tables[name].drop(columns="location") for name in ("patients", "physicians")}
    spec = spec | {
        "patient_utility": "visits",
        "distance": [],
        "place": [],
        "unlisted_pairs": "zero",
    }
    problem = clinic.problem(bare | {"pairs": tables["pairs"]}, spec)
    values = {name: truth[name] for name in problem.parameter_names}
    keys = {"definitions": ["no_waiting"], "years": [2014], "by": ["market", "latitude"]}
    found = problem.analyze("access", values, serial=True, **keys).tables
    np.testing.assert_allclose(found["access_map"].access_loss, found["access"].estimate[1:])


def test_the_curve_of_entry_is_clevelands(world):
    analyze, *_ = world
    keys = {"years": [2014], "rurality": "log_density", "grant": [[-2, 0], [0, 100]]}
    found = analyze("entry", **keys).tables
    points, curve = found["entry"], found["entry_curve"]
    fit = lowess(points.patients_gained_per_1000_dollars, points.rurality, frac=0.75, it=0)
    np.testing.assert_allclose(curve.estimate, np.interp(curve.rurality, *fit.T))
    np.testing.assert_allclose(curve.grant, 100 + 50 * curve.rurality)
    assert "entry_curve" not in analyze("entry", **keys, markets=["R3-2014"]).tables


def test_a_curve_copes_with_ties_and_does_not_stray_in_a_gap():
    x, y = np.array([0.0] * 6 + [9, 10]), np.array([1.0, 3] * 3 + [5, 9])
    curve = local_linear(x, np.linspace(0, 10, 11), 0.5) @ y
    assert curve[0] == pytest.approx(2) and curve[-1] == pytest.approx(9)
    assert (np.diff(curve) > 0).all()


@pytest.mark.slow
def test_the_density_of_tastes():
    tables, spec, truth = clinic.elderly(years=range(2011, 2015))
    payment = {"base": "ffs", "taste": "female_doctor", "penalties": [0.01], "folds": 2}
    problem = clinic.problem(tables, spec, payment)
    result = problem.analyze("tastes", truth, bandwidth=0.8, serial=True)
    doctors = tables["physicians"].assign(taste=problem._model.raw_tastes)
    summary = problem._session._payment_findings.tables["payment_tastes"]
    np.testing.assert_allclose(
        result.tables["tastes"][["count", "mean", "sd"]][1:], summary[["count", "mean", "std"]]
    )
    cap = doctors.query("payment_model == 'cap'")
    density = result.tables["tastes_density"].query("group == 'payment_model cap'")
    reference = gaussian_kde(cap.taste, 0.8 / cap.taste.std())
    np.testing.assert_allclose(density.density, reference(density.value))
    near = [cap[(cap.taste - value).abs() <= 0.8].physician.nunique() for value in density.value]
    assert density.physicians.tolist() == near
    shown = suppressed(result, 4).tables["tastes_density"]
    thick = result.tables["tastes_density"].query("physicians >= 4")
    pd.testing.assert_frame_equal(shown, thick.assign(physicians=np.nan))
