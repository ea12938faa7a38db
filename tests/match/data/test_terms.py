"""Formulas as terms of residents, of programs and of both, against formulaic and by hand."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from medmatch_dist import InputError
from medmatch_dist.data.table import Table
from medmatch_dist.match.data.terms import Tables
from tests.match import economy

RESIDENTS, PROGRAMS = economy.tables(shapes=[(12, 1.0)])


def tables(residents=RESIDENTS, programs=PROGRAMS):
    return Tables(Table.from_frame(residents, "r"), Table.from_frame(programs, "p"), "market")


def matrices(formula, **frames):
    result = {}
    for column in tables(**frames).two_sided(formula, "utility"):
        result[column.name] = np.outer(column.resident.values, column.program.values)
        if column.place:
            result[column.name] *= np.equal.outer(
                column.place.resident_keys, column.place.program_keys
            )
    return result


@pytest.mark.parametrize(
    "formula",
    [
        "salary + log(beds) + I(salary ** 2) + exp(-salary / 2)",
        "salary * C(state)",
        "salary:C(state)",
        "state + (salary + beds + rural) ** 2",
        "C(rural) * C(state) - salary",
        "salary / beds + {beds - 2 * salary}",
    ],
)
def test_columns_agree_with_formulaic(formula):
    expected = formulaic.model_matrix(formula, PROGRAMS).drop(columns="Intercept")
    columns = tables().one_sided(formula, "formula", "program")
    assert set(columns) == set(expected.columns)
    for name, values in columns.items():
        np.testing.assert_allclose(values, expected[name])


def test_comparisons_references_and_awkward_names():
    programs = PROGRAMS.assign(**{"bed count": PROGRAMS.beds, "pay.usd": PROGRAMS.salary})
    formula = (
        "I(state == 'B') + I(beds >= 400) + C(state, ref='B') + log(`bed count`) + sqrt(pay.usd)"
    )
    columns = tables(programs=programs).one_sided(formula, "formula", "program")
    expected = {
        "I(state == 'B')": PROGRAMS.state == "B",
        "I(beds >= 400)": PROGRAMS.beds >= 400,
        "C(state)[T.A]": PROGRAMS.state == "A",
        "C(state)[T.C]": PROGRAMS.state == "C",
        "log(`bed count`)": np.log(PROGRAMS.beds),
        "sqrt(pay.usd)": np.sqrt(PROGRAMS.salary),
    }
    assert list(columns) == list(expected)
    np.testing.assert_allclose(list(columns.values()), list(expected.values()))


def test_a_program_category_loses_a_level_against_a_resident_trait():
    assert list(matrices("C(state):score")) == ["C(state)[T.B]:score", "C(state)[T.C]:score"]
    assert list(matrices("rural:degree")) == ["rural:degree[do]", "rural:degree[md]"]
    assert list(matrices("rural + rural:degree")) == ["rural", "rural:degree[T.md]"]


def test_same_in_either_order_and_in_products():
    residents = RESIDENTS.assign(state=RESIDENTS.birth_state)
    home = np.equal.outer(RESIDENTS.birth_state.to_numpy(), PROGRAMS.state.to_numpy())
    alike = np.equal.outer(RESIDENTS.rural_born.to_numpy(), PROGRAMS.rural.to_numpy())
    for formula, expected in {
        "same(state, birth_state)": home,
        "same(birth_state, state)": home,
        "same(state, state)": home,
        "same(state, state):same(rural, rural_born):salary": home
        * alike
        * PROGRAMS.salary.to_numpy(),
    }.items():
        np.testing.assert_allclose(matrices(formula, residents=residents)[formula], expected)


def test_a_name_in_both_tables_must_be_qualified_in_a_product():
    residents = RESIDENTS.assign(rural=RESIDENTS.rural_born)
    with pytest.raises(InputError, match=r"resident\.rural or program\.rural"):
        matrices("salary:rural", residents=residents)
    both = matrices("rural + program.rural:resident.rural", residents=residents)
    assert np.array_equal(both["rural"][0], PROGRAMS.rural)
    assert np.array_equal(
        both["program.rural:resident.rural"], np.outer(residents.rural, PROGRAMS.rural)
    )


@pytest.mark.parametrize(
    "term",
    [
        "open('{path}', 'w')",
        "I(__import__('pathlib').Path('{path}').touch())",
        "salary.to_csv('{path}')",
        "I([salary.to_csv('{path}') for _ in (1,)])",
        "I((lambda: open('{path}', 'w'))())",
        "C(state, ref=open('{path}', 'w'))",
    ],
)
def test_a_formula_runs_no_code(term, tmp_path):
    with pytest.raises(InputError):
        matrices("salary + " + term.format(path=tmp_path / "made"))
    assert not (tmp_path / "made").exists()


PIECES = [
    *"+-*/:(),`'~|.{}[]^ 012",
    "**",
    "==",
    "salary",
    "state",
    "score",
    "log(",
    "C(",
    "same(",
    "I(",
]


@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_text_gives_finite_columns_or_a_clear_error(formula):
    try:
        columns = matrices(formula)
    except InputError as error:
        assert str(error).startswith(("utility", "r,", "p,"))
    else:
        assert all(np.isfinite(values).all() for values in columns.values())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("1 + salary", "intercept"),
        ("y ~ salary", "right-hand side"),
        ("lg(beds)", "Did you mean 'log'"),
        ("I(salary - scor)", "Did you mean 'score'"),
        ("same(state, rural)", "one column from each table"),
        ("same(state, degree)", "never holds"),
        ("I(state == 'b')", "Did you mean 'B'"),
        ("C(state, ref='Z')", "no row holds 'Z'"),
        ("I(1 / rural)", "no finite value"),
        ("2:salary", "uses no column"),
    ],
)
def test_mistakes_are_explained(formula, message):
    with pytest.raises(InputError, match=message):
        matrices(formula)


def test_a_product_of_categories_spans_its_cells_with_no_column_to_spare():
    cells = pd.DataFrame({"a": list("pppqqqrrr"), "b": list("xyzxyzxyz")})[:8]  # one cell is empty
    both = Tables(Table.from_frame(cells, "r"), Table.from_frame(cells, "p"))
    values = both.one_sided("a:b", "human_capital", "resident").values()
    assert np.linalg.matrix_rank(np.column_stack([np.ones(8), *values])) == len(values) + 1 == 8
    # The moments' traits keep every cell, as their duplicates are dropped later.
    assert len(both.one_sided("a:b", "traits", "resident", choice=False)) == 9
