"""Amounts read as categories, levels spelt in two ways, and ids that lost digits."""

import datetime

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.data.formulas.design import table_design
from tests.data.checks.reading import place, table, warnings_of

AMOUNTS = np.random.default_rng(0).choice(np.arange(10, 60), 8, replace=False).tolist()


@pytest.mark.parametrize(
    "form", ["CA${},000", "${}k", "USD {}", "{}k €", "¥{}00", "£{}.5m", "${}/hr", "{} CHF"]
)
def test_money_is_not_taken_for_categories(form):
    read = table(pay=[form.format(amount) for amount in AMOUNTS])
    with pytest.raises(mm.InputError, match=r"column 'pay', rows .* is money .* C\(pay\)"):
        table_design(read, "pay", "key")
    assert len(table_design(read, "C(pay)", "key").names) == len(AMOUNTS)


@pytest.mark.parametrize(
    ("kind", "write"),
    [
        ("times", lambda k: datetime.time(1, k)),
        ("times", lambda k: datetime.timedelta(minutes=k)),
        ("times", "{}:30".format),
        ("times", "1h {}m".format),
        ("dates", lambda k: pd.Timestamp(1950 + k, 1, 1)),
        ("dates", lambda k: pd.Timestamp(2000, 1, 1, 9, k)),
        ("dates", "3/14/19{}".format),
        ("dates", "01jan19{}".format),
        ("measurements", "{} km".format),
        ("measurements", "{}.5k".format),
    ],
)
def test_other_amounts_stay_categories_with_a_warning(kind, write):
    read = table(x=[write(amount) for amount in AMOUNTS])
    (warning,) = warnings_of(table_design, read, "x", "key")
    assert warning.code == "input-amounts-as-levels" and kind in warning and " 8 " in warning
    assert len(table_design(read, "x", "key").names) == 8
    assert warnings_of(table_design, read, "C(x)", "key") == []


@pytest.mark.parametrize(
    "levels",
    [
        ["under $25k", "$25k-$50k", "$50k+"],
        ["0-17", "18-64", "65+"],
        ["1a", "1b", "2a", "3c"],
        ["$25k", "$50k"],
        ["A", "A-", "A+", "B"],
        ["E11.9", "E1.19", "E119"],
        ["R1-2", "R12", "R-12"],
    ],
)
def test_true_categories_draw_no_warning(levels):
    assert warnings_of(table_design, table(x=levels * 2), "x", "key") == []


@pytest.mark.parametrize("use", ["labels", "ids"])
@pytest.mark.parametrize("slip", ["South.", "St Louis", "North-East", "Northeast", "Quebec"])
def test_the_rarer_spelling_is_named(use, slip):
    rng = np.random.default_rng(0)
    for _ in range(3):
        cells = rng.choice(["South", "St. Louis", "North East", "Québec"], 80).astype(object)
        assert warnings_of(getattr(table(x=cells), use), "x") == []
        cells[rows := rng.choice(80, rng.integers(1, 4), replace=False)] = slip
        (warning,) = warnings_of(getattr(table(x=cells), use), "x")
        assert warning.code == "input-two-spellings"
        assert place(rows) in warning and f": {slip!r}" in warning


LOSSES = {
    "float": lambda ids: ids.astype(np.float32),
    "float saved as a long": lambda ids: ids.astype(np.float32).astype(np.int64),
    "float saved as text": lambda ids: ids.astype(np.float32).astype(np.int64).astype(str),
    "double": lambda ids: ids * 1e9,
    "Excel's display": lambda ids: [f"{k:.5E}" for k in ids],
    "Stata's display": lambda ids: [f"{k:.2e}" for k in ids],
    "a decimal comma": lambda ids: [f"{k:.1E}".replace(".", ",") for k in ids],
    "Excel's 15 digits": lambda ids: [f"{k}12345000" for k in ids],
}
INTACT = {
    "long": lambda ids: ids,
    "double": lambda ids: 1.0 * ids,
    "text": lambda ids: ids.astype(str),
    "small float": lambda ids: (ids % 2**24).astype(np.float32),
    "round": lambda ids: ids // 10**6 * 10**6,
    "18 digits": lambda ids: ids * 10**8 + ids % 9973,
    "all digits": lambda ids: [f"{k:.9E}" for k in ids],
    "R's round numbers": lambda ids: ["1e+05", "1.4e+09", *ids.astype(str)],
    "hexadecimal": lambda ids: [f"{k % 10}E{k % 97}" for k in ids],
}


@pytest.mark.parametrize("use", ["labels", "ids"])
def test_ids_that_lost_digits(use):
    for seed in range(2):
        ids = np.random.default_rng(seed).integers(10**9, 2 * 10**9, 40)
        for name, lose in LOSSES.items():
            (warning,) = warnings_of(getattr(table(x=lose(ids)), use), "x")
            assert warning.code == "input-rounded-ids", name
        for name, keep in INTACT.items():
            assert warnings_of(getattr(table(x=keep(ids)), use), "x") == [], name
