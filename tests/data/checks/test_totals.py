"""A row of totals is refused by its name, or noticed by its sums, wherever it stands."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.data.table import as_table
from tests.codes import the
from tests.data.checks.reading import place, table, warnings_of


@pytest.mark.parametrize("name", ["Total", " TOTAL: ", "Grand Total", "Sub-total", "**Totals**"])
def test_a_total_is_refused_in_any_row(name):
    for position in range(4):
        ids = ["a", "b", "c"]
        ids.insert(position, name)
        with pytest.raises(mm.InputError, match=f"'id', row {position + 1}: .* is a total"):
            table(id=ids).ids("id")


def test_names_that_may_be_totals():
    for name in "West Total", "Total, all areas", "Total 2013", "All programs", "All":
        assert "row 2: " in the("input-total-by-name", warnings_of(table(id=["a", name]).ids, "id"))
    names = ["Total Care Clinic", "All Saints", "ALL", "Totalan", "Sumter"]
    assert warnings_of(table(id=names).ids, "id") == []
    assert warnings_of(table(id=["total", "total"]).ids, "id") == []
    assert len(warnings_of(table(sex=["F", "M", "Total"]).labels, "sex")) == 1
    assert warnings_of(table(surgery=["partial", "total"]).labels, "surgery") == []


def warnings_on_panel(frame):
    read = as_table(frame, "test")
    return warnings_of(lambda: (read.ids("market"), read.ids("year"), read.numbers("x")))


@pytest.mark.parametrize("digits", [0, 2])
def test_a_sum_under_any_name(digits):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        count = rng.integers(8, 40)
        ids = {"market": np.tile(np.arange(count), 3), "year": np.repeat([1, 2, 3], count)}
        panel = pd.DataFrame(ids).astype(str).assign(x=rng.lognormal(6, 1, 3 * count))
        assert warnings_on_panel(panel.round(digits)) == []
        exact = panel if digits else panel.round()  # a total of amounts is rounded on its own
        by_year = exact.groupby("year", as_index=False).x.sum().assign(market="US")
        overall = pd.DataFrame({"market": ["US"], "year": ["0"], "x": [exact.x.sum()]})
        for totals in overall, by_year, by_year[:1], by_year.assign(market=["A", "B", "C"]):
            both = pd.concat([exact, totals]).round(digits).sample(frac=1, random_state=seed)
            (warning,) = warnings_on_panel(both)
            assert warning.code == "input-total-by-sum"
            assert place(np.flatnonzero(~both.market.str.isdigit())) in warning


def test_small_counts_that_add_up_by_chance():
    for counts in [1, 1, 0, 0], [1, 1, 1, 1, 4], [300, 200, 500]:
        assert warnings_of(table(x=counts).numbers, "x") == []
