"""The warnings that any analysis gives about the parameters that it uses."""

from dataclasses import replace

import pytest

from medmatch_dist.match.analyses.context import MatchContext
from tests.codes import codes, the
from tests.match import economy
from tests.match.economy import SALARY

pytestmark = pytest.mark.xdist_group("match_two_step")


def context_at(problem, result, point):
    return MatchContext(problem._model, result, point.to_numpy(), True, 200, None, None, "")


@pytest.mark.parametrize("kind", ["dollars", "tuition"])
def test_nothing_is_in_dollars_if_salary_does_not_raise_utility(two_step, kind):
    result = two_step[0].analyze(kind, economy.TRUTH | {SALARY: 0.0}, serial=True)
    assert codes(result.analyses[kind]["warnings"]) == ["match-analysis-no-dollars"]
    assert kind not in result.tables


def test_draws_in_which_salary_does_not_raise_utility_are_counted(two_step):
    problem, result = two_step
    point = result.parameters.estimate.copy()
    point[SALARY] = 0.01
    context = context_at(problem, result, point)
    count = (context.parameter_draws()[:, point.index.get_loc(SALARY)] <= 0).sum()
    assert context.has_dollars() and 0 < count < 200
    assert f"{count} of 200" in the("match-draws-without-dollars", context.warnings)


def test_draws_leave_out_what_is_not_identified(two_step):
    problem, result = two_step
    table = result.tables["parameters"]
    for status, expected in ("estimated", []), ("not identified", ["match-uses-unidentified"]):
        tables = result.tables | {"parameters": table.assign(status=status)}
        context = context_at(problem, replace(result, tables=tables), result.parameters.estimate)
        context.parameter_draws()
        assert codes(context.warnings) == expected
