from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy

import medmatch_dist as mm
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides, Terms
from tests.access import clinic


@pytest.fixture(scope="module")
def data():
    return clinic.example()


@pytest.fixture(scope="module")
def fitted(data):
    return clinic.problem(*data[:2], starts=3).fit(serial=True)


def slopes(function, point, step=1e-6):
    moves = [function(point + h) - function(point - h) for h in step * np.eye(len(point))]
    return np.array(moves) / (2 * step)


def test_the_likelihood_is_section_6_1s_and_the_gradient_is_its_slope(data):
    tables, spec, truth = data
    problem, values, total = clinic.problem(tables, spec), {k: 0.9 * v for k, v in truth.items()}, 0
    for market in problem.markets.index:
        plain = clinic.Plain(tables, market, values)
        odds = (
            np.exp(plain.patient_utility()),
            np.exp(plain.physician_utility(plain.doctors.payment_model)),
        )
        capacity, seen = plain.doctors.capacity.to_numpy(float), plain.observed
        matches, u, v, _ = clinic.alternate(*odds, plain.count, capacity)
        total += 2 * xlogy(seen, matches).sum() + (plain.count - seen.sum(1)) @ np.log(u)
        total += (capacity - seen.sum(0)) @ np.log(v)
    assert problem.log_likelihood(values) == pytest.approx(total, abs=1e-5)
    at = pd.Series(values)
    numeric = slopes(
        lambda x: problem.log_likelihood(dict(zip(at.index, x, strict=True))), at.to_numpy()
    )
    np.testing.assert_allclose(problem.gradient(values), numeric, rtol=1e-6, atol=1e-3)


@pytest.fixture(params=[(7, 3), (3, 6)], ids=["more types", "more physicians"])
def tiny(request):
    """A market with every kind of term, and a point at which both sides wait somewhere."""
    (rows, columns), rng = request.param, np.random.default_rng(3)
    types = pd.DataFrame({"type": range(rows), "x": rng.normal(size=rows), "count": 90})
    doctors = pd.DataFrame(
        {"physician": range(columns), "y": rng.normal(size=columns), "capacity": 90}
    )
    pairs = types[["type"]].merge(doctors[["physician"]], how="cross")[1:]
    pairs = pairs.assign(d=rng.normal(size=len(pairs)), matches=rng.integers(0, 12, len(pairs)))
    spec = mm.access.Spec(
        patient_utility="x + d + d:y + abs(x - y)",
        physician_utility="x:y + y",
        unlisted_pairs="unavailable",
    )
    (market,) = mm.access.Problem(types, doctors, pairs, spec)._model.estimated
    return market, 0.4 * rng.normal(size=8)


def test_the_hessian_and_the_outer_product_agree_with_differences(tiny):
    market, point = tiny
    sides, counts = Sides.of(market), Counts.of(market)
    at = Likelihood(sides, counts, point)
    assert at.summary[0] > 1 and at.summary[2] > 1
    np.testing.assert_allclose(
        at.gradient, slopes(lambda x: Likelihood(sides, counts, x).value, point), atol=1e-6
    )
    np.testing.assert_allclose(
        -at.curvature, slopes(lambda x: Likelihood(sides, counts, x).gradient, point), atol=1e-5
    )

    def logs(x):
        own, other = (np.where(market.available, u, -np.inf) for u in sides.utilities(x))
        found = mm.access.equilibrium(own, other, market.patients, market.capacity)
        return np.log(
            [*found.matches.take(counts.cells), *found.unmatched_patients, *found.unfilled_capacity]
        )

    scores, weights = slopes(logs, point), np.concatenate([2 * counts.matches, *counts[2:4]])
    np.testing.assert_allclose(at.outer_product, scores * weights @ scores.T, atol=1e-5)


def test_the_sandwichs_middle_is_the_variance_of_each_counts_influence(tiny):
    market, point = tiny
    sides = Sides.of(market)
    own, other = (np.where(market.available, u, -np.inf) for u in sides.utilities(point))
    exact = Counts.of(
        replace(
            market,
            matches=mm.access.equilibrium(own, other, market.patients, market.capacity).matches,
        )
    )
    cells, cuts = np.concatenate(exact[1:4]), np.cumsum([len(exact.cells), len(market.patients)])

    def score(values):
        matches, unmatched, unfilled = np.split(values, cuts)
        matrix = exact._replace(matches=matches).matrix
        margins = unmatched + matrix.sum(axis=1), unfilled + matrix.sum(axis=0)
        return Likelihood(
            sides, Counts(exact.cells, matches, unmatched, unfilled, *margins), point
        ).gradient

    influence = slopes(score, cells, 1e-4)
    at = Likelihood(sides, exact, point)
    np.testing.assert_allclose(at.score_variance, influence.T * cells @ influence, atol=1e-5)
    np.testing.assert_allclose(at.information, at.curvature, atol=1e-8)


def test_terms_are_what_the_formula_says():
    types = pd.DataFrame(
        {"type": [1, 2, 3], "count": 9, "age": [20, 50, 80], "tongue": list("aab")}
    )
    doctors = pd.DataFrame(
        {"physician": [1, 2, 3], "capacity": 9, "age": [30, 60, 45], "speaks": list("bab")}
    )
    pairs = types[["type"]].merge(doctors[["physician"]], how="cross").assign(matches=1)
    formula = "0 + speaks + same(tongue, speaks) + abs(patient.age - physician.age)"
    formula += " + I(tongue == 'b'):log(physician.age)"
    spec = mm.access.Spec(patient_utility=formula, physician_utility="patient.age")
    problem = mm.access.Problem(types, doctors, pairs, spec)
    assert problem.parameter_names[:2] == ["patient:speaks[a]", "patient:speaks[b]"]
    (market,) = problem._model.estimated
    utility = Terms(market, market.regressors[0]).utility(np.array([1, 2, 10, 0.1, 100]))
    assert utility[0, 1] == pytest.approx(1 + 10 + 4)
    assert utility[2, 0] == pytest.approx(2 + 10 + 5 + 100 * np.log(30))


@pytest.mark.parametrize("seed", [0, 1])
def test_expected_counts_give_back_the_truth_from_default_starts(seed):
    tables, spec, truth = clinic.example(seed, exact=True)
    result = clinic.problem(tables, spec).fit(serial=True)
    assert (result.parameters.estimate - pd.Series(truth)).abs().max(skipna=False) < 1e-5
    assert result.warnings == []


def test_a_sample_is_recovered_and_the_bootstrap_agrees_with_the_sandwich(data, fitted):
    found = fitted.parameters
    assert ((found.estimate - pd.Series(data[2])) / found.std_error).abs().max(skipna=False) < 3.5
    result = clinic.problem(*data[:2], starts=1, standard_errors="bootstrap", replicates=100).fit(
        serial=True
    )
    errors = result.tables["standard_errors"]
    assert (errors.bootstrap / errors.sandwich).between(0.75, 1.25).all()
    assert (errors.outer_product < errors.sandwich).all()
    assert result.parameters.std_error.tolist() == errors.bootstrap.tolist()


def test_clusters_are_the_sandwich_of_the_markets_scores(data):
    tables, spec, _ = data
    result = clinic.problem(tables, spec, starts=1, standard_errors="cluster").fit(serial=True)
    model, point = clinic.problem(tables, spec)._model, result.parameters.estimate.to_numpy()
    parts = [Likelihood(Sides.of(m), Counts.of(m), point) for m in model.estimated]
    bread = np.linalg.inv(sum(part.curvature for part in parts))
    expected = bread @ np.cov([part.gradient for part in parts], rowvar=False) @ bread * len(parts)
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-6)
    assert any("few clusters" in warning for warning in result.warnings)


def test_row_order_changes_no_digit_and_distances_may_be_in_the_pairs(data, fitted):
    tables, spec, _ = data
    shuffled = {name: table.sample(frac=1, random_state=0) for name, table in tables.items()}
    assert (
        clinic.problem(shuffled, spec, starts=3)
        .fit(serial=True)
        .parameters.equals(fitted.parameters)
    )
    ends = [
        tables[name][["market", key, "location"]].rename(columns={"location": end})
        for name, key, end in [
            ("patients", "type", "origin"),
            ("physicians", "physician", "destination"),
        ]
    ]
    pairs = (
        ends[0]
        .merge(ends[1])
        .merge(tables["distances"])
        .merge(tables["pairs"], how="left")
        .fillna(0)
    )
    listed = clinic.problem(tables | {"pairs": pairs, "distances": None}, spec, starts=3)
    assert listed.fit(serial=True).parameters.equals(fitted.parameters)


def test_a_zero_count_is_not_an_unavailable_pair():
    types = pd.DataFrame({"type": [1, 2], "count": 10, "x": [0, 1]})
    doctors = pd.DataFrame({"physician": [1, 2], "capacity": 10})
    pairs = pd.DataFrame({"type": [1, 1, 2, 2], "physician": [1, 2, 1, 2], "matches": [3, 2, 1, 0]})
    spec, at = (
        {"patient_utility": "x", "physician_utility": "1"},
        dict.fromkeys(["patient:Intercept", "patient:x", "physician:Intercept"], 0),
    )

    def value(pairs, **keys):
        tables = {"patients": types, "physicians": doctors, "pairs": pairs}
        return clinic.problem(tables, spec | keys).log_likelihood(at)

    assert (
        value(pairs)
        == value(pairs[:3], unlisted_pairs="zero")
        == pytest.approx(28 * np.log(10 / 3) + 12 * np.log(10 / 3))
    )
    closed = value(pairs.assign(available=[1, 1, 1, 0]))
    assert closed == value(pairs[:3], unlisted_pairs="unavailable") != value(pairs)
    with pytest.raises(mm.InputError, match=r"lists only pairs with matches.*unlisted_pairs"):
        value(pairs[:3])


def test_a_side_that_always_waits_is_not_given_standard_errors(data):
    tables, spec, _ = clinic.example(exact=True, years=[2014])
    truth = data[2] | {"physician:Intercept": 9.0}
    parts = []
    for market in tables["patients"].market.unique():
        plain = clinic.Plain(tables, market, truth)
        plain.doctors["capacity"] *= 50
        wide = pd.DataFrame(
            plain.equilibrium().matches, plain.types["type"], plain.doctors.physician
        )
        parts.append(
            wide.stack().rename("matches").reset_index().assign(market=market).query("matches > 0")
        )
    roomy = tables["physicians"].assign(capacity=50 * tables["physicians"].capacity)
    result = clinic.problem(
        tables | {"pairs": pd.concat(parts), "physicians": roomy}, spec, starts=2
    ).fit(serial=True)
    found = result.parameters
    assert (found.status == "not identified").tolist() == found.index.str.startswith(
        "physician"
    ).tolist()
    assert found.estimate["patient:hours"] == pytest.approx(-4, abs=1e-4)
    assert any("Physicians wait in all but" in warning for warning in result.warnings)


def test_the_marriage_table_fits_from_default_settings(reference_data):
    margins = pd.read_csv(reference_data / "choo_siow/margins.csv")
    marriages = pd.read_csv(reference_data / "choo_siow/marriages.csv")
    men, women = margins[["age", "men_available"]], margins[["age", "women_available"]]
    problem = clinic.problem(
        {
            "patients": men.rename(columns={"age": "husband_age"}),
            "physicians": women.rename(columns={"age": "wife_age"}),
            "pairs": marriages,
        },
        {
            "patient_utility": "husband_age + abs(husband_age - wife_age)",
            "physician_utility": "wife_age + abs(husband_age - wife_age)",
        },
        columns={
            "type": "husband_age",
            "physician": "wife_age",
            "matches": "marriages",
            "count": "men_available",
            "capacity": "women_available",
        },
    )
    result = problem.fit(serial=True)
    found = result.parameters
    assert (found.std_error > 0).all() and (found.estimate.filter(like="abs(") < 0).all()
    assert result.diagnostics["starts_at_best"] > 1
    assert any("variance of chance" in warning for warning in result.warnings)
    for step in np.vstack([np.diag(found.std_error), -np.diag(found.std_error)]):
        assert problem.log_likelihood((found.estimate + step).to_dict()) < result.log_likelihood


def edit(table, row, **values):
    table = table.copy()
    for column, value in values.items():
        table[column] = table[column].astype(object)
        table.loc[row, column] = value
    return table


def everyone_matched(tables):
    matched = tables["pairs"].groupby(["market", "type"]).matches.sum()
    types = tables["patients"]
    totals = matched.reindex(pd.MultiIndex.from_frame(types[["market", "type"]]), fill_value=0)
    return {
        "patients": types.assign(count=np.where(types.age_group == "0-14", totals, types["count"]))
    }


BAD = {
    r"'count', row 3: more matches than that": (
        lambda t: {"patients": edit(t["patients"], 2, count=0)},
        {},
    ),
    r"'capacity', row 2: more matches": (
        lambda t: {"physicians": edit(t["physicians"], 1, capacity=1)},
        {},
    ),
    r"row 1: a match in an unavailable pair. Correct": (
        lambda t: {"pairs": edit(t["pairs"].assign(available=1), 0, available=0)},
        {},
    ),
    r"unavailable pair.*no row from 'R1-01' to 'R1-01'": (
        lambda t: {"distances": t["distances"][1:]},
        {},
    ),
    r"rows 1, \d+: a duplicate pair": (
        lambda t: {"pairs": pd.concat([t["pairs"], t["pairs"][:1]])},
        {},
    ),
    r"unknown id.*'R1-D01'.*Did you mean": (
        lambda t: {"pairs": edit(t["pairs"], 0, physician="R1-D01")},
        {},
    ),
    r"(?s)'count', row 1: a negative.*'matches', row 5: missing": (
        lambda t: {
            "patients": edit(t["patients"], 0, count=-1),
            "pairs": edit(t["pairs"], 4, matches=""),
        },
        {},
    ),
    r"age_group\[0-14\] has no finite estimate.*nobody unmatched": (
        everyone_matched,
        {"patient_utility": "hours + age_group"},
    ),
    r"I\(2 \* visits\) is collinear with visits": (
        lambda t: {},
        {"physician_utility": "visits + I(2 * visits)"},
    ),
    "only one side cares about": (
        lambda t: {},
        {"patient_utility": "visits + hours", "physician_utility": "hours + I(1 - visits)"},
    ),
    "patient.location or physician.location": (
        lambda t: {},
        {"patient_utility": "hours + C(location)"},
    ),
    "has no finite value in some pairs": (
        lambda t: {},
        {"patient_utility": "log(female - female_doctor)"},
    ),
    "revenue_by_model lacks 'effs'": (
        lambda t: {},
        {"revenue_by_model": {"ffs": "revenue_ffs", "cap": "revenue_cap"}},
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(data, message):
    change, keys = BAD[message]
    with pytest.raises(mm.InputError, match=message):
        clinic.problem(data[0] | change(data[0]), data[1] | keys)
