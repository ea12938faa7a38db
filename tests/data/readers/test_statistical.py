"""The files of Stata, SPSS, SAS and R."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from medmatch_dist import InputError
from medmatch_dist.data.readers import dates
from medmatch_dist.data.readers.flaws import sound_columns
from tests.data.readers.files import cells, opened
from tests.run_folders import FIXTURES


def test_a_data_frame_that_r_saved():
    table = opened(FIXTURES / "small.rds")
    assert {name: table.text(name).tolist() for name in sound_columns(table)} == {
        "id": ["007", "é", ""],
        "n": ["1", "", "3"],
        "x": ["0.5", "", "-2"],
        "ok": ["True", "", "False"],
        "area": ["2", "", "1"],
        "day": ["2010-01-01", "", "1969-12-31"],
        "at": ["2010-01-01", "", "2011-07-01 12:30:00"],
        "count": ["1", "2", "3"],
        "digits": ["1", "2", "3"],
        "big": ["9007199254740993", "", "-1"],
        "degree": ["md", "do", "md"],
        "pay": ["5", "", ""],
        "latin": ["café", "a", "b"],
        "scaled": ["-1", "0", "1"],
        "row_names": ["r1", "r2", "r3"],
    }
    assert table.is_text("area") and table.is_text("degree")
    assert "'pay'" in table.reading.remarks[0] and "'nested'" in table.reading.remarks[1]
    assert opened(FIXTURES / "small.rds", codes=["pay"]).numbers("pay").tolist() == [5, -9, 99]


def test_other_objects_of_r_are_refused(tmp_path):
    rdata.write_rds(path := tmp_path / "t.rds", np.arange(3.0))
    with pytest.raises(InputError, match="not a table"):
        opened(path)
    rdata.write_rda(path, {"x": np.arange(3.0)})
    with pytest.raises(InputError, match="saveRDS"):
        opened(path)
    path.write_bytes(gzip.decompress((FIXTURES / "small.rds").read_bytes())[:300])
    with pytest.raises(InputError, match="not readable R"):
        opened(path)


WRITERS = {
    "t.sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "t.zsav": lambda frame, path: pyreadstat.write_sav(frame, str(path), compress=True),
    "t.rds": lambda frame, path: rdata.write_rds(path, frame),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("seed", range(3))
def test_what_is_saved_is_read_back(name, seed, tmp_path):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=30) * 10.0 ** rng.integers(-9, 9, 30)
    ids, gaps = rng.choice(["007", "Łódź", "a b"], 30).tolist(), rng.random(30) < 0.3
    frame = pd.DataFrame(
        {"id": pd.Series(ids, dtype=object), "x": x, "y": np.where(gaps, np.nan, x)}
    )
    WRITERS[name](frame, tmp_path / name)
    table = opened(tmp_path / name)
    assert table.ids("id").tolist() == ids and (table.numbers("x") == x).all()
    assert (table.missing("y") == gaps).all() and not table.reading.remarks


def test_the_labels_and_missing_codes_of_spss(tmp_path):
    frame = pd.DataFrame(
        {
            "rural": [0, 1, -9.0],
            "pay": [5, 97, 99.0],
            "area": ["n", "s", "x"],
            "day": [datetime.date(2010, 1, k) for k in (1, 2, 3)],
        }
    )
    pyreadstat.write_sav(
        frame,
        str(path := tmp_path / "t.sav"),
        variable_value_labels={
            "rural": {0: "no", 1: "yes", -9: "refused"},
            "pay": {99: "refused"},
            "area": {"n": "North", "s": "South"},
        },
        missing_ranges={"rural": [-9], "pay": [{"lo": 97, "hi": 99}], "area": ["x"]},
    )
    table = opened(path)
    assert cells(table) == {
        "rural": ["no", "yes", ""],
        "pay": ["5", "", ""],
        "area": ["North", "South", ""],
        "day": ["2010-01-01", "2010-01-02", "2010-01-03"],
    }
    assert table.take([0, 1]).numbers("rural").tolist() == [0, 1]
    assert opened(path, codes=["PAY"]).numbers("pay").tolist() == [5, 97, 99]


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "Latin1", "cp1252", "mac_roman", "l9"])
def test_stata_takes_pythons_names_for_encodings(encoding, tmp_path):
    pd.DataFrame({"town": ["Orl?ans"]}).to_stata(path := tmp_path / "t.dta", version=118)
    path.write_bytes(path.read_bytes().replace(b"Orl?ans", "Orléans".encode(encoding)))
    assert opened(path, encoding=encoding).text("town") == "Orléans"
    with pytest.raises(InputError, match="encoding = "):
        opened(path).text("town")
    with pytest.raises(InputError, match="'klingon' is no encoding"):
        opened(path, encoding="klingon")


@pytest.mark.parametrize(
    ("written", "frequency", "pattern"),
    [("td", "D", "%Y-%m-%d"), ("tm", "M", "%Y-%m"), ("tq", "Q", "%Yq%q"), ("tc", "D", "%Y-%m-%d")],
)
def test_dates_are_those_that_pandas_wrote(written, frequency, pattern, tmp_path):
    days = pd.to_datetime(np.random.default_rng(0).integers(-9000, 25000, 40), unit="D")
    frame = pd.DataFrame({"day": days, "x": 1.0})
    frame.to_stata(path := tmp_path / "t.dta", convert_dates={"day": written})
    table = opened(path)
    shown = pd.DataFrame({"market": "R/" + table.ids("day")})
    shown = dates.with_dates(shown, [table], {"market": ["x", "Day"]})
    assert shown.market.tolist() == list("R/" + days.to_period(frequency).strftime(pattern))


def test_the_dates_of_sas(tmp_path):
    frame = pd.DataFrame({"market": [datetime.date(2010, 1, 1)], "x": [1.0]})
    pyreadstat.write_xport(frame, str(path := tmp_path / "t.xpt"))
    table = opened(path)
    assert table.numbers("market") == 18263
    shown = dates.with_dates(pd.DataFrame({"market": ["18263", "all"]}), [table], {})
    assert shown.market.tolist() == ["2010-01-01", "all"]
