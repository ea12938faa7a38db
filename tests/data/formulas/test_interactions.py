"""Interactions of categories span every cell, with no column to spare."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import matrix_rank as rank

from medmatch_dist.data.formulas.design import table_design
from medmatch_dist.data.table import as_table
from medmatch_dist.match.data.terms import Tables


def categories(rng, names, size=200):
    return {name: rng.choice(list("pqr"), size) for name in names}


def every_indicator(frame, formula):
    """A column for each cell of each term, with nothing left out."""
    columns = [] if formula.startswith("0") else [np.ones(len(frame))]
    for term in formula.removeprefix("0 + ").replace("C(", "").replace(")", "").split(" + "):
        names = [name for name in term.split(":") if name != "x"]
        scale = frame.x if "x" in term else 1.0
        for cell in itertools.product("pqr", repeat=len(names)):
            columns.append(scale * (frame[names].to_numpy() == cell).all(axis=1))
    return np.column_stack(columns)


def assert_spans_exactly(frame, formula):
    values = table_design(as_table(frame, "test"), formula, "key").values
    full = every_indicator(frame, formula)
    assert values.shape[1] == rank(values) == rank(full) == rank(np.hstack([values, full]))


@pytest.mark.parametrize(
    "formula",
    [
        "C(a):C(b)",
        "a:b",
        "0 + C(a):C(b)",
        "0 + C(a):C(b) + C(c)",
        "0 + C(a):C(b) + C(a)",
        "C(a):C(b) + C(a):C(c)",
        "C(a):C(b):C(c)",
        "C(a) + C(a):C(b):C(c)",
        "0 + C(a):C(b):C(c) + C(a)",
        "x:C(a):C(b)",
        "x + x:C(a):C(b)",
    ],
)
def test_against_every_indicator(formula):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(categories(rng, "abc", 400)).assign(x=rng.normal(size=400))
    assert_spans_exactly(frame, formula)


def test_any_cell_may_be_empty():
    frame = pd.DataFrame(categories(np.random.default_rng(0), "ab"))
    for a, b in itertools.product("pqr", repeat=2):
        assert_spans_exactly(frame[(frame.a != a) | (frame.b != b)], "C(a):C(b)")


def test_the_reference_cell_is_the_one_left_out():
    read = as_table(pd.DataFrame(categories(np.random.default_rng(0), "ab")), "test")
    names = table_design(read, "C(a, ref='q'):C(b)", "key").names
    assert len(names) == 9 and "C(a)[q]:C(b)[p]" not in names


def test_in_the_match_model():
    rng = np.random.default_rng(0)
    people = as_table(pd.DataFrame({"x": rng.normal(size=200)} | categories(rng, "ab")), "people")
    tables = Tables(people, as_table(pd.DataFrame(categories(rng, "cd")), "programs"))
    capital = tables.one_sided("C(a):C(b)", "key", "resident")
    assert rank(np.column_stack([np.ones(200), *capital.values()])) == len(capital) + 1 == 9
    for formula in "C(c):C(d)", "x:C(c):C(d)":
        values = [column.program.values for column in tables.two_sided(formula, "key")]
        assert rank(np.column_stack([np.ones(200), *values])) == len(values) + 1 == 9
