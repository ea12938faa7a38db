import threading

import numpy as np
import pytest
from scipy.optimize import least_squares

from medmatch_dist.optimize import gauss_newton, subplex
from medmatch_dist.optimize.genetic import genetic
from medmatch_dist.optimize.problem import Box, Geometry
from medmatch_dist.optimize.slopes import Slopes


def cube(size, dimensions):
    return Box(np.full(dimensions, -size), np.full(dimensions, size))


def rastrigin(points):
    shifted = points - 1.5
    return np.sum(shifted**2 + 3 * (1 - np.cos(2 * np.pi * shifted)), axis=1)


def streams():
    return [np.random.default_rng(k) for k in range(3)]


def test_genetic_finds_the_global_basin_in_batches_of_the_papers_size():
    batches = []

    def objective(points):
        batches.append(points)
        return rastrigin(points)

    winners = genetic(objective, cube(5.0, 4), streams(), generations=60)
    assert np.abs(min(winners, key=lambda w: w.value).point - 1.5).max() < 0.25
    assert [len(batch) for batch in batches] == [120] + [
        117
    ] * 60  # the elite is not paid for twice
    assert np.abs(np.concatenate(batches)).max() <= 5
    for population, winner in enumerate(winners):
        seen = np.concatenate([np.split(batch, 3)[population] for batch in batches])
        assert winner.value == rastrigin(seen).min()


def test_three_quarters_of_children_are_crossovers():
    batches = []
    genetic(lambda p: batches.append(p) or rastrigin(p), cube(50.0, 6), streams()[:1], 1)
    parents, children = batches
    assert np.isin(children, parents).all(axis=1).sum() == round(0.75 * 39)


def test_the_start_joins_only_the_first_population():
    winners = genetic(rastrigin, cube(5.0, 8), streams(), 2, start=np.full(8, 1.5))
    assert [winner.value == 0 for winner in winners] == [True, False, False]


def descend(residuals, start, geometry, options, slopes=None, rough=None):
    def differences(ahead, behind):
        return (rough or residuals)(ahead) - (rough or residuals)(behind)

    rng = np.random.default_rng(0)
    return gauss_newton.gauss_newton(residuals, differences, start, geometry, options, rng, slopes)[
        0
    ]


def curve(points):
    times = np.linspace(0, 2, 15)
    return 100 * (points[:, :1] * np.exp(-points[:, 1:] * times) - 2 * np.exp(-1.3 * times))


@pytest.mark.parametrize("upper", [5.0, 1.0])
def test_gauss_newton_on_a_staircase_reaches_the_smooth_minimum(upper):
    box, start = Box(np.zeros(2), np.array([5.0, upper])), np.array([0.5, 0.1])

    def staircase(points):
        return np.round(curve(points) * 10) / 10

    plan = gauss_newton.GaussNewtonOptions(30, tolerance=0.01)
    found = descend(staircase, start, Geometry(box, np.eye(2), 0.3), plan)
    expected = least_squares(lambda p: curve(p[None])[0], start, bounds=box).x
    assert found.converged
    np.testing.assert_allclose(found.point, expected, atol=0.01)


def bowl(points):
    return np.sum((points - [1, -2, 0.5]) ** 2 * [1, 10, 100], axis=1)


PLAN = subplex.SubplexOptions(step=0.5, evaluations=2000, distance=1e-7, gain=0.0)


def test_subplex_leaves_a_bound_and_stops_at_one():
    box = Box(np.array([0.0, -1.0, 0.0]), np.full(3, 5.0))
    (found,) = subplex.subplex(bowl, [np.array([1e-9, 4.0, 1e-9])], box, PLAN)
    assert found.converged
    np.testing.assert_allclose(found.point, [1, -1, 0.5], atol=1e-5)


def test_runs_share_batches_and_end_as_they_would_alone():
    starts, sizes = list(np.random.default_rng(0).normal(size=(3, 3))), []
    together = subplex.subplex(
        lambda p: sizes.append(len(p)) or bowl(p), starts, cube(5.0, 3), PLAN
    )
    assert sizes[:50] == [3] * 50
    for start, found in zip(starts, together, strict=True):
        assert np.array_equal(
            found.point, subplex.subplex(bowl, [start], cube(5.0, 3), PLAN)[0].point
        )


def test_subplex_runs_three_times_at_most_and_says_if_that_was_too_few():
    calls = []
    plan = PLAN._replace(evaluations=8)
    (found,) = subplex.subplex(
        lambda p: calls.append(p) or bowl(p), [np.full(3, 40.0)], cube(50.0, 3), plan
    )
    assert not found.converged
    assert 2 * 8 < len(calls) <= 3 * 8 + 1
    assert found.value == bowl(np.concatenate(calls)).min()


def test_an_error_in_the_objective_reaches_the_caller_and_leaves_no_thread():
    before, calls = threading.active_count(), iter(range(10))

    def failing(points):
        if next(calls) == 9:
            raise KeyboardInterrupt
        return bowl(points)

    with pytest.raises(KeyboardInterrupt):
        subplex.subplex(failing, [np.zeros(3), np.ones(3)], cube(5.0, 3), PLAN)
    assert threading.active_count() == before


@pytest.mark.parametrize(("misfit", "most", "last"), [(0, 0, 16), (0, 256, 256), (2.1, 0, 64)])
def test_gauss_newton_ends_on_more_pairs_if_asked_or_if_the_residuals_are_large(misfit, most, last):
    sizes = []

    def residuals(points):
        return np.column_stack([10 * (points - 1), np.full((len(points), 40), misfit)])

    def counted(points):
        sizes.append(len(points))
        return residuals(points)

    plan = gauss_newton.GaussNewtonOptions(30, 0.01, most_pairs=most)
    found = descend(
        residuals, np.zeros(2), Geometry(cube(5.0, 2), np.eye(2), 0.3), plan, None, counted
    )
    assert found.converged and (sizes[0], sizes[-1]) == (16, last)
    np.testing.assert_allclose(found.point, 1, atol=1e-4)


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_no_optimizer_converges_where_the_objective_is_never_finite(value):
    box, start = cube(5.0, 3), np.zeros(3)

    def objective(points):
        return np.full(len(points), value)

    def residuals(points):
        return np.full((len(points), 4), value)

    plan, geometry = gauss_newton.GaussNewtonOptions(5, 0.01), Geometry(box, np.eye(3), 0.3)
    ends = [
        *subplex.subplex(objective, [start], box, PLAN),
        *genetic(objective, box, streams(), 2),
        descend(residuals, start, geometry, plan),
    ]
    assert [(end.value, end.converged) for end in ends] == [(np.inf, False)] * 5
    assert ends[0].stop == "not finite"


@pytest.mark.parametrize("change", [{"evaluations": 1}, {"evaluations": 8, "gain": 1e9}])
def test_subplex_has_not_converged_if_it_gained_little_for_want_of_evaluations(change):
    (found,) = subplex.subplex(bowl, [np.full(3, 40.0)], cube(50.0, 3), PLAN._replace(**change))
    assert found.value > 1000 and found.stop == "out of evaluations" and not found.converged


def test_subplex_converges_from_a_start_without_a_value():
    def objective(points):
        return np.where(points.any(axis=1), bowl(points), np.nan)

    (found,) = subplex.subplex(objective, [np.zeros(3)], cube(5.0, 3), PLAN)
    assert found.converged and found.value < 1e-10


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_gauss_newton_among_points_without_a_value(value):
    geometry = Geometry(cube(5.0, 2), np.eye(2), 0.3)

    def line(points):
        return 10 * (points - 1)

    def within(distance):
        return lambda p: np.where(np.abs(p).max(axis=1, keepdims=True) <= distance, line(p), value)

    def search(residuals, rough):
        plan, slopes = gauss_newton.GaussNewtonOptions(30, 1e-6), Slopes(10 * np.eye(2), np.eye(2))
        return descend(residuals, np.zeros(2), geometry, plan, slopes, rough)

    for stuck in search(within(0), line), search(line, within(0)):
        assert (stuck.value, stuck.converged) == (200, False)
    # Only the longest trial lacks a value, and the shorter ones are taken.
    assert search(within(0.5), line).value < 100
