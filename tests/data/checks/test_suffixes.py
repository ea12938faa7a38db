"""The advice on text that is a number with a suffix, a unit or a hemisphere."""

import pytest

from medmatch_dist.data.table import review
from medmatch_dist.errors import InputError
from tests.data.checks.reading import table, warnings_of

FORMS = [
    ("{}th", "4 for 4th"),
    ("{}º", "4 for 4th"),
    ("#{}", "4 for 4th"),
    ("{}.1N", "minus sign for south and west"),
    ("W {}.25", "minus sign for south and west"),
    ("{}.5° S", "minus sign for south and west"),
    ("{}°06'12\"N", "decimal degrees"),
    ("{}° 06\u2032 12.5\u2033 W", "decimal degrees"),
    ("{}d06m12s", "decimal degrees"),
    ("{} 06 12 N", "decimal degrees"),
    ("{} km", "without the unit"),
    ("{}k", "in full"),
    ("{} camas", "without the unit"),
]


def refusal(cells):
    with pytest.raises(InputError) as error:
        table(x=cells).numbers("x")
    return str(error.value)


@pytest.mark.parametrize(("form", "advice"), FORMS)
def test_a_category_is_never_advised(form, advice):
    cells = [form.format(k) for k in range(4, 20)]
    (as_term,) = warnings_of(review.implicit_category, table(x=cells), "x")
    for message in refusal(cells), refusal([cells[0], "1", "2"]), as_term:
        assert advice in message and "C(" not in message


def test_a_category_is_advised_only_where_it_could_be_meant():
    assert "write C(x)" in refusal(["1", "2", "3+", "other"])
    assert "C(" not in refusal(["low", "high"])
    assert "C(" not in refusal([*map(str, range(50)), "withdrawn"])


@pytest.mark.parametrize(
    "cells", [["1st", "2nd", "3rd"], [f"{k}{letter}" for k in range(9) for letter in "ABE"]]
)
def test_true_categories_draw_nothing(cells):
    assert warnings_of(review.implicit_category, table(x=cells), "x") == []
