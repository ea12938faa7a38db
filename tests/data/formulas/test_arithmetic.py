"""Operators that were meant as arithmetic, and the habits of other packages."""

import re

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.data.formulas.condition import rows_meeting
from medmatch_dist.data.formulas.design import table_design
from tests.codes import the
from tests.data.checks.reading import table, warnings_of

RNG = np.random.default_rng(0)
COLUMNS = {name: RNG.uniform(1, 2, 12) for name in "xyzw"}
TABLE = table(**COLUMNS, g=list("abc") * 4, event=[-1, 0, 1, -2] * 3)


def design(formula):
    return table_design(TABLE, formula, "key")


def by_python(text):
    return eval(text.replace("^", "**"), {"log": np.log}, COLUMNS)


def test_the_form_that_a_warning_shows_does_the_arithmetic():
    forms = ["{0}^2", "{0}**3", "{0}/{1}", "{0} - {1}", "-{0}", "{0}*{0}", "1/{0}", "{0}/{1}/{2}"]
    forms += ["({0} + {1})/{2}", "{0}/({1}/{2})", "({0} - {1})^2", "{0} - ({1} + {2})"]
    forms += ["{0} - {1} - {2}", "{0}^2/{1}", "{0}*{1}*{0}"]
    rng = np.random.default_rng(1)
    for form in forms * 2:
        text = form.format(*(rng.choice([v, f"log({v})"]) for v in rng.permutation(list("xyz"))))
        formula = text if text.startswith("-") else f"w + {text}"
        shown = re.search(r"write (I\(.*\))\.", warnings_of(design, formula)[-1])[1]
        np.testing.assert_allclose(design(shown).values[:, 1], by_python(text), err_msg=text)
        assert warnings_of(design, shown) == []


def test_the_formula_keeps_its_meaning_and_the_warning_states_it():
    assert design("x + x^2").names == ["Intercept", "x"]
    assert " x. " in the("input-power-not-computed", warnings_of(design, "x + x^2"))
    assert design("x/y").names == ["Intercept", "x", "x:y"]
    assert " x, x:y," in the("input-ratio-not-computed", warnings_of(design, "x/y"))


@pytest.mark.parametrize(
    "formula",
    ["x*y - x:y", "(x + y + z)^2 - x:z", "x - 1", "0 + x", "C(g)/x", "I(x/y - z^2)", "x:y:z", "1"],
)
def test_deliberate_formulas_draw_no_warning(formula):
    assert warnings_of(design, formula) == []


@pytest.mark.parametrize("text", ["x^2", "(x + y)^2 / 3", "x + y^2 * z", "-x^2", "2^x^y", "x^-1"])
def test_a_caret_is_a_power_inside_a_function(text):
    np.testing.assert_allclose(design(f"I({text})").values[:, 1], by_python(text))
    assert design(f"I({text})").names == design(f"I({text.replace('^', '**')})").names


def test_a_caret_in_a_name_or_a_level_is_left_alone():
    read = table(**{"m^2": [1, 2], "unit": ["m^2", "m"]})
    values = table_design(read, "0 + log(`m^2`) + I(unit == 'm^2')", "key").values
    np.testing.assert_allclose(values, [[0, 1], [np.log(2), 0]])


def test_negative_levels():
    names = design("C(event, ref=-1)").names[1:]
    assert names == [f"C(event)[T.{level}]" for level in (-2, 0, 1)]
    assert rows_meeting(TABLE, "event in [-1, -2] and event^2 > 1", "key").sum() == 3


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("i.g", "C(g)"),
        ("c.x", "x"),
        ("ib0.event", "C(event, ref=0)"),
        ("c.x#c.x", "I(x ** 2)"),
        ("c.x##c.x y", "x + I(x ** 2) + y"),
        ("i.g##c.x", "C(g)*x"),
        ("g#event", "C(g):C(event)"),
        ("x y log(z + 1)", "x + y + log(z + 1)"),
        ("i(g)", "C(g)"),
        ("factor(g)", "C(g)"),
        ("as.factor(g) + x", "C(g) + x"),
        ("relevel(factor(g), ref='b')", "C(g, ref='b')"),
        ("C(g, Treatment(reference='b'))", "C(g, ref='b')"),
        ("poly(x, 3, raw=TRUE)", "x + I(x ** 2) + I(x ** 3)"),
        ("np.log(x)", "log(x)"),
        ("ln(x)", "log(x)"),
        ("log10(x)", "I(log(x) / log(10))"),
        ("np.power(x + y, 2)", "I((x + y) ** 2)"),
        ("y + x/1000", "I(x/1000)"),
        ("x > 1.5", "I(x > 1.5)"),
    ],
)
def test_another_packages_spelling_is_answered_with_one_that_works(theirs, ours):
    with pytest.raises(mm.InputError, match=f"[wW]rite {re.escape(ours)}\\."):
        design(theirs)
    assert len(design(ours).names) > 1


def test_a_column_that_is_named_like_a_habit():
    assert table_design(table(**{"i.x": [1, 2], "x": [3, 5]}), "0 + i.x", "key").values.sum() == 3
