import numpy as np
import pytest
from scipy.special import softmax

import medmatch_dist as mm
from medmatch_dist.access.solver.equilibrium_kernel import monotone_search, newton_search
from tests.access.clinic import alternate


def random_market(rng, scale):
    """With ties, unavailable pairs, empty types, no capacity, and sides that balance exactly."""
    shape = rows, columns = tuple(rng.integers(1, [14, 9]))
    kind = rng.integers(4)

    def utility():
        values = [
            rng.uniform(-scale, scale, shape),
            rng.choice([-scale, 0.0, scale], shape),
            scale - rng.random(shape),
            np.full(shape, 1.0 * scale),
        ][kind]
        return np.where(rng.random(shape) < rng.choice([0, 0.3]), -np.inf, values)

    margins = [
        (1.0 * rng.integers(0, 4, rows), 1.0 * rng.integers(0, 4, columns)),
        (np.full(rows, 1.0 * columns), np.full(columns, 1.0 * rows)),
        (10 ** rng.uniform(-3, 7, rows), 10 ** rng.uniform(-3, 7, columns)),
    ][rng.integers(3)]
    return utility(), utility(), *margins


def assert_clears(matches, u, v, patients, capacity):
    assert (u >= 0).all() and (v >= 0).all()
    np.testing.assert_allclose(matches.sum(axis=1) + u, patients, rtol=1e-10)
    np.testing.assert_allclose(matches.sum(axis=0) + v, capacity, rtol=1e-10)


@pytest.mark.parametrize("scale", [1, 5, 20, 50])
def test_every_condition_holds(scale):
    rng = np.random.default_rng(scale)
    for _ in range(400):
        own, other, patients, capacity = random_market(rng, scale)
        found = mm.access.equilibrium(own, other, patients, capacity)
        assert_clears(
            found.matches, found.unmatched_patients, found.unfilled_capacity, patients, capacity
        )
        assert (np.minimum(found.patient_effort, found.physician_effort) == 0).all()
        closed = np.where(np.isfinite(own + other), 0, -np.inf)
        # Equation 4: each side's logit choices, net of effort, are the matches.
        for utility, effort, totals, axis in [
            (own, found.patient_effort, patients[:, None], 1),
            (other, found.physician_effort, capacity, 0),
        ]:
            shares = softmax(np.insert(utility + closed - effort, 0, 0, axis), axis)
            np.testing.assert_allclose(
                totals * np.delete(shares, 0, axis), found.matches, rtol=1e-10
            )


def test_the_safeguard_converges_within_its_bound_where_newton_does_not():
    rng, rescued = np.random.default_rng(0), 0
    for _ in range(4000):
        own, other, patients, capacity = random_market(rng, rng.choice([5, 20, 50]))
        market = np.exp(own), np.exp(other), patients, capacity
        rescued += not newton_search(*market, 0 * patients, capacity.copy())
        u, v = 0 * patients, capacity.copy()
        assert monotone_search(*market, u, v, own.size + 3)
        assert_clears(np.minimum(u[:, None] * market[0], v * market[1]), u, v, patients, capacity)
    assert rescued


def test_it_agrees_with_equations_14_and_15_from_any_start():
    rng = np.random.default_rng(1)
    for _ in range(60):
        own, other, patients, capacity = random_market(rng, 2)
        patients, capacity = np.minimum(patients, 50), np.minimum(capacity, 50)
        matches, u, v, _ = alternate(np.exp(own), np.exp(other), patients, capacity)
        elsewhere = mm.access.equilibrium(other, own, patients + 1, capacity[::-1])
        for start in None, elsewhere:
            found = mm.access.equilibrium(own, other, patients, capacity, start)
            np.testing.assert_allclose(found.matches, matches, atol=1e-9)
            np.testing.assert_allclose(found.unmatched_patients, u, atol=1e-9)
            np.testing.assert_allclose(found.unfilled_capacity, v, atol=1e-9)


def test_one_pair_has_a_closed_form():
    found = mm.access.equilibrium([[np.log(3)]], [[0.0]], [100], [40])
    assert found.matches[0, 0] == pytest.approx(20) and found.physician_effort[0, 0] == 0
    assert found.patient_effort[0, 0] == pytest.approx(np.log(3) - np.log(20 / 80))
    alone = mm.access.equilibrium(np.zeros((2, 0)), np.zeros((2, 0)), [3, 4], [])
    assert alone.unmatched_patients.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"patients": [-1]}, r"patients\[0\] is -1"),
        ({"capacity": [np.inf]}, r"capacity\[0\] is inf"),
        ({"patient_utility": [[np.nan]]}, "is NaN"),
        ({"physician_utility": [[np.inf]]}, "check the units"),
        ({"capacity": [1, 2]}, "a column for each physician"),
    ],
)
def test_bad_arrays_are_named(change, message):
    market = {
        "patient_utility": [[0]],
        "physician_utility": [[0]],
        "patients": [1],
        "capacity": [1],
    }
    with pytest.raises(mm.InputError, match=message):
        mm.access.equilibrium(**market | change)
