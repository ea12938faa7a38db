"""What the tables mean, and the errors for tables and formulas that cannot be used."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from tests.access import clinic


@pytest.fixture(scope="module")
def data():
    return clinic.example()


def test_a_zero_count_is_not_an_unavailable_pair():
    types = pd.DataFrame({"type": [1, 2], "count": 10, "x": [0, 1]})
    doctors = pd.DataFrame({"physician": [1, 2], "capacity": 10})
    pairs = pd.DataFrame({"type": [1, 1, 2, 2], "physician": [1, 2, 1, 2], "matches": [3, 2, 1, 0]})
    spec, at = (
        {"patient_utility": "x", "physician_utility": "1"},
        dict.fromkeys(["patient:Intercept", "patient:x", "physician:Intercept"], 0),
    )

    def value(pairs, **keys):
        tables = {"patients": types, "physicians": doctors, "pairs": pairs}
        return clinic.problem(tables, spec | keys).log_likelihood(at)

    assert (
        value(pairs)
        == value(pairs[:3], unlisted_pairs="zero")
        == pytest.approx(28 * np.log(10 / 3) + 12 * np.log(10 / 3))
    )
    closed = value(pairs.assign(available=[1, 1, 1, 0]))
    assert closed == value(pairs[:3], unlisted_pairs="unavailable") != value(pairs)
    with pytest.raises(mm.InputError, match=r"lists only pairs with matches.*unlisted_pairs"):
        value(pairs[:3])


def edit(table, row, **values):
    table = table.copy()
    for column, value in values.items():
        table[column] = table[column].astype(object)
        table.loc[row, column] = value
    return table


def everyone_matched(tables):
    matched = tables["pairs"].groupby(["market", "type"]).matches.sum()
    types = tables["patients"]
    totals = matched.reindex(pd.MultiIndex.from_frame(types[["market", "type"]]), fill_value=0)
    return {
        "patients": types.assign(count=np.where(types.age_group == "0-14", totals, types["count"]))
    }


BAD = {
    r"'count', row 3: more matches than that": (
        lambda t: {"patients": edit(t["patients"], 2, count=0)},
        {},
    ),
    r"'capacity', row 2: more matches": (
        lambda t: {"physicians": edit(t["physicians"], 1, capacity=1)},
        {},
    ),
    r"row 1: a match in an unavailable pair. Correct": (
        lambda t: {"pairs": edit(t["pairs"].assign(available=1), 0, available=0)},
        {},
    ),
    r"unavailable pair.*no row from 'R1-01' to 'R1-01'": (
        lambda t: {"distances": t["distances"][1:]},
        {},
    ),
    r"rows 1, \d+: a duplicate pair": (
        lambda t: {"pairs": pd.concat([t["pairs"], t["pairs"][:1]])},
        {},
    ),
    r"unknown id.*'R1-D01'.*Did you mean": (
        lambda t: {"pairs": edit(t["pairs"], 0, physician="R1-D01")},
        {},
    ),
    r"(?s)'count', row 1: a negative.*'matches', row 5: missing": (
        lambda t: {
            "patients": edit(t["patients"], 0, count=-1),
            "pairs": edit(t["pairs"], 4, matches=""),
        },
        {},
    ),
    r"age_group\[0-14\] has no finite estimate.*nobody unmatched": (
        everyone_matched,
        {"patient_utility": "hours + age_group"},
    ),
    r"I\(2 \* visits\) is collinear with visits": (
        lambda t: {},
        {"physician_utility": "visits + I(2 * visits)"},
    ),
    "only one side cares about": (
        lambda t: {},
        {"patient_utility": "visits + hours", "physician_utility": "hours + I(1 - visits)"},
    ),
    "patient.location or physician.location": (
        lambda t: {},
        {"patient_utility": "hours + C(location)"},
    ),
    "has no finite value in some pairs": (
        lambda t: {},
        {"patient_utility": "log(female - female_doctor)"},
    ),
    "revenue_by_model lacks 'effs'": (
        lambda t: {},
        {"revenue_by_model": {"ffs": "revenue_ffs", "cap": "revenue_cap"}},
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(data, message):
    change, keys = BAD[message]
    with pytest.raises(mm.InputError, match=message):
        clinic.problem(data[0] | change(data[0]), data[1] | keys)
