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
def test_other_parameters_are_found_where_they_are(usual_problem, pivot, taste):
    space, anchor = usual_problem._model.estimator.space, np.array(list(economy.TRUTH.values()))
    moved = anchor * np.random.default_rng(0).uniform(0.6, 1.9, len(anchor))
    moved[space.names.index(economy.TASTE)] = taste
    coordinates, both = Coordinates(space, anchor, pivot), np.array([anchor, moved])
    np.testing.assert_allclose(coordinates.parameters(coordinates.locate(both)), both, atol=1e-7)
