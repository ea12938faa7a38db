"""Formulas with very many terms are refused by name, or built by faster means that agree."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist import limits
from medmatch_dist.access.likelihood.terms import Terms
from medmatch_dist.errors import InputError
from medmatch_dist.match.data import variation
from medmatch_dist.match.model.layout import Layout
from medmatch_dist.match.moments import selection as moments
from medmatch_dist.stats.dependence import dependent_columns
from tests.match import economy


def market(programs=120, levels=60):
    """Three residents at each program, with categories of so many levels on both sides."""
    rng, people = np.random.default_rng(0), np.arange(3 * programs)
    offers = {"program": range(programs), "capacity": 4, "pay": rng.normal(size=programs)}
    residents = {
        "program": people % programs,
        "rank": people,
        "score": rng.normal(size=len(people)),
    }
    return (
        pd.DataFrame(residents | {"school": rng.permutation(people) % levels}),
        pd.DataFrame(offers | {"area": np.arange(programs) % levels}),
    )


def match_problem(tables, utility, human_capital="score"):
    return mm.match.Problem(
        *tables, spec=mm.match.Spec(human_capital=human_capital, utility=utility)
    )


def test_an_interaction_that_the_programs_cannot_estimate_is_refused_in_little_memory():
    tables = market()
    tracemalloc.start()
    with pytest.raises(InputError, match="expand to 3,542 terms, and 120 programs cannot"):
        match_problem(tables, "pay + C(area):C(school)")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3542 * 360  # which one copy of the columns would take


def test_an_interaction_past_the_limit_is_named_by_its_levels():
    with pytest.raises(InputError, match=r"spec\.utility: an interaction of 79 by 80 levels"):
        match_problem(market(levels=80), "pay + C(area):C(school)")


def test_terms_that_cannot_fit_in_memory_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**28)
    spec = mm.match.Spec(priority="rank", utility="pay + C(area):C(school)")
    with pytest.raises(InputError, match=r"spec\.utility: 3,541 terms on 480 rows need 0\.4 GB"):
        mm.match.Problem(*market(), spec=spec)
    cells = np.arange(8000)
    markets = pd.DataFrame({"q": cells, "a": cells % 60, "b": cells // 60 % 60})
    spec = mm.shortage.Spec(quantity="q", demand="C(a):C(b)", supply="a")
    with pytest.raises(InputError, match=r"spec\.demand: 3,600 terms on 8,000 rows need"):
        mm.shortage.Problem(markets, spec=spec)


def test_access_counts_its_matrices_of_terms(tmp_path, monkeypatch):
    job = mm.write_example_job("access", tmp_path)
    patients = pd.read_csv(tmp_path / "patients.csv")
    cells = np.arange(len(patients))
    patients.assign(a=cells % 60, b=cells // 60).to_csv(tmp_path / "patients.csv", index=False)
    monkeypatch.setattr(limits, "memory", lambda: 2**24)
    with pytest.raises(InputError, match=r"physician_utility: [\d,]+ terms on [\d,]+ rows need"):
        mm.load_job(job, {"spec.patient_utility": "C(a):C(b)"})


def test_access_skips_the_effects_of_other_markets_and_loses_nothing(tmp_path):
    job = mm.write_example_job("access", tmp_path)
    model = mm.load_job(job, {"spec.patient_utility": "hours + C(market)"}).problem._model
    for each in model.estimated[:3]:
        regressors, ones = each.regressors[0], np.ones(each.matches.shape)
        values = np.array([math.prod(map(each.evaluate, r.factors)) * ones for r in regressors])
        terms = Terms(each, regressors)
        assert len(terms.present) <= 3 < len(regressors)
        expected = np.einsum("tij,uij,ij->tu", values, values, each.matches)
        np.testing.assert_allclose(terms.products(each.matches), expected)


def test_moments_are_counted_before_they_are_named(monkeypatch):
    monkeypatch.setattr(limits, "MOMENTS", 1000)
    with pytest.raises(
        InputError, match=r"60 traits of residents and 1 of programs.* 1,890 moments"
    ):
        match_problem(market(), "pay", "score + C(school)")


def test_too_many_moments_are_found_from_few_matches(monkeypatch):
    counts, draw = [], moments._random_match_moments
    monkeypatch.setattr(
        moments, "_random_match_moments", lambda *given: counts.append(given[1]) or draw(*given)
    )
    # Any values will do, and the real kernel would first have to be compiled for 60 traits.
    rng = np.random.default_rng(0)
    monkeypatch.setattr(moments, "total_moments", lambda *_: rng.normal(size=2011))
    with pytest.raises(InputError, match=r"give 2,011 moments, but .* can weight at most 119"):
        match_problem(market(), "pay", "score + C(school)")
    assert counts == [219]


def test_variation_by_place_is_that_of_every_pair(monkeypatch):
    for each in economy.problem()._model.design.markets:
        assert len(each.layout.place_terms)
        monkeypatch.setattr(Layout, "has_many_terms", True)
        found, expected = variation._utility_products(each), variation._products_pair_by_pair(each)
        np.testing.assert_allclose(found[0], expected[0], rtol=1e-10, atol=1e-10)


def test_many_large_matrices_are_added_up_in_parts(monkeypatch):
    monkeypatch.setattr(variation, "_VALUES_AT_ONCE", 10)
    assert (variation._total(np.full((2, 2), k) for k in range(11)) == 55).all()


def test_an_observed_order_with_many_terms_chooses_no_moments_until_they_are_needed():
    spec = mm.match.Spec(priority="rank", utility="pay + C(area)")
    model = mm.match.Problem(*market(240, 110), spec=spec)._model
    assert model.data_tables["dropped_moments"].empty and "chosen_moments" not in vars(
        model.estimator
    )


@pytest.mark.parametrize(("seed", "rows"), [(0, 200), (2, 90)])
def test_dependence_across_blocks_agrees_with_householder(seed, rows):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows, 150))
    for column in np.sort(rng.choice(np.arange(3, 150), 30, replace=False)):
        error = rng.choice([0, 1e-12, 1e-6]) * rng.normal(size=rows)
        matrix[:, column] = matrix[:, rng.choice(column, 3)] @ rng.uniform(1, 2, 3) + error
    matrix[:, 70] = 0
    matrix *= 10.0 ** rng.integers(-6, 6, 150)
    unit = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    kept, expected = [], {}
    for column in range(150):
        triangle = np.linalg.qr(unit[:, [*kept, column]], mode="r")
        if np.linalg.norm(triangle[len(kept) :, -1]) > 1e-8:
            kept.append(column)
        elif len(kept) == rows or column == 70:
            expected[column] = set()  # it is zero, or it needs every earlier column a little
        else:
            weights = np.linalg.lstsq(unit[:, kept], unit[:, column])[0]
            expected[column] = {kept[k] for k in np.flatnonzero(np.abs(weights) > 0.01)}
    found = dependent_columns(matrix, 1e-8)
    assert found.keys() == expected.keys() and found[70] == []
    assert all(expected[column] <= set(found[column]) for column in found)
