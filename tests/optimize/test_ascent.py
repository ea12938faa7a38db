"""A local search reports convergence only at a maximum."""

import numpy as np
import pytest

from medmatch_dist.optimize.ascent import Value, quasi_newton, scoring, together

SEARCHES = {
    "scoring": lambda steps: scoring(np.zeros(2), 1e-9, steps),
    "quasi_newton": lambda steps: quasi_newton(np.zeros(2), np.eye(2), 1e-9, steps),
}
pytestmark = pytest.mark.parametrize("method", SEARCHES)


def bowl(point, top=9.0):
    return Value(-np.sum((point - top) ** 2) / 2, top - point, np.eye(2))


def search(method, function, steps=200):
    def evaluate(requests):
        return {number: function(request.point) for number, request in requests.items()}

    return together([SEARCHES[method](steps)], evaluate)[0]


def test_only_a_search_with_enough_steps_converges(method):
    end = search(method, bowl)
    assert end.converged and end.point == pytest.approx([9, 9], abs=1e-4)
    assert not search(method, bowl, steps=1).converged


@pytest.mark.parametrize("bad", [np.nan, -np.inf, np.inf])
def test_values_that_are_not_finite_are_no_maximum(method, bad):
    nowhere = search(method, lambda _: Value(bad, np.zeros(2), np.eye(2)))
    assert not nowhere.converged and nowhere.at.value == -np.inf
    assert not search(method, lambda _: Value(0.0, np.full(2, bad), np.eye(2))).converged
    walled = search(method, lambda x: bowl(x) if x[0] < 2 else bowl(x)._replace(value=bad))
    assert not walled.converged and 1.9 < walled.point[0] < 2


def test_a_search_that_steps_back_from_such_values_still_converges(method):
    def function(point):
        near = bowl(point, 0.3)._replace(curvature=0.1 * np.eye(2))
        return near if point[0] < 0.5 else near._replace(value=np.nan)

    end = search(method, function)
    assert end.converged and end.point == pytest.approx([0.3, 0.3], abs=1e-3)
