"""Diagnosis and fee codes keep their zeros, in every format."""

from contextlib import nullcontext

import pandas as pd
import pyreadstat
import pytest

import medmatch_dist as mm
from medmatch_dist.data.readers.read import read_table
from medmatch_dist.storage import locate
from tests.access import clinic
from tests.codes import having, issued

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FLAGS = ["mi", "chf", "pvd", "cd", "dem", "cpd", "rhe", "ld", "dm", "ren", "mt", "mal"]


def claims(codes):
    frame = pd.DataFrame({"person": range(len(codes)), "year": 2013, "diagnosis": codes})
    return frame.assign(physician="d", fee=2.0 ** frame.person.clip(0, 20), code=frame.diagnosis)


def saved(frame, form, folder, **options):
    if form == "frame":
        return frame
    path = folder / f"visits.{form}"
    if form == "dta":
        pyreadstat.write_dta(frame, path, **options)
    else:
        getattr(frame, "to_excel" if form == "xlsx" else f"to_{form}")(path, index=False)
    return read_table(locate(folder), path.name)[0]


def prepared(steps, visits):
    people = pd.merge(
        claims([0] * len(visits)).person, pd.Series([2013, 2014], name="year"), "cross"
    )
    physicians = pd.DataFrame({"physician": ["d"], "year": 2013})
    return mm.access.tables_from_records(steps, people=people, visits=visits, physicians=physicians)


def flags(visits, **keys):
    people = prepared([{"kind": "charlson", **keys}], visits)["people"].query("year == 2014")
    return [" ".join(name for name in FLAGS if row[name]) for _, row in people.iterrows()]


def basket(visits, codes):
    """The positions of the claims that are in it."""
    models = {"m": {"basket": codes, "basket_share": 0}}
    found = prepared([{"kind": "matches"}, {"kind": "revenue", "models": models}], visits)
    return found["people"].query("revenue_m == 0").person.tolist()


FORMS = pytest.mark.parametrize("form", ["frame", "csv", "xlsx", "parquet", "dta"])
WRITTEN = {
    **dict.fromkeys(["456.0", "456.1", "456.20", "4560", "456A", "070.54", "07054", "070"], "ld"),
    **dict.fromkeys(["456", "456.3", "456.8", "041.04", "04104", "042.0", "173.0", "E880.0"], ""),
    **{"250.00": "dm", "V42.0": "ren", "v45.11": "ren", "V43.4": "pvd", "V43.3": "", "NA": ""},
    **{"785.4": "pvd", "362.34": "cd", "362.30": "", "506.4": "cpd", "410.40": "mi"},
}


@FORMS
def test_codes_that_are_text_are_read_as_written(form, tmp_path):
    assert flags(saved(claims(list(WRITTEN)), form, tmp_path)) == list(WRITTEN.values())
    fees = saved(claims(["12.0", "12.10", "007", "A007", "120"]), form, tmp_path)
    assert basket(fees, ["12.0", "007"]) == [0, 2] and basket(fees, [120, "12.10"]) == [1, 4]


@FORMS
def test_codes_that_became_numbers_are_restored_or_warned_of(form, tmp_path):
    visits = saved(claims([456.2, 70.54, 41.04, 250.0, 401.9]), form, tmp_path)
    assert flags(visits) == ["ld", "ld", "", "dm", ""]
    visits = saved(claims([456.0, 70.54, 250.0]), form, tmp_path)
    lost = issued("access-diagnosis-lost-zero", " 1 rows")
    with nullcontext() if form == "csv" else lost:  # pandas writes it as 456.0
        assert flags(visits) == ["ld", "ld", "dm"]
    with issued("access-diagnosis-lost-zero"):
        assert flags(saved(claims([4104, 25000, 70]), form, tmp_path)) == ["mi", "dm", "ld"]
    assert flags(saved(claims([70, 250, 456]), form, tmp_path), codes="ohip") == ["ld", "dm", ""]


def test_a_spreadsheets_leftovers_and_other_systems():
    with issued("access-diagnosis-lost-zero", " 1 rows"):
        assert flags(claims(["456", "250.01", "V42.0"])) == ["ld", "dm", "ren"]
    assert flags(claims(["456,0", "070,54"])) == ["ld", "ld"]
    with issued("access-not-icd9", " 2 rows"):
        assert flags(claims(["250.0", "I21.4", "401.9;428.0"])) == ["dm", "", ""]


def test_statas_labels_are_used_where_they_are_the_codes(tmp_path):
    def labelled(labels):
        both = dict.fromkeys(["diagnosis", "code"], labels)
        return saved(claims(list(labels)), "dta", tmp_path, variable_value_labels=both)

    encoded = labelled({1: "456.0", 2: "041.04", 3: "250.00"})
    assert flags(encoded) == ["ld", "", "dm"] and basket(encoded, ["456.0"]) == [0]
    named = labelled({250: "Diabetes", 401: "Hypertension"})
    assert flags(named) == ["dm", ""] and basket(named, ["Diabetes"]) == [0]


def test_fee_codes_that_differ_only_in_zeros():
    with issued("access-fee-code-lost-zeros", "'007', '12.10'"):
        assert basket(claims([7, 12.1, 12, 70]), ["007", "12.10", 12]) == [0, 1, 2]
    with issued("access-fee-code-near-basket", " '12', '7' "):
        assert basket(claims(["12.0", "12", "007", "7"]), ["12.0", "007"]) == [0, 2]
    assert basket(claims(["12.0", "13.0"]), [12]) == [0]


def between(*ends):
    return {k for first, last in ends for k in range(first, last + 1)}


def test_every_three_digit_code_is_flagged_as_in_table_7():
    shared = {"mi": {410, 412}, "ld": {70, 571, 573}, "dm": {250}, "mt": between((196, 199))}
    shared["mal"] = between((140, 208)) - {173, 196, 197, 198, 199}
    ohip = shared | {
        "chf": {402, 428, 429},
        "pvd": {440, 441, 443, 446, 447},
        "cd": {432, 435, 436, 437},
        "dem": {290},
        "cpd": {491, 492, 493, 494, 496, 501, 502},
        "rhe": {710, 711, 712, 714},
        "ren": {403, 580, 581, 584, 585},
    }
    icd9 = shared | {
        "chf": {402, 425, 428, 429},
        "pvd": between((440, 447)),
        "cd": between((430, 438)),
        "dem": {290, 294},
        "cpd": between((416, 416), (490, 496), (500, 505)),
        "rhe": between((710, 714), (725, 725)),
        "ld": {70, 571, 572, 573},
        "ren": between((403, 404), (580, 586), (588, 588)),
    }
    visits = claims([f"{k:03d}" for k in range(1000)])
    for system, table in ("ohip", ohip), ("icd9", icd9):
        wanted = [" ".join(name for name in FLAGS if k in table[name]) for k in range(1000)]
        assert flags(visits, codes=system) == wanted


def test_a_job_lists_what_its_steps_warn_of(tmp_path):
    tables, _, _ = clinic.example(years=[2014])
    people = pd.DataFrame({"person": 0, "year": [2013, 2014]})
    for name, table in (tables | {"people": people, "visits": claims([4104])}).items():
        table.to_parquet(tmp_path / f"{name}.parquet")
    (tmp_path / "job.toml").write_text(
        'model = "access"\nprepare = [{kind = "charlson"}]\n'
        'spec = {patient_utility = "hours", physician_utility = "visits"}\n'
        + "".join(f'data.{name} = "{name}.parquet"\n' for name in [*tables, "people", "visits"])
    )
    assert having("access-diagnosis-lost-zero", mm.load_job(tmp_path / "job.toml").problem.warnings)
