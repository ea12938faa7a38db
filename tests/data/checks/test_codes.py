"""Codes for missing values are noticed, can be declared, and are not seen in clean columns."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.data.formulas.condition import rows_meeting
from medmatch_dist.data.formulas.design import table_design
from medmatch_dist.data.formulas.expression import refuse_near_codes
from medmatch_dist.data.table import as_table
from tests.codes import the
from tests.data.checks.reading import opened, place, table, warnings_of

SIZE = 200
CLEAN = {
    "share": lambda rng: rng.random(SIZE),
    "flag": lambda rng: rng.integers(2, size=SIZE),
    "scale": lambda rng: rng.integers(1, 6, SIZE),
    "score": lambda rng: rng.normal(size=SIZE),
    "age": lambda rng: rng.integers(18, 100, SIZE),
    "visits": lambda rng: rng.poisson(3, SIZE),
    "beds": lambda rng: rng.integers(20, 1000, SIZE),
    "pay": lambda rng: rng.lognormal(10, 0.5, SIZE).round(),
    "event time": lambda rng: rng.integers(rng.choice([-9, -1]), 20, SIZE),
    "longitude": lambda rng: rng.integers(-99, -70, SIZE),
}
CODES = {
    "share": [-1, -9, -99, 99, 999.9, -666666666],
    "flag": [-9, -8, 8, 9, 99],
    "scale": [-7, 9, 98, 99],
    "score": [-99, -999, 9999],
    "age": [-1, -9, 999, 998],
    "beds": [-99, 9999, 88888],
    "pay": [-1, -9, -9999, 999999, 9999999, -666666666],
}


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_columns_draw_no_warning(kind):
    for seed in range(40):
        values = CLEAN[kind](np.random.default_rng(seed))
        assert warnings_of(table(x=values).numbers, "x") == [], seed


@pytest.mark.parametrize("kind", CODES)
def test_a_planted_code_is_found_in_exactly_its_rows(kind):
    rng = np.random.default_rng(0)
    for code in CODES[kind] * 3:
        values, rows = 1.0 * CLEAN[kind](rng), rng.choice(SIZE, rng.integers(3, 30), replace=False)
        values[rows] = code
        read = table(x=values)
        (warning,) = warnings_of(read.numbers, "x")
        assert warning.code == "input-missing-code"
        assert f"column 'x', {place(rows)} the value is {code}," in warning
        assert (read.numbers("x") == values).all()


def test_codes_at_both_ends_and_a_true_value_that_looks_like_one():
    (warning,) = warnings_of(table(x=[*range(18, 100), -9, -8, 999]).numbers, "x")
    assert "-9 or -8 or 999," in warning and "18 to 99" in warning


def test_a_comparison_that_sets_the_code_apart_is_no_slip():
    read = table(x=[0, 1, 0.5, -99] * 5)
    for formula in "I(x == -99)", "I(x >= 0)", "I(-99 < x)":
        assert warnings_of(table_design, read, formula, "key") == []
    assert warnings_of(rows_meeting, read, "x != -99 and x * 2 > 1", "key") == []
    assert len(warnings_of(table_design, read, "I(x > 0)", "key")) == 1


def test_a_code_as_an_id_or_a_place():
    warning = the("input-missing-code-as-id", warnings_of(table(x=[1, -99, 2, -99]).ids, "x"))
    assert "rows 2, 4:" in warning and " -99 " in warning
    assert warnings_of(table(x=[-9, -8, 0, 999]).ids, "x") == []
    homes = np.array(["1", "-9"], dtype=object)
    found = warnings_of(refuse_near_codes, homes, homes, "same()")
    assert " -9 " in the("input-missing-code-compared", found)
    assert warnings_of(refuse_near_codes, homes, homes[:1], "same()") == []


SAVES = {
    "t.csv": lambda frame, path: frame.to_csv(path, index=False, float_format="%.3f"),
    "de.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "t.dta": lambda frame, path: frame.astype({"x y": "float32"}).to_stata(path, version=118),
    "t.parquet": lambda frame, path: frame.to_parquet(path),
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.mark.filterwarnings("ignore::pandas.errors.InvalidColumnName")
@pytest.mark.parametrize("name", SAVES)
def test_the_key_that_a_warning_shows_does_what_it_says(name, tmp_path):
    values = np.array([0.5, 999.9, 0.25, -99, 1, 0])
    SAVES[name](pd.DataFrame({"z": [-99, 1, 2, 3, 4, 5], "x y": values}), path := tmp_path / name)
    column = "x_y" if name == "t.dta" else "x y"
    (warning,) = warnings_of(opened(path).numbers, column)
    keys = tomllib.loads(re.search(r"missing_codes = \{.*?\}", warning)[0])
    declared = opened(path, **keys)
    assert np.flatnonzero(declared.missing(column)).tolist() == [1, 3]
    assert declared.take([0, 2, 4, 5]).numbers(column).tolist() == [0.5, 0.25, 1, 0]
    assert not declared.missing("z").any() and "2 values of" in declared.reading.remarks[-1]
    assert opened(path, missing_codes=[-99]).missing("z").tolist() == [True] + [False] * 5
    assert warnings_of(opened(path, not_missing=keys["missing_codes"]).numbers, column) == []


def test_declared_codes_leave_other_cells_alone():
    frame = pd.DataFrame({"id": [2**60 + 1, 99], "code": ["099", "99"], "x": [99, 1]})
    read = as_table({"table": frame, "missing_codes": 99, "not_missing": {"X": [99]}}, "test")
    assert read.text("id").tolist() == [str(2**60 + 1), ""]
    assert read.text("code").tolist() == ["099", ""] and read.numbers("x").tolist() == [99, 1]
    assert frame.id[1] == 99


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"missing_codes": {"wages": [9]}}, "no column 'wages'. Did you mean 'wage'"),
        ({"missing_codes": [None]}, r"Give a list such as \[-99\]"),
        ({"missing_code": [9]}, "Did you mean 'missing_codes'"),
        ({"not_missing": [""]}, "an empty cell is always missing"),
        ({"missing_codes": {"wage": [9]}, "not_missing": {"wage": [9]}}, "9 is in both"),
    ],
)
def test_wrong_keys(keys, expected):
    with pytest.raises(mm.InputError, match=expected):
        as_table({"table": pd.DataFrame({"wage": [1]}), **keys}, "test")


def test_na_as_a_level(tmp_path):
    (path := tmp_path / "t.csv").write_text("area,x\nNA,NA\nEU,1\nNA,2\n")
    with pytest.raises(mm.InputError, match=r'not_missing = \{ area = \["NA"\] \}'):
        opened(path).labels("area")
    read = opened(path, not_missing={"area": ["NA"]})
    assert table_design(read, "area", "key").names == ["Intercept", "area[T.NA]"]
    assert read.ids("area").tolist() == ["NA", "EU", "NA"] and read.missing("x")[0]


def labelled(tmp_path, labels, **keys):
    frame = pd.DataFrame({"x": list(labels) * 3})
    frame.to_stata(path := tmp_path / "t.dta", value_labels={"x": labels})
    return opened(path, **keys)


YES_NO = {0: "no", 1: "yes"}


@pytest.mark.parametrize(
    "codes",
    [{-9: "Refused"}, {-1: "Don't know"}, {-9: "Verweigert"}, {8: "DK", 9: "Not ascertained"}],
)
def test_a_labelled_code_beside_labelled_values(codes, tmp_path):
    read, (code, *_) = labelled(tmp_path, YES_NO | codes), codes
    with pytest.raises(mm.InputError, match=f"{code} is labelled .* missing_codes = "):
        read.numbers("x")
    assert the("input-missing-code", warnings_of(table_design, read, "I(x == 1)", "key"))
    assert warnings_of(table_design, read, "C(x)", "key") == []
    for declared in list(codes), list(codes.values()):
        read = labelled(tmp_path, YES_NO | codes, missing_codes={"x": declared})
        known = read.take(~read.missing("x"))
        assert table_design(known, "0 + x", "key").values[:, 0].tolist() == [0, 1] * 3


def test_labels_that_may_be_part_of_the_scale(tmp_path):
    for labels in (
        {-1: "fell", 0: "same", 1: "rose"},
        {0: "accepted", 1: "refused"},
        {1: "agree", 2: "don't know", 3: "disagree"},
    ):
        assert warnings_of(labelled(tmp_path, labels).numbers, "x") == []
    read = labelled(tmp_path, {1: "yes", 2: "no", 3: "Don't know"})
    assert "3 (" in the("input-missing-code", warnings_of(read.numbers, "x"))
    assert "C(x)" in the("input-non-answer", warnings_of(table_design, read, "x", "key"))
