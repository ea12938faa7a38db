"""Placement, fit and the panel regressions, from the paper's definitions in plain NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from medmatch_dist.access.analyses import placement
from tests.access import clinic
from tests.codes import codes

HER = {"female_doctor": 1, "payment_model": "cap"}


@pytest.fixture(scope="module")
def world():
    tables, spec, truth = clinic.elderly(years=[2013, 2014])
    plains = {
        name: clinic.Plain(tables, name, truth) for name in tables["patients"].market.unique()
    }
    return clinic.problem(tables, spec, holdout=["R3-2014"]), truth, plains


def test_the_placement_is_the_best_of_every_way_to_place_them(world):
    problem, truth, plains = world
    keys = {"physicians": 3, "physician": HER, "capacity": 150, "reference": "R2-01"}
    tables = problem.analyze("placement", truth, serial=True, **keys).tables
    markets, care = [plains["R2-2014"], plains["R3-2014"]], {}

    def with_care(locations):
        """By type, over both markets."""
        parts = []
        for plain in markets:
            own = tuple(place for place in locations if place in set(plain.types.location))
            if (plain, own) not in care:
                doctors = plain.with_entrants(list(own), capacity=150, **HER)
                care[plain, own] = plain.matches(doctors).sum(axis=1)
            parts.append(care[plain, own])
        return np.concatenate(parts)

    places = sorted({place for plain in markets for place in plain.types.location})
    best = [
        max(itertools.combinations_with_replacement(places, n), key=lambda p: with_care(p).sum())
        for n in (1, 2, 3)
    ]
    gains = [with_care(locations) - with_care(()) for locations in best]
    chosen = tables["placement"]
    assert tuple(np.repeat(chosen.location, chosen.physicians)) == best[-1]
    assert (chosen.market.str[:2] == chosen.location.str[:2]).all()
    np.testing.assert_allclose(tables["placement_curve"].patients_gained, np.sum(gains, axis=1))

    full = np.concatenate([plain.care_if_living_in(markets[0], "R2-01") for plain in markets])
    patients = np.concatenate([plain.count for plain in markets])
    gain = tables["placement_gain"]
    np.testing.assert_allclose(gain.estimate, gains[-1].sum() / np.array([1, full.sum()]))
    assert gain.patient_mean[1] == pytest.approx(np.average(gains[-1] / full, weights=patients))


@pytest.mark.parametrize(("hours", "tries_all"), [(-0.8, True), (-1.0, False)])
def test_a_second_physician_changes_the_best_place_for_the_first(hours, tries_all, monkeypatch):
    """One physician does best between two towns, and two do best with one in each.

    Where travel matters little, no move of one alone leads there from having both in the middle.
    """
    if not tries_all:
        monkeypatch.setattr(placement, "_MOST_PLACEMENTS", 0)
    towns, far = ["east", "middle", "west"], [0, 1, 9, 1, 0, 1, 9, 1, 0]
    ways = pd.DataFrame(itertools.product(towns, towns), columns=["origin", "destination"])
    tables = {
        "patients": pd.DataFrame({"type": towns, "location": towns, "count": [100, 2, 110]}),
        "physicians": pd.DataFrame({"physician": [1], "location": "middle", "capacity": 3}),
        "pairs": pd.DataFrame({"type": ["east", "middle"], "physician": 1, "matches": 1}),
        "distances": ways.assign(hours=far),
    }
    problem = clinic.problem(tables, {"patient_utility": "hours", "physician_utility": "1"})
    values = {"patient:Intercept": 0, "patient:hours": hours, "physician:Intercept": 0}
    found = [
        problem.analyze("placement", values, physicians=n, serial=True).tables["placement"]
        for n in (1, 2)
    ]
    assert [list(table.location) for table in found] == [["middle"], ["east", "west"]]


@pytest.mark.parametrize(
    ("sample", "names"),
    [("estimation", ["R2-2013", "R2-2014", "R3-2013"]), ("held out", ["R3-2014"])],
)
def test_fit_compares_the_shares_without_care(world, sample, names):
    problem, truth, plains = world
    result = problem.analyze("fit", truth, by=["area"], bins=5, serial=True)
    shares, accuracy, bins = (
        result.tables[name].loc[lambda table: table["sample"] == sample]
        for name in ("fit", "fit_accuracy", "fit_bins")
    )
    types, doctors = [], []
    for plain in map(plains.get, names):
        counts = {"observed": plain.observed, "predicted": plain.matches()}
        for rows, size, axis in (types, plain.count, 1), (doctors, plain.doctors.capacity, 0):
            left = {name: 1 - count.sum(axis=axis) / size for name, count in counts.items()}
            rows.append(pd.DataFrame({"n": size, **left}))
        types[-1]["group"] = "area " + plain.types.area
    types, doctors = (pd.concat(rows, ignore_index=True) for rows in (types, doctors))

    def means(rows):
        return [rows.n.sum(), *np.average(rows[["observed", "predicted"]], 0, rows.n)]

    columns = ["patients", "observed", "predicted"]
    groups = {"all": means(types)} | {name: means(rows) for name, rows in types.groupby("group")}
    assert list(shares.group) == list(groups)
    np.testing.assert_allclose(shares[columns], list(groups.values()))

    for (_, row), rows in zip(accuracy.iterrows(), (types, doctors), strict=True):
        # Each unit is repeated for each of its people, so that nothing below needs a weight.
        each = rows.loc[rows.index.repeat(rows.n)]
        errors = (each.predicted - each.observed).to_numpy()
        unexplained = np.mean(errors**2) / np.var(each.observed)
        expected = len(rows), errors.mean(), np.sqrt(np.mean(errors**2)), 1 - unexplained
        found = row[["count", "bias", "rmse", "r_squared"]].to_numpy(float)
        np.testing.assert_allclose(found, expected, atol=1e-9)

    ranks = stats.rankdata(np.repeat(types.predicted, types.n.astype(int))) - 0.5
    middle = ranks[types.n.cumsum().astype(int) - 1] / len(ranks)
    expected = [means(rows) for _, rows in types.groupby(np.floor(5 * middle))]
    np.testing.assert_allclose(bins[columns], expected)


def test_types_with_the_same_prediction_share_a_bin():
    """Otherwise their ids would decide which of them went in which."""
    tables, spec, truth = clinic.elderly(regions=["R3"])
    spec = spec | {"patient_utility": "hours", "physician_utility": "1"}
    problem = clinic.problem(tables, spec)
    values = {name: truth[name] for name in problem.parameter_names} | {"physician:Intercept": 9}
    bins = problem.analyze("fit", values, bins=1000, serial=True).tables["fit_bins"]
    assert sorted(bins.patients) == sorted(tables["patients"].groupby("location")["count"].sum())


@pytest.fixture(scope="module")
def panels():
    """An unbalanced panel, with a physician who moves and one with no patients in a year."""
    tables, spec, _ = clinic.elderly(range(2011, 2015), ["R1", "R2", "R3"])
    doctors = tables["physicians"].sample(frac=0.85, random_state=0)
    mover = doctors.query("region == 'R1' and location != 'R1-01'").index[0]
    doctors.loc[mover, "location"] = "R1-01"
    pairs = tables["pairs"].merge(doctors[["market", "physician"]])
    idle = doctors.iloc[-1]
    pairs = pairs[(pairs.market != idle.market) | (pairs.physician != idle.physician)]
    ways = pd.MultiIndex.from_product([tables["patients"].location.unique()] * 2)
    ways = tables["distances"].set_index(["origin", "destination"]).reindex(ways, fill_value=3.0)
    distances = ways.rename_axis(["origin", "destination"]).reset_index()
    return tables | {"physicians": doctors, "pairs": pairs, "distances": distances}, spec


@pytest.mark.parametrize("keys", [{}, {"movers": True, "where": "year > 2011"}])
def test_panel_regressions_are_least_squares_with_dummies(panels, keys):
    tables, spec = panels
    result = clinic.problem(tables, spec).analyze(
        "panel_regressions", outcomes="female + visits", **keys
    )
    pairs = tables["pairs"].merge(tables["patients"][["market", "type", "female", "visits"]])
    pairs[["female", "visits"]] = pairs[["female", "visits"]].mul(pairs.matches, axis=0)
    sums = pairs.groupby(["market", "physician"], as_index=False)[["matches", "female", "visits"]]
    doctors = tables["physicians"]
    stays = doctors.groupby("physician").location.transform("nunique") == 1
    assert not stays.all()
    rows = doctors[doctors.year > 2011 if keys else stays].merge(sums.sum())

    who = pd.get_dummies(rows.physician).to_numpy(float)
    models = np.column_stack([rows.payment_model == name for name in ("effs", "ffs")])
    x = np.hstack([models, pd.get_dummies(rows.year, drop_first=True), who])
    bread, (count, clusters) = np.linalg.inv(x.T @ x), who.shape
    # As in Stata's xtreg, the physicians' effects count as one coefficient.
    factor = clusters / (clusters - 1) * (count - 1) / (count - (x.shape[1] - clusters + 1))
    outcomes = {name: rows[name] / rows.matches for name in ("female", "visits")}
    for name, y in (outcomes | {"log(panel)": np.log(rows.matches)}).items():
        slopes = bread @ x.T @ y.to_numpy()
        residuals = y.to_numpy() - x @ slopes
        scores = who.T @ (x * residuals[:, None])
        errors = np.sqrt(factor * np.diag(bread @ scores.T @ scores @ bread)[:2])
        expected = {
            "estimate": slopes[:2],
            "std_error": errors,
            "p_value": 2 * stats.t.sf(np.abs(slopes[:2] / errors), clusters - 1),
            "observations": count,
            "r_squared": 1 - residuals.var() / np.var(y),
            "mean": y.mean(),
        }
        found = result.tables["panel_regressions"].set_index("outcome").loc[name]
        assert list(found.term) == ["C(payment_model)[T.effs]", "C(payment_model)[T.ffs]"]
        for column, value in expected.items():
            np.testing.assert_allclose(found[column], value, err_msg=column)


def test_panel_regressions_warn_of_shared_ids_and_of_few_changes(panels):
    tables, spec = panels

    def warnings(tables, **keys):
        return codes(clinic.problem(tables, spec).analyze("panel_regressions", **keys).warnings)

    assert not warnings(tables)
    assert "access-few-changers" in warnings(tables, where="region == 'R3'")
    numbered = {
        name: tables[name].assign(physician=tables[name].physician.str[3:])
        for name in ("physicians", "pairs")
    }
    assert "access-id-in-several-markets" in warnings(tables | numbered, movers=True)
