"""The coordinates in which the search moves, against numerical derivatives."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from medmatch_dist.match.estimators.simulated_moments.search.coordinates import (
    UNOBSERVABLE,
    Coordinates,
)
from tests.match import economy


@pytest.mark.parametrize("pivot", [3, 4, UNOBSERVABLE, None])
def test_coordinates_pass_through_their_anchor_with_the_right_slope(usual_problem, pivot):
    anchor = np.array(list(economy.TRUTH.values()))
    coordinates = Coordinates(usual_problem._model.estimator.space, anchor, pivot)
    np.testing.assert_allclose(coordinates.parameters(coordinates.origin[None])[0], anchor)
    numeric = approx_fprime(
        coordinates.origin, lambda point: coordinates.parameters(point[None])[0], 1e-8
    )
    np.testing.assert_allclose(coordinates.gradients(), numeric, atol=1e-5)


@pytest.mark.parametrize("pivot", [3, 4, UNOBSERVABLE])
@pytest.mark.parametrize("taste", [0.0, 0.05, 1.5])
def test_a_jacobian_is_carried_to_other_coordinates_by_the_chain_rule(usual_problem, pivot, taste):
    space, anchor = usual_problem._model.estimator.space, np.array(list(economy.TRUTH.values()))
    moved = anchor * np.random.default_rng(0).uniform(0.6, 1.9, len(anchor))
    moved[space.names.index(economy.TASTE)] = taste
    old, new = Coordinates(space, anchor, pivot), Coordinates(space, moved, pivot)
    np.testing.assert_allclose(old.parameters(old.locate(moved)[None])[0], moved, atol=1e-7)
    numeric = approx_fprime(new.origin, lambda x: old.locate(new.parameters(x[None])[0]), 1e-7)
    np.testing.assert_allclose(old.slopes_in(new), numeric, atol=1e-5)
