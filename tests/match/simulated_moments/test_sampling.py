"""Intervals and parameter draws against closed forms, on Jacobians made up for the purpose."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

from medmatch_dist.match.analyses.context import Draws
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import (
    UNOBSERVABLE,
    Coordinates,
)
from medmatch_dist.match.estimators.simulated_moments.variance.shares import Shares
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.inference.ratios import Denominator, drawn_ratios
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.inference.spreads import KNEE
from medmatch_dist.match.model.parameters import ParameterBlocks
from medmatch_dist.stats.sandwich import Sandwich
from tests.match import economy

Z = stats.norm.ppf(0.975)


def two_terms(values, errors, pivot=0):
    """Two uncorrelated terms of unit spread, whose coefficients have these independent errors."""
    space = ParameterSpace(
        ParameterBlocks({"utility": ["salary", "size"]}),
        np.ones(2),
        np.eye(2),
        np.full(2, -np.inf),
        np.full(2, np.inf),
        np.full(2, np.nan),
        25.0,
    )
    coordinates = Coordinates(space, np.array(values), pivot)
    jacobian = coordinates.gradients() / np.array(errors)[:, None]
    return Shares(coordinates, Separation.none(2)), Sandwich(jacobian, np.zeros((2, 2)), np.eye(2))


@pytest.mark.parametrize("truth", [economy.TRUTH, {k: v / 5 for k, v in economy.TRUTH.items()}])
def test_shares_have_the_gradient_of_their_definition(usual_problem, truth):
    space, truth = usual_problem._model.estimator.space, np.array(list(truth.values()))
    coordinates, with_unobservable = (
        Coordinates.around(space, truth),
        space.observed_spread(truth) < 1,
    )

    def shares(point):
        values = coordinates.parameters(point[None])[0]
        spread = space.utility_scale if with_unobservable else space.observed_spread
        scaled = np.append(space.effects(values), 1) * spread(truth) / spread(values)
        scaled /= space.utility_scale(truth)
        bent = np.append(space.is_sd, True)
        return np.where(bent, np.hypot(scaled, 0.2) - 0.2, scaled)

    steps, scales = 1e-6 * np.eye(len(coordinates.origin)), np.append(space.in_utility_units, True)
    slopes = np.array(
        [shares(coordinates.origin + s) - shares(coordinates.origin - s) for s in steps]
    )
    found = Shares(coordinates, Separation.none(len(truth)))
    np.testing.assert_allclose(found.centre[scales], shares(coordinates.origin)[scales])
    np.testing.assert_allclose(found.gradients[scales], slopes.T[scales] / 2e-6, atol=1e-7)


@pytest.mark.parametrize("pivot", [0, 1, UNOBSERVABLE])
@pytest.mark.parametrize("t", [1.0, 1.9, 4.0])
def test_a_weak_salary_is_drawn_below_zero_as_often_as_its_error_says(t, pivot):
    """Utility is nearly all unobserved, so the coefficients are as good as normal themselves."""
    shares, sandwich = two_terms([0.05, 0.01], [0.05 / t, 0.02], pivot)
    assert shares.distance_from_zero(0, sandwich) == pytest.approx(t, rel=0.01)
    rng = np.random.default_rng(0)
    saved = SavedDistribution(sandwich.factor(), Separation.none(2))
    many = shares.draw(saved, 2000, rng, even=0)
    assert np.mean(many[:, 0] <= 0) == pytest.approx(stats.norm.sf(t), abs=0.001)
    np.testing.assert_allclose(many.std(axis=0), [0.05 / t, 0.02], rtol=0.05)
    for count in 39, 100, 117, 118:
        salary = shares.draw(saved, count, rng, even=0)[:, :1]
        assert (salary.mean(), salary.std(ddof=1)) == pytest.approx((0.05, 0.05 / t), rel=0.02)
        dollars = np.where(salary > 0, 1 / salary, np.inf)
        assert np.isinf(Draws(dollars, dollars).summary().upper[0]) == (t < Z)


@pytest.mark.parametrize("pivot", [0, 1, UNOBSERVABLE])
def test_the_scale_interval_ends_where_the_unobservable_is_just_rejected(pivot):
    """With coefficients (3, 4), the observed spread is 5, and its log has a known error."""
    shares, sandwich = two_terms([3.0, 4.0], [0.9, 0.5], pivot)
    log_error, size = np.hypot(3 * 0.9, 4 * 0.5) / 25, np.sqrt(26)

    def coordinate(factor):
        return np.hypot(1 / (factor * size), KNEE)

    error = log_error * abs(coordinate(1 + 1e-6) - coordinate(1 - 1e-6)) / 2e-6
    ends = [
        brentq(lambda k, z=z: (coordinate(k) - coordinate(1)) / error - z, 0.1, 10) for z in (Z, -Z)
    ]
    assert shares.scale_interval(sandwich) == pytest.approx(ends, rel=1e-6)


def test_the_scale_interval_of_a_small_observed_part_is_that_of_its_coefficients():
    shares, sandwich = two_terms([0.03, 0.04], [0.009, 0.005])
    margin = Z * np.hypot(3 * 0.9, 4 * 0.5) / 25
    assert shares.scale_interval(sandwich) == pytest.approx([1 - margin, 1 + margin], rel=1e-3)
    shares, sandwich = two_terms([0.03, 0.04], [0.05, 0.05])
    assert shares.scale_interval(sandwich)[0] == 0


def test_a_bootstrap_replicate_with_no_taste_for_salary_is_unbounded():
    space = two_terms([1.0, 1.0], [1.0, 1.0])[0].coordinates.space
    salary = Denominator(0, 10.0)
    found = [drawn_ratios(space, salary, 1.0, np.array(v))[0] for v in ([2, 1], [-2, 1], [-2, -1])]
    assert found == [5, np.inf, -np.inf]
