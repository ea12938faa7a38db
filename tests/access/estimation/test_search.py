"""What one search takes over from another, and when scoring hands over to BFGS."""

import numpy as np
import pytest

from medmatch_dist.access.estimation.search import Maximiser
from medmatch_dist.optimize.ascent import LocalMaximum, Request, Value, scoring, together
from medmatch_dist.runtime.pool import SerialPool
from tests.access import clinic


@pytest.fixture(scope="module")
def model():
    return clinic.problem(*clinic.example(years=[2014])[:2])._model


def new_maximiser(model):
    return Maximiser(model.estimated, model.metric, SerialPool(model.markets), lambda _: None)


def visit(maximiser, point, wants_curvature, **options):
    def search():
        return LocalMaximum(point, (yield Request(point, wants_curvature)), True)

    return maximiser.maximise("", [search()], **options)[0].at


@pytest.mark.parametrize("other", [{"without_waiting": True}, {"bootstrap_seed": 1}])
def test_an_earlier_end_is_reused_only_for_the_same_likelihood_and_no_curvature(model, other):
    point, maximiser = np.full(len(model.metric), -0.3), new_maximiser(model)
    for options, wants_curvature, evaluations in [
        (other, True, 1),
        ({}, False, 2),
        ({}, False, 2),
        ({}, True, 3),
        (other, "without_waiting" in other, 4),
    ]:
        found = visit(maximiser, point, wants_curvature, **options)
        expected = visit(new_maximiser(model), point, wants_curvature, **options)
        assert maximiser.evaluations == evaluations
        for part, expected_part in zip(found, expected, strict=True):
            np.testing.assert_allclose(part, expected_part, rtol=1e-9, atol=1e-5)


@pytest.mark.parametrize(("kink", "converged"), [(0, True), (5, False)])
def test_scoring_hands_over_early_only_at_a_kink(kink, converged):
    visited = []

    def evaluate(requests):
        visited.append(x := requests[0].point)
        return {0: Value(-(x @ x) / 2 - kink * abs(x[0]), -x - kink * np.sign(x), np.eye(1))}

    (end,) = together([scoring(np.array([20.3]), 1e-9, 60, setbacks=2)], evaluate)
    assert end.converged == converged and abs(end.point[0]) < 1 and len(visited) < 20
