"""The audit itself must catch leaks that are planted by hand, and pass tables that are safe."""

import itertools

import numpy as np
import pandas as pd
import pytest

from tests.disclosure.audit import find_leaks, hidden_beyond
from tests.disclosure.ledger import Ledger
from tests.disclosure.release import Release

MEANS = [1.37, 2.91, 4.13, 7.79, 5.23]


def towns(*sizes, without=None):
    """Towns A, B and so on, with their total. Each has people with and without a physician."""
    names = list("ABCDE"[: len(sizes)])
    n, none = np.array(sizes), np.array(without or [0] * len(sizes))
    means = np.array(MEANS[: len(sizes)])
    cells = pd.DataFrame({"town": names * 2, "seen": np.repeat([1, 0], len(n))})
    cells = cells.assign(n=[*(n - none), *none], is_people=True)
    table = pd.DataFrame({"town": [*names, "all"], "people": [*n, n.sum()]})
    table = table.assign(mean=[*means, means @ n / n.sum()], sum=[*(means * n), means @ n])
    if without:
        table["share"] = [*(none / n), none.sum() / n.sum()]
    tables = {"towns": table, "spread": pd.DataFrame({"sd": [np.std(means * n, ddof=1)]})}
    ledger = Ledger(cells, tables, {"x": cells["n"].to_numpy() * np.tile(means, 2)})
    for row in ledger.rows("towns"):
        people = ledger.among("town", [row["town"]] if row["town"] != "all" else [])
        row.about(people, "people").mean("mean", "x", people)
        row.total("sum", "x", people)
        row.share("share", people & ledger.where(seen=0), people)
    each = [ledger.where(town=name) for name in names]
    ledger.rows("spread")[0].spread("sd", [("x", cells, cells) for cells in each])
    return ledger


def release(ledger, *hidden, prose="", spread=False, columns=None):
    """Hide towns, as in "A", or their cells, as in "A people". Only `columns` are released."""
    table = ledger.tables["towns"].astype(str).set_index("town")
    for town, _, column in (each.partition(" ") for each in hidden):
        table.loc[town, column or slice(None)] = ""
    released = {"towns": table[columns or table.columns].reset_index()}
    if spread:
        released["spread"] = ledger.tables["spread"].astype(str)
    return Release(ledger.tables, released, prose)


def leaks(ledger, *hidden, **keys):
    found = find_leaks(ledger, release(ledger, *hidden, **keys))
    found = [leak for leak in found if leak.kind != "difference"]
    return {f"{leak.kind} {leak.place.label} {leak.place.columns[0]}" for leak in found}


def test_a_second_hidden_row_protects_the_first():
    assert leaks(towns(4, 30, 50), "A", "B") == set()


def test_a_small_row_that_is_shown_is_a_leak():
    assert leaks(towns(4, 30, 50)) == {"shown A people", "shown A mean", "shown A sum"}


def test_a_total_gives_one_hidden_row_away_and_the_audit_says_how():
    ledger = towns(4, 30, 50)
    count, mean = find_leaks(ledger, release(ledger, "A", columns=["people", "mean"]))
    assert (count.kind, count.what, mean.kind) == ("pinned", "it is 4", "solved")
    rows = "2 (B)", "3 (C)", "4 (all)"
    assert sorted(count.sources()) == [f"towns row {row}: people" for row in rows]
    assert sorted(mean.sources()) == [f"towns row {row}: mean" for row in rows]


@pytest.mark.parametrize("pair, is_pinned", [((1, 1), 1), ((10, 10), 1), ((1, 2), 0), ((9, 10), 0)])
def test_two_small_counts_at_an_end_of_their_range_pin_each_other(pair, is_pinned):
    expected = {"pinned A people", "pinned B people"} if is_pinned else set()
    assert leaks(towns(*pair, 50), "A", "B") == expected


def test_a_sum_over_a_mean_gives_a_hidden_count_back():
    assert leaks(towns(4, 30, 50), "A", "B people") >= {"pinned A people", "solved A mean"}


def test_shown_means_with_their_total_give_hidden_counts_back():
    found = leaks(towns(4, 30, 50), "A people", "B people", columns=["people", "mean"])
    assert found == {"shown A mean", "pinned A people"}


def test_a_share_gives_its_hidden_denominator_back():
    keys = {"columns": ["people", "share"]}
    ledger = towns(4, 37, 50, without=[2, 15, 20])
    assert "pinned A people" in leaks(ledger, "A", "B people", "all share", **keys)
    ledger = towns(4, 36, 50, without=[2, 18, 20])  # a half could be of 32, 34, 36 or 38
    assert leaks(ledger, "A", "B people", "all share", **keys) == set()


@pytest.mark.parametrize("without", [3, 97])
def test_either_side_of_a_share_can_be_small(without):
    ledger = towns(100, 60, 50, without=[without, 25, 20])
    assert leaks(ledger) == {"shown A share"}
    assert leaks(ledger, "A share") == {"pinned A share"}
    assert leaks(ledger, "A share", "B share") == set()


def test_a_spread_over_a_hidden_row_is_a_leak():
    assert leaks(towns(4, 30, 50), "A", "B", spread=True) == {"spread  sd"}
    assert leaks(towns(14, 30, 50), spread=True) == set()


def test_a_total_in_the_text_counts_as_released():
    ledger = towns(4, 30, 50)
    ledger.sentence("from # patients", ledger.where())
    assert leaks(ledger, "A", "all") == set()
    assert leaks(ledger, "A", "all", prose="It is from 84 patients.") == {"pinned A people"}


def test_a_small_count_in_a_sentence_is_found():
    prose = "Fewer than 11 rows.\n1,003 patients.\nIt has 7 respondents.\n3 of 90 physician-years"
    found = release(towns(20, 30), prose=prose).small_counts_in_prose()
    assert found == ["It has 7 respondents.", "3 of 90 physician-years"]


def test_a_hidden_figure_in_another_format_is_found(tmp_path):
    ledger = towns(4, 30, 50)
    (tmp_path / "tables").mkdir()
    (tmp_path / "report.html").write_text('<td class="number">4.13</td><td class="number">5.5</td>')
    (tmp_path / "tables/towns.md").write_text("| A | - | 1.370 |\n| C | 50 | 4.130 |")
    (tmp_path / "tables/towns.tex").write_text(r"B & 30 & - \\")
    ledger.tables["towns"][2:].to_csv(tmp_path / "tables/towns.csv", index=False)
    found = Release.of_folder(ledger.tables, tmp_path, "A  4  -").stray_numbers()
    assert dict(found) == {
        "report.html": "5.5",
        "tables/towns.md": "1.370",
        "tables/towns.tex": "30",
    }


def test_one_count_less_another_is_found_though_no_table_has_it():
    cells = pd.DataFrame({"age": ["young", "old", "oldest"], "n": [40, 30, 3], "is_people": True})
    tables = {"ages": pd.DataFrame({"ages": ["young old oldest", "young old"], "n": [73, 70]})}
    ledger = Ledger(cells, tables)
    for row in ledger.rows("ages"):
        row.about(ledger.among("age", row["ages"].split()), "n")
    (leak,) = find_leaks(ledger, Release(tables, {"ages": tables["ages"].astype(str)}))
    assert (leak.kind, leak.what) == ("difference", "3 people (age oldest)")


def test_a_misread_table_stops_the_audit():
    ledger = towns(4, 30, 50)
    ledger.rows("towns")[1].count("people", ledger.where(town="C"))
    with pytest.raises(AssertionError, match="misreads towns row 2"):
        leaks(ledger, "A", "B")


def test_what_is_hidden_beyond_the_small_rows_is_counted():
    ledger = towns(4, 30, 50)
    others, hidden = hidden_beyond(ledger, release(ledger, "A", "B"))
    assert (others, hidden) == ({"towns": 9, "spread": 1}, {"towns": 3, "spread": 1})


@pytest.mark.parametrize("seed", range(12))
def test_pinned_cells_of_a_two_way_table_are_those_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    counts = rng.choice([0, 1, 1, 2, 9, 10, 10, 11, 14], (3, 3))
    is_small = (counts > 0) & (counts < 11)
    is_hidden = is_small | (rng.random((3, 3)) < 0.3)
    across, down = counts.sum(axis=1), counts.sum(axis=0)

    corners = itertools.product(*(range(min(across[i], down[j]) + 1) for i, j in np.ndindex(2, 2)))
    tried = np.zeros((np.prod(np.minimum.outer(across, down)[:2, :2] + 1), 3, 3), dtype=int)
    tried[:, :2, :2] = np.reshape(list(corners), (-1, 2, 2))
    tried[:, :2, 2] = across[:2] - tried[:, :2].sum(axis=2)
    tried[:, 2] = down - tried.sum(axis=1)
    fits = (tried >= is_small) & (~is_small | (tried < 11)) & (is_hidden | (tried == counts))
    expected = is_small & (np.ptp(tried[fits.all(axis=(1, 2))], axis=0) == 0)

    cells = pd.DataFrame(np.ndindex(3, 3), columns=["i", "j"]).assign(n=counts.ravel())
    tables = {
        "cells": cells[["n"]],
        "i": pd.DataFrame({"n": across}),
        "j": pd.DataFrame({"n": down}),
    }
    ledger = Ledger(cells.assign(is_people=False), tables)
    for row in ledger.rows("cells"):
        row.count("n", np.arange(9) == row.number)
    for side in "ij":
        for row in ledger.rows(side):
            row.tally("n", ledger.where(**{side: row.number}))
    released = tables | {"cells": tables["cells"].mask(is_hidden.reshape(9, 1))}
    found = find_leaks(ledger, Release(tables, released))
    assert sorted(leak.place.row for leak in found) == np.flatnonzero(expected).tolist()
