"""The advice on text that is a number with a suffix, a unit or a hemisphere."""

import pytest

from medmatch_dist.data.table import review
from medmatch_dist.data.warning_kinds.values import AMOUNT_FORMS
from medmatch_dist.errors import InputError
from tests.data.checks.reading import table, warnings_of

FORMS = [
    ("{}th", "ordinals"),
    ("{}º", "ordinals"),
    ("#{}", "ordinals"),
    ("{}.1N", "coordinates"),
    ("W {}.25", "coordinates"),
    ("{}.5° S", "coordinates"),
    ("{}°06'12\"N", "coordinates"),
    ("{}° 06\u2032 12.5\u2033 W", "coordinates"),
    ("{}d06m12s", "coordinates"),
    ("{} 06 12 N", "coordinates"),
    ("{} km", "measurements"),
    ("{}k", "measurements"),
    ("{} camas", "measurements"),
]


def refusal(cells):
    with pytest.raises(InputError) as error:
        table(x=cells).numbers("x")
    return str(error.value)


@pytest.mark.parametrize(("form", "kind"), FORMS)
def test_a_category_is_never_advised(form, kind):
    cells = [form.format(k) for k in range(4, 20)]
    (as_term,) = warnings_of(review.implicit_category, table(x=cells), "x")
    assert as_term.code == "input-amounts-as-levels"
    for message in refusal(cells), refusal([cells[0], "1", "2"]), as_term:
        assert AMOUNT_FORMS[kind] in message and "C(" not in message


def test_a_category_is_advised_only_where_it_could_be_meant():
    assert "write C(x)" in refusal(["1", "2", "3+", "other"])
    assert "C(" not in refusal(["low", "high"])
    assert "C(" not in refusal([*map(str, range(50)), "withdrawn"])


@pytest.mark.parametrize(
    "cells", [["1st", "2nd", "3rd"], [f"{k}{letter}" for k in range(9) for letter in "ABE"]]
)
def test_true_categories_draw_nothing(cells):
    assert warnings_of(review.implicit_category, table(x=cells), "x") == []
