"""Reading and checking the markets' table."""

import pytest

import medmatch_dist as mm
from tests.shortage.small_example import TABLE, fit, problem

pytestmark = pytest.mark.xdist_group("shortage")


@pytest.mark.parametrize("ids", [True, False])
def test_row_order_changes_no_digit(fitted, ids):
    table = TABLE if ids else TABLE.drop(columns=["market", "year"])
    in_order = fitted if ids else fit(table)
    assert in_order.parameters.equals(fit(table.sample(frac=1, random_state=0)).parameters)


BAD = {
    r"'population', row 4: at or below zero": (
        TABLE.assign(population=TABLE.population.mask(TABLE.index == 3, 0)),
        {"demand": "wage", "supply": "part_time"},
    ),
    "a constant indicator": (TABLE.assign(wants_to_hire=0.5), {}),
    "nothing tells them apart": (
        TABLE,
        {"demand": "wage + part_time", "supply": "part_time + wage", "indicators": []},
    ),
    "too few rows to estimate on: 12": (TABLE[:12], {}),
    r"(?s)'fte', row 3: missing.*'part_time', row 8: missing": (
        TABLE.assign(
            fte=TABLE.fte.mask(TABLE.index == 2), part_time=TABLE.part_time.mask(TABLE.index == 7)
        ),
        {},
    ),
    "a market is listed twice": (TABLE.drop(columns="year"), {}),
    "is collinear with": (TABLE, {"supply": "part_time + I(1 - part_time)"}),
    "has no instrument": (TABLE, {"supply": "log(wage) + log(population)", "first_stage": True}),
    "take that out of supply": (TABLE, {"supply_elasticity": 0.3}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(mm.InputError, match=message):
        problem(*BAD[message])
