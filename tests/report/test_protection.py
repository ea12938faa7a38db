"""Which further rows `min_cell` hides, on tables that are small enough for brute force.

tests/disclosure audits whole released folders of every model and analysis.
"""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.report.disclosure import suppressed
from medmatch_dist.workflow.people import KNOWN, People, RowGroups, with_tables

MIN_CELL = 5


def released(cells, **groups_by_table):
    """Each table's counts as they are shown. A group is a list of cells, or a `RowGroups`."""
    cells, tables, behind = np.array(cells), {}, {}
    for name, groups in groups_by_table.items():
        if not isinstance(groups, RowGroups):
            groups = rows_of(cells, groups)
        counts = [cells[members].sum() for members in groups.groups]
        tables[name], behind[name] = pd.DataFrame({"count": counts, "sd": 1.0}), [groups]
    record = json.loads(json.dumps(with_tables(None, behind, ())))
    result = mm.Result("match", 0.0, [], [], tables, {}, {}, {}, people_by_row=record)
    return suppressed(result, MIN_CELL).tables


def rows_of(cells, groups, **options):
    people = People.in_cells("people", np.array(cells))
    return RowGroups(people, [np.array(members) for members in groups], **options)


def blanks(table, column="count"):
    return np.flatnonzero(table[column].isna()).tolist()


def each(count):
    return [[k] for k in range(count)]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([9, 7, 8, 6], []),
        ([2, 30, 7, 20], [0, 2]),  # the smallest other row goes with it
        ([2, 3, 7, 20], [0, 1]),  # they add to 5, and could be 1 and 4
        ([1, 2, 7, 20], [0, 1, 2]),  # together they are still few
        ([4, 4, 7, 20], [0, 1, 2]),  # two counts of 1 to 4 that add to 8
        ([2, 0, 7, 20], [0, 2]),  # an empty row would hide nothing
    ],
)
def test_rows_beside_their_total(cells, expected):
    shown = released(cells, parts=each(4), total=[range(4)])
    assert blanks(shown["parts"]) == expected and not blanks(shown["total"])


def test_two_large_groups_that_differ_by_few_are_not_both_shown():
    shown = released([50, 3], first=[[0, 1]], second=[[0]])
    assert (blanks(shown["first"]), blanks(shown["second"])) == ([], [0])
    shown = released([50, 60, 3], total=[range(3)], places=each(2))
    assert (blanks(shown["total"]), blanks(shown["places"])) == ([], [0])


def test_a_small_cell_that_three_tables_give_together_is_protected():
    """The weaker halves of men and of women, less the weaker half of everyone, is one woman."""
    cells = [40, 30, 1, 35, 45]
    shown = released(cells, men=[[0], [3]], women=[[1, 2], [4]], everyone=[[0, 1], [2, 3, 4]])
    assert sum(len(blanks(table)) for table in shown.values()) == 2


def test_a_sum_that_everyone_knows_counts_as_shown():
    cells = [2, 30, 7]
    rows = rows_of(cells, [*each(3), range(3)], rows=[0, 1, 2, KNOWN])
    assert blanks(released(cells, means=rows)["means"]) == [0, 2]
    assert blanks(released(cells, means=each(3))["means"]) == [0]


def test_a_spread_is_hidden_with_any_of_its_rows_on_the_same_topic():
    cells = [2, 30, 7, 20]
    summary = rows_of(cells, [range(4), [1, 3]], spreads=("sd",), topics=("age",))
    for topic, expected in ("age", [0]), ("sex", []):
        shown = released(cells, summary=summary, parts=rows_of(cells, each(4), topics=(topic,)))
        assert blanks(shown["summary"], "sd") == expected and not blanks(shown["summary"])


def possible_values(cells, groups, is_shown, is_small):
    """Every value that each group could have, over all whole tables that agree with the release."""
    sizes = groups @ cells
    known = [k for k in range(len(cells)) if is_shown[k]]  # the first groups are the cells
    ranges = [[n] if k in known else range(max(n - 4, 0), n + 5) for k, n in enumerate(cells)]
    tables = np.array(list(itertools.product(*ranges))) @ groups.T
    agrees = (tables[:, is_shown] == sizes[is_shown]).all(axis=1)
    in_range = ((tables[:, is_small] >= 1) & (tables[:, is_small] < MIN_CELL)).all(axis=1)
    return tables[agrees], tables[agrees & in_range]


def is_safe(cells, groups, is_shown):
    is_small = (groups @ cells > 0) & (groups @ cells < MIN_CELL)
    any_table, informed = possible_values(cells, groups, is_shown, is_small)
    could_be_large = any_table[:, is_small].max(axis=0) >= MIN_CELL
    return could_be_large.all() and np.ptp(informed[:, is_small], axis=0).all()


@pytest.mark.parametrize("seed", range(12))
def test_a_two_way_table_is_safe_and_every_further_blank_is_needed(seed):
    rng = np.random.default_rng(seed)
    cells, grid = rng.integers(5, 40, 6), np.arange(6).reshape(2, 3)
    cells[rng.choice(6, 1 + seed % 3, replace=False)] = rng.integers(1, 5, 1 + seed % 3)
    members = [*each(6), *grid, *grid.T, range(6)]
    groups = np.array([np.isin(range(6), own) for own in members], dtype=int)
    shown = released(cells, cells_=members[:6], rows=members[6:8], columns=members[8:])
    is_shown = pd.concat(shown.values())["count"].notna().to_numpy()
    assert is_safe(cells, groups, is_shown)
    for k in np.flatnonzero(~is_shown & (groups @ cells >= MIN_CELL)):
        assert not is_safe(cells, groups, is_shown | (np.arange(len(groups)) == k))
