"""The draws of the parameters that a user's own analysis is given."""

from dataclasses import replace

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.workflow.user_analysis import USER_ANALYSES
from tests.shortage.small_example import TABLE, problem

DRAWS = 2000


def with_indicators(combine, names):
    """Each indicator is the example's with a little more noise, so their errors are correlated."""
    noise = np.random.default_rng(0).normal(0, 0.03, (len(names), len(TABLE)))
    table = TABLE.assign(**dict(zip(names, TABLE.wants_to_hire.to_numpy() + noise, strict=True)))
    built = problem(table, {"indicators": list(names), "combine": combine}, starts=1)
    return built, built.fit(serial=True)


@pytest.fixture(scope="module")
def joint():
    return with_indicators("joint", "abc")


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(USER_ANALYSES, "shortage", {})

    @mm.register_analysis("shortage")
    def drawn(inputs):
        """The draws of the parameters."""
        return inputs.parameter_draws()


def draws_of(built, result, spread=1.0):
    """The draws, had the standard errors been `spread` times what they are."""
    covariance = (spread**2 * result.covariance).rename_axis("name").reset_index()
    result = replace(result, tables=result.tables | {"covariance": covariance})
    return built.analyze("drawn", result, draws=DRAWS, serial=True).tables["drawn"]


def test_draws_have_the_estimates_covariance_to_first_order(joint):
    built, result = joint
    estimate, errors = result.parameters.estimate, result.parameters.std_error
    standardised = (draws_of(built, result, 0.01) - estimate) / (0.01 * errors)
    # A mean's sampling error is 1 / sqrt(DRAWS), and a covariance's at most sqrt(2) times that.
    margin = 4 / np.sqrt(DRAWS)
    np.testing.assert_allclose(standardised.mean(), 0, atol=margin)
    correlation = result.covariance / np.outer(errors, errors)
    np.testing.assert_allclose(standardised.cov(), correlation, atol=np.sqrt(2) * margin)


def test_sds_and_correlations_stay_possible_however_large_their_errors(joint):
    built, result = joint
    own = result.parameters.filter(regex="^(sd|correlation):", axis=0)
    room = own.estimate.where(own.index.str.startswith("sd"), 1 - own.estimate)
    assert (room < 2 * 15 * own.std_error).all()  # normal draws would often be out of bounds
    draws = draws_of(built, result, 15)
    assert (draws.filter(regex="^sd:") > 0).all(axis=None)
    ab, ac, bc = draws.filter(regex="^correlation:").to_numpy().T
    determinant = 1 + 2 * ab * ac * bc - ab**2 - ac**2 - bc**2
    assert (np.abs([ab, ac, bc]) < 1).all() and (determinant > 0).all()


def test_the_draws_of_one_correlation_are_normal_in_fishers_z():
    built, result = with_indicators("joint", "ab")
    name, first = "correlation:[a][b]", result.parameters
    errors = (draws_of(built, result, 1e-6)[name] - first.estimate[name]) / 1e-6
    z = np.arctanh(first.estimate[name]) + errors / (1 - first.estimate[name] ** 2)
    np.testing.assert_allclose(draws_of(built, result)[name], np.tanh(z), rtol=1e-6)


def test_weights_add_up_to_one_in_every_draw():
    weights = draws_of(*with_indicators("weights", "abc")).filter(regex="^weight:")
    assert (weights.std() > 0.01).tolist() == [True] * 3
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-14)
