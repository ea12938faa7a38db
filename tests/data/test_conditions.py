import pandas as pd
import pytest

from medmatch_dist import InputError
from medmatch_dist.data.table import Table
from medmatch_dist.match.data.rows import Rows

FRAME = pd.DataFrame(
    {
        "beds": [0, 100, 200, 300],
        "rural": [True, False, True, False],
        "home state": ["MT", "NY", "ID", "NY"],
        "score": [None, 2, None, 4],
        "year": [2009, 2010, 2010, 2011],
    }
)


def picked(condition):
    flags = Rows.of_table(Table.from_frame(FRAME, "t.csv")).meeting(condition, "where")
    return flags.nonzero()[0].tolist()


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("rural", [0, 2]),
        ("not rural and beds > 100", [3]),
        ("rural == 1 or `home state` == 'NY' and beds < 200", [0, 1, 2]),
        ("`home state` in ['MT', 'ID']", [0, 2]),
        ("year not in (2009, 2011)", [1, 2]),
        ("beds > 0 and log(beds) > 5", [2, 3]),
        ("not missing(score) and score > 3", [3]),
        ("missing(score) or score > 3", [0, 2, 3]),
    ],
)
def test_conditions(condition, rows):
    assert picked(condition) == rows


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("rural = 1", "cannot read"),
        ("beds", "not just 0 or 1"),
        ("bed > 1", "Did you mean 'beds'"),
        ("`home state` in ['MT', 'NX']", "no row holds 'NX'"),
        ("score > 3", "column 'score', rows 1, 3: missing"),
        ("beds > 1000", "no row meets"),
        ("beds in year", "write a list"),
        ("open('file')", "unknown function"),
        ("beds.sum() > 1", "unknown function"),
        ("[b for b in beds]", "not allowed"),
        ("1 < beds < 200", "not allowed"),
    ],
)
def test_bad_conditions(condition, message):
    with pytest.raises(InputError, match=message):
        picked(condition)


def test_a_code_in_quotes_keeps_its_zeros():
    rows = Rows.of_table(Table.from_frame(pd.DataFrame({"code": ["456.0", "456", "V42"]}), "t.csv"))
    assert rows.meeting("code == '456.0'", "where").tolist() == [True, False, False]
