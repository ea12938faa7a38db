"""The comparison must itself fail when it should."""

import pandas as pd
import pytest

from tests.invariance.harness import Inputs, assert_same, relabelled, renamed

TABLE = pd.DataFrame({"name": ["utility:log(beds)", "utility:beds_2"], "estimate": [1.0, 2.0]})


def test_rows_are_paired_by_their_labels_after_renaming():
    after = pd.DataFrame({"name": ["utility:beds_2", "utility:log(size)"], "estimate": [2.0, 1.0]})
    assert_same({"t": TABLE}, {"t": after}, names={"beds": "size"})
    with pytest.raises(AssertionError, match="only one table"):
        assert_same({"t": TABLE}, {"t": after})


@pytest.mark.parametrize(
    "after",
    [
        TABLE.assign(estimate=[2.0, 1.0]),
        TABLE.assign(estimate=[1.0, float("nan")]),
        TABLE.assign(extra=1),
        TABLE[:1],
        TABLE[:0],
        pd.concat([TABLE, TABLE[:1]]),
    ],
)
def test_any_difference_fails(after):
    with pytest.raises(AssertionError):
        assert_same({"t": TABLE}, {"t": after})


def test_a_filtered_table_is_compared_on_its_own_rows():
    assert_same({"t": TABLE}, {"t": TABLE[1:]}, subset=True)
    with pytest.raises(AssertionError):
        assert_same({"t": TABLE}, {"t": TABLE[1:].assign(estimate=1.0)}, subset=True)


def test_restating_reaches_the_users_words_and_not_the_products():
    inputs = Inputs(
        {"salary": pd.DataFrame({"salary": [1], "area": ["north"]})},
        {"spec": {"salary": "salary", "utility": "log(salary)"}},
        {"utility:log(salary)": 1.0},
        {"policy": [{"where": "area == 'north'", "at": {"salary": 1}}]},
    )
    after = relabelled(renamed(inputs, {"salary": "pay"}), {"north": "x"})
    assert after.tables["salary"].to_dict("list") == {"pay": [1], "area": ["x"]}
    assert after.keys == {"spec": {"salary": "pay", "utility": "log(pay)"}}
    assert after.parameters == {"utility:log(pay)": 1.0}
    assert after.analyses == {"policy": [{"where": "area == 'x'", "at": {"pay": 1}}]}
