"""The likelihood against the paper's formula, and its derivatives against differences."""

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
    assert (at.scatter.not_waiting[:, 0] > 1).all()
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


def test_sums_over_pairs_agree_with_an_array_of_all_pairs_by_all_terms(tiny):
    market, rng = tiny[0], np.random.default_rng(0)
    regressors, shape = [*market.regressors[0], *market.regressors[1]], market.available.shape
    values = np.ones((len(regressors), *shape))
    for of_term, regressor in zip(values, regressors, strict=True):
        for factor in regressor.factors:
            of_term *= market.evaluate(factor)
    values = np.where(market.available, values, 0)
    weights = rng.normal(size=shape) * market.available
    weights[1], weights[2, :-1] = 0, 0  # a type with no weight, and one with only a late one
    terms = Terms(market, regressors)
    for found, subscripts in [
        (terms.by_type(weights), "it"),
        (terms.by_physician(weights), "jt"),
        (terms.totals(weights), "t"),
    ]:
        np.testing.assert_allclose(found, np.einsum(f"tij,ij->{subscripts}", values, weights))
    np.testing.assert_allclose(
        terms.products(weights), np.einsum("sij,tij,ij->st", values, values, weights)
    )
    np.testing.assert_allclose(
        terms.absolute().totals(weights), np.einsum("tij,ij->t", np.abs(values), weights)
    )
    for axis, index in enumerate("ij"):
        beta = rng.normal(size=(shape[axis], len(regressors)))
        np.testing.assert_allclose(
            terms.varying_utility(beta, axis) * market.available,
            np.einsum(f"tij,{index}t->ij", values, beta),
        )
