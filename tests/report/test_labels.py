"""Labels for every kind of term, the user's own labels, and names that label nothing."""

import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.job.file import read_labels
from medmatch_dist.report.labels import Labels
from medmatch_dist.report.restyle import restyled, with_settings
from medmatch_dist.report.settings import Report
from tests.run_folders import FIXTURES

SPEC = {"human_capital_sd_by": "degree", "salary": "pay", "salary_unit": 10000, "priority": "rank"}
TIMES, MINUS = "\u00d7", "\u2212"


def labels(model="match", **own):
    return Labels(mm.Result(model, 0.0, [], [], {}, {}, {}, {"spec": SPEC}), own)


DEFAULTS = {
    "utility:pay": "Pay ($10,000)",
    "utility:same(state, birth_state)": "State same as birth state",
    "utility:same(program.state, resident.state)": "Program's state same as resident's state",
    "utility:rural:rural_born": f"Rural {TIMES} rural born",
    "utility:log1p(distance(lat, lon, home_lat, home_lon))": "Log(1 + distance (km))",
    "utility:abs(east - born)": f"|east {MINUS} born|",
    "utility:log(beds + 1)": "Log (beds + 1)",
    "utility:I(beds ** 2)": "Beds squared",
    "utility:I(beds / 10 + age ** 2)": "Beds / 10 + age^2",
    "utility:I(state == 'N_Y')": "State = N_Y",
    "utility:log(`bed count`)": "Log bed count",
    "utility:control(pay)": "Control function for pay",
    "utility:C(kind)[T.a:b (x]:beds": f"Kind = a:b (x {TIMES} beds",
    "human_capital:C(degree)[T.do]": "Degree = do",
    "human_capital_sd:foreign": "Unobserved std. dev., degree = foreign",
    "taste_sd:log(beds)": "Std. dev. of the taste for log beds",
    "taste_sd:idiosyncratic": "Std. dev. of idiosyncratic tastes",
    "outside:Intercept": "Constant",
    "peer:mcat x log(beds)^2": f"Mcat {TIMES} log beds squared",
}


def test_every_kind_of_term_has_a_default():
    assert {name: labels().name(name) for name in DEFAULTS} == DEFAULTS
    shortage = labels("shortage")
    names = "demand:C(year)[T.2013]", "sd:supply", "sd:indicator[a_b]", "correlation:[a_b][c]"
    assert list(shortage.of_names(names).values()) == [
        "Demand: Year = 2013",
        "Std. dev. of the error of supply",
        "Indicators: Std. dev. of the error, a b",
        "Indicators: Correlation of the errors, a b and c",
    ]


def test_a_label_serves_every_term_that_holds_its_name():
    own = labels(beds="pH beds", pay="Pay", rank="Exam", **{"degree[do]": "DO", "taste_sd:z": "Z"})
    expected = {
        "utility:beds": "pH beds",
        "utility:log(beds):C(degree)[T.do]": f"Log pH beds {TIMES} DO",
        "utility:I(beds > beds_2)": "pH beds > beds 2",
        "human_capital_sd:do": "Unobserved std. dev., DO",
        "utility:pay": "Pay",
        "taste_sd:z": "Z",
    }
    assert {name: own.name(name) for name in expected} == expected
    assert own.heading("rank") == "Rank"  # a table's own column, and not the user's
    assert own.of_column("program", ["beds"]) == {"beds": "beds"}
    assert own.of_column("group", ["degree do, year 2013"]).popitem()[1] == "DO, year 2013"


def test_two_rows_never_share_a_label():
    names = ["utility:distance(a, b, c, d)", "utility:distance(a, b, e, f)", "outside:age"]
    found = labels().of_names([*names, "human_capital:age"], has_panels=True)
    assert list(found.values()) == [*(f"Distance (km) [{n}]" for n in names[:2]), "Age", "Age"]


def test_an_unknown_name_gets_the_nearest(tmp_path):
    result = mm.load(FIXTURES / "shortage-format-1")
    with pytest.raises(mm.InputError, match=r"no table has the name 'wgae'\. Did you mean 'wage'"):
        restyled({"": result}, {"wgae": "Wage"})
    assert restyled({"runs/full": result}, {"full": "Full"})  # a column is headed by its folder
    warned = with_settings(result, Report(labels={"wgae": "Wage", "demand:log(wage)": "W"}))
    (warning,) = set(warned.warnings) - set(result.warnings)
    assert warning.code == "run-unknown-label" and "'wage'" in warning
    assert with_settings(warned, Report(labels={"wage": "Wage"})).warnings == result.warnings
    assert with_settings(result, Report()) is result
    pd.testing.assert_frame_equal(warned.parameters, result.parameters)

    (tmp_path / "labels.toml").write_text('[report.labels]\n"log(wage)" = "Wage"\n')
    assert read_labels(tmp_path / "labels.toml") == {"log(wage)": "Wage"}
    (tmp_path / "labels.toml").write_text('wage = "Wage"\n')
    with pytest.raises(mm.InputError, match=r"has no \[report.labels\]"):
        read_labels(tmp_path / "labels.toml")
