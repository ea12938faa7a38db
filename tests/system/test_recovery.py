"""Whole estimates at sizes that take minutes, because their tolerances rest on the size."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.estimators.simulated_moments.slopes import jacobian as inference
from medmatch_dist.match.example import make_example

pytestmark = pytest.mark.usefixtures("without_test_for_tastes")

NEAR_THE_ESTIMATE = [0.69, -1.29, 3.24, -0.13, -0.01, 0.55, -0.044]


def test_the_small_example_is_recovered_over_five_seeds():
    errors = []
    for seed in range(1, 6):
        example = make_example("small", seed)
        spec, settings = Spec(**example.spec), Estimate(draws=100)
        problem = Problem(example.residents, example.programs, spec, estimate=settings, seed=seed)
        result = problem.fit(serial=True)
        at_truth = problem.analyze(
            "slices", result, parameters=example.truth, steps=1, draws=100, serial=True
        )
        assert result.objective < at_truth.tables["slices"].objective[1]
        assert result.diagnostics["search"] == "converged"
        truth, ratios = pd.Series(example.truth), result.tables["ratios"].set_index("name")
        human = result.parameters.filter(like="human_capital", axis=0)
        for table, true in (human, truth), (ratios, truth / truth[ratios.relative_to.iloc[0]]):
            errors.extend((table.estimate - true[table.index]) / table.std_error)
    # 55 roughly standard normal errors. Too small a spread would mean inflated standard errors.
    assert np.abs(errors).max() < 3.5
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4


def test_standard_errors_hold_where_the_moments_bend(school_job, monkeypatch):
    """On High School and Beyond, steps of two standard errors give errors up to a half off."""
    names = mm.load_job(school_job).problem.parameter_names
    held = {
        "estimate.start": dict(zip(names, NEAR_THE_ESTIMATE, strict=True)),
        "estimate.budget": 0,
    }

    def errors(seed):
        problem = mm.load_job(school_job, held | {"seed": seed}).problem
        return problem.fit(serial=True).parameters.std_error

    found = [errors(seed) for seed in (1, 2, 3)]
    monkeypatch.setattr(inference, "_STEP_PER_MOMENT", inference._STEP_PER_MOMENT / 2)
    monkeypatch.setattr(inference, "MOST_PAIRS", 8192)
    monkeypatch.setattr(inference, "_LENGTH_ERROR", 0.015)
    np.testing.assert_allclose(found, [errors(0)] * 3, rtol=0.2)


def test_the_instrument_removes_the_bias():
    def error_in_value_of_beds(seed, **keys):
        """In standard errors."""
        example = make_example("small", seed, endogenous=True)
        truth = 10000 * example.truth["utility:log(beds)"] / example.truth["utility:salary"]
        problem = Problem(
            example.residents,
            example.programs,
            Spec(**example.spec | keys),
            estimate=Estimate(draws=20, generations=2),
            prepare=example.prepare,
        )
        table = problem.fit(serial=True).tables["willingness_to_pay"]
        row = table.set_index("name").loc["utility:log(beds)"]
        return (row.estimate - truth) / row.std_error

    # The bias is about four standard errors in one data set, so two are pooled to show it.
    plain = sum(error_in_value_of_beds(seed, instruments=[]) for seed in (0, 1)) / np.sqrt(2)
    assert plain < -4
    assert abs(error_in_value_of_beds(0)) < 3
