"""`compare` warns when the held-out markets are forecast far worse than the others are fitted."""

import pytest

from tests.codes import having
from tests.shortage.small_example import TABLE, problem


@pytest.mark.parametrize(("factor", "count"), [(1, 0), (2, 1)])
def test_a_year_in_another_unit_is_warned_of(factor, count):
    table = TABLE.assign(fte=TABLE.fte.mask(TABLE.year == 2013, TABLE.fte * factor))
    keys = {"models": ["maddala_nelson"], "holdout": "year == 2013"}
    result = problem(table, starts=1).analyze("compare", serial=True, **keys)
    assert (
        sum("maddala_nelson" in w for w in having("shortage-poor-forecast", result.warnings))
        == count
    )
