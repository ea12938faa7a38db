"""Whole numbers whose mark for thousands is read as a decimal mark."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from tests.access import clinic
from tests.codes import having, the
from tests.data.checks.reading import opened, place, table, warnings_of

CODE = "input-thousands-mark"


def whole_numbers(kind, rng):
    return {
        "ranks": lambda: rng.permutation(1200) + 1,
        "some ranks": lambda: rng.choice(9000, 80, replace=False) + 1,
        "beds": lambda: np.append(rng.integers(60, 990, 40), [1200, 1500]),
        "populations": lambda: np.exp(rng.normal(8, 1.5, 150)).astype(int) % 10**6,
        "profits": lambda: rng.normal(0, 2000, 60).astype(int),
    }[kind]()


@pytest.mark.parametrize("kind", ["ranks", "some ranks", "beds", "populations", "profits"])
def test_the_rows_that_are_too_small_are_named(kind, tmp_path):
    truth = whole_numbers(kind, np.random.default_rng(0))
    is_large, path = np.abs(truth) >= 1000, tmp_path / "a.csv"
    for mark, decimal, between in (".", ".", ","), (",", ",", ";"), (".", ".", "\t"):
        cells = [f"{n:,}".replace(",", mark) for n in truth]
        pd.DataFrame({"n": cells, "x": f"0{decimal}5"}).to_csv(path, sep=between, index=False)
        (warning,) = warnings_of(opened(path).numbers, "n")
        assert warning.code == CODE and place(np.flatnonzero(is_large), 2) in warning
    stored = np.where(is_large, truth / 1000, truth)  # as pandas or a spreadsheet leaves them
    for values in stored, stored.astype(np.float32):
        (warning,) = warnings_of(table(n=values).numbers, "n")
        assert warning.code == CODE and place(np.flatnonzero(stored % 1)) in warning
    assert warnings_of(table(n=truth).numbers, "n") == []


def test_a_file_that_has_points_between_all_its_thousands(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("n,id\n4,a\n997,b\n1.000,c\n12.030,d\n")
    assert the(CODE, warnings_of(opened(path).numbers, "n"))
    declared = opened(path, decimal=",")
    assert warnings_of(declared.numbers, "n") == []
    assert declared.numbers("n").tolist() == [4, 997, 1000, 12030]


def test_four_digits_may_lack_the_mark():
    cells = ["850", "2417", "9980", "10.450", "23.001"]
    assert place([3, 4]) in warnings_of(table(n=cells).numbers, "n")[0]


@pytest.mark.slow
def test_true_decimals_draw_nothing():
    rng = np.random.default_rng(0)
    for _ in range(12):
        size = rng.choice([5, 30, 400])
        skewed = 1 + np.exp(rng.normal(3, 1.5, size)).clip(max=990)
        counts = rng.integers(1, 9, size)
        for values in [
            skewed.round(3),
            [f"{v:.3f}" for v in skewed],
            [float(f"{v:.4g}") for v in skewed],
            [float(f"{v:.2g}") for v in skewed],
            np.minimum(skewed, 100).round(3),
            (np.ceil(skewed * counts) / counts).round(3),
            np.append(np.ceil(skewed), np.ceil(skewed).mean().round(3)),
        ]:
            assert not having(CODE, warnings_of(table(x=values).numbers, "x"))


def test_the_warning_comes_with_the_tie_that_it_causes():
    ranks = ["1", *(f"{n:,}".replace(",", ".") for n in range(961, 1020))]
    residents = pd.DataFrame({"program": np.arange(60) % 6, "rank": ranks})
    programs = pd.DataFrame({"program": range(6), "x": [3, 1, 4, 1, 5, 9]})
    with pytest.raises(mm.InputError, match="tie") as error:
        mm.match.Problem(residents, programs, mm.match.Spec(utility="x", priority="rank"))
    assert any(note.endswith(f"[{CODE}]") for note in error.value.__notes__)


def test_capacities_that_all_have_the_mark():
    tables, spec, _ = clinic.example(years=(2014,))
    seats = tables["physicians"].capacity.clip(lower=1000)
    with pytest.raises(mm.InputError, match="stands for 1003 there, write it without"):
        clinic.problem(
            tables | {"physicians": tables["physicians"].assign(capacity=seats / 1000)}, spec
        )
