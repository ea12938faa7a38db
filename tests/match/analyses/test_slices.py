"""Slices of the objective along each parameter."""

import numpy as np
import pytest

from tests.codes import the
from tests.match import economy
from tests.match.economy import SCORE

pytestmark = pytest.mark.xdist_group("match_two_step")


def test_slices_are_the_objective(two_step):
    problem, result = two_step
    table = problem.analyze("slices", economy.TRUTH, draws=20, steps=1, serial=True).tables[
        "slices"
    ]
    assert len(table) == 3 * len(economy.TRUTH)
    for row in table.iloc[[0, 11, -1]].itertuples():
        assert row.objective == pytest.approx(
            problem.objective(economy.TRUTH | {row.name: row.value}, 20)
        )
    # After a second step, they use its weights.
    second = problem.analyze("slices", result, draws=50, steps=1, serial=True)
    np.testing.assert_allclose(second.tables["slices"].eval("objective - rise"), result.objective)
    assert second.warnings == result.warnings


def test_slices_warn_of_a_point_that_is_no_minimum():
    problem = economy.problem(budget=0, start={SCORE: 0.1}, standard_errors=False)
    after = problem.analyze("slices", problem.fit(serial=True), draws=10, serial=True)
    assert SCORE in the("match-slice-falls", after.warnings)
