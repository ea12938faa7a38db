"""Whole estimations, on data whose parameters are known."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from tests.access import clinic
from tests.codes import the


@pytest.fixture(scope="module")
def data():
    return clinic.example()


@pytest.fixture(scope="module")
def fitted(data):
    return clinic.problem(*data[:2], starts=2).fit(serial=True)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_expected_counts_give_back_the_truth_from_default_starts(seed):
    tables, spec, truth = clinic.example(seed, exact=True)
    result = clinic.problem(tables, spec).fit(serial=True)
    assert (result.parameters.estimate - pd.Series(truth)).abs().max(skipna=False) < 1e-5
    assert result.warnings == []


def test_a_sample_is_recovered(data, fitted):
    found = fitted.parameters
    assert ((found.estimate - pd.Series(data[2])) / found.std_error).abs().max(skipna=False) < 3.5


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich():
    """The tolerance rests on the number of replicates, so one year's markets are enough."""
    tables, spec, _ = clinic.example(years=[2014])
    problem = clinic.problem(tables, spec, starts=1, standard_errors="bootstrap", replicates=100)
    result = problem.fit(serial=True)
    errors = result.tables["standard_errors"]
    assert (errors.bootstrap / errors.sandwich).between(0.75, 1.25).all()
    assert (errors.outer_product < errors.sandwich).all()
    assert result.parameters.std_error.tolist() == errors.bootstrap.tolist()


def test_clusters_are_the_sandwich_of_the_markets_scores(data):
    tables, spec, _ = data
    problem = clinic.problem(tables, spec, starts=1, standard_errors="cluster")
    result = problem.fit(serial=True)
    model, point = problem._model, result.parameters.estimate.to_numpy()
    parts = [Likelihood(Sides.of(m), Counts.of(m), point) for m in model.estimated]
    bread = np.linalg.inv(sum(part.curvature for part in parts))
    expected = bread @ np.cov([part.gradient for part in parts], rowvar=False) @ bread * len(parts)
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-6)
    assert the("access-few-markets", result.warnings)


def test_row_order_changes_no_digit_and_distances_may_be_in_the_pairs(data, fitted):
    tables, spec, _ = data
    shuffled = {name: table.sample(frac=1, random_state=0) for name, table in tables.items()}
    assert (
        clinic.problem(shuffled, spec, starts=2)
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
    listed = clinic.problem(tables | {"pairs": pairs, "distances": None}, spec, starts=2)
    assert listed.fit(serial=True).parameters.equals(fitted.parameters)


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
    assert the("access-one-side-waits", result.warnings).startswith("Physicians")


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
    assert the("access-overdispersed", result.warnings)
    for step in np.vstack([np.diag(found.std_error), -np.diag(found.std_error)]):
        assert problem.log_likelihood((found.estimate + step).to_dict()) < result.log_likelihood
