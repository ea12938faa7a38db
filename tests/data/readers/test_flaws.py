"""An odd cell stops a job only if the job reads it, and the error then says where it is."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import feather, parquet

import medmatch_dist as mm
from tests.data.readers.files import opened, text
from tests.run_folders import FIXTURES

BROKEN = pa.array(["é".encode(), b"a\xffb", None]).view(pa.string())
ARROW = {
    "day": (pa.array([0, 2**31 - 1, None], pa.date32()), "1970-01-01", "years 1 to 9999"),
    "far": (pa.array([0, 2**60, None], pa.timestamp("us", "UTC")), "1970", "years 1 to 9999"),
    "zone": (pa.array([None, 0, None], pa.timestamp("ms", "Mars/Olympus")), "", "to UTC"),
    "text": (BROKEN, "é", "as UTF-8"),
    "list": (pa.array([None, [1], None]), "", "Split it"),
    "record": (pa.array([None, {"a": 1}, None]), "", "Split it"),
}


def assert_refused_only_if_read(table, column, first, remedy, row=2):
    assert table.numbers("x").tolist() == [1, 2, 3]
    for read in table.text, table.ids, table.labels, table.numbers, table.missing:
        place = f"{table.source}, column '{column}', row {row}: "
        with pytest.raises(mm.InputError, match=remedy) as caught:
            read(column)
        assert str(caught.value).startswith(place)
    if first is not None:
        assert table.take([0, 2]).text(column)[0].startswith(first)
        assert table.take([0, 2]).missing(column)[1]
    assert "cannot be read" in table.reading.remarks[-1]


@pytest.mark.parametrize("kind", ARROW)
@pytest.mark.parametrize("name", ["t.parquet", "t.feather"])
def test_arrow(kind, name, tmp_path):
    column, first, remedy = ARROW[kind]
    write = parquet.write_table if name == "t.parquet" else feather.write_feather
    write(pa.table({"odd": column, "x": [1, 2, 3]}), tmp_path / name)
    assert_refused_only_if_read(opened(tmp_path / name), "odd", first, remedy)


def test_arrow_types_that_pandas_refuses_are_read(tmp_path):
    frame = pd.DataFrame({"x": [0.5, 2.0]}, pd.RangeIndex(7, 9, name="id"))
    arrow = pa.Table.from_pandas(frame)
    noted = arrow.schema.metadata[b"pandas"].replace(b'y_type": "float64', b'y_type": "pint[m]')
    arrow = arrow.append_column("level", pa.DictionaryArray.from_arrays([0, 1], ["a", "a"]))
    arrow = arrow.append_column("at", pa.array([1, None], pa.time64("ns")))
    feather.write_feather(arrow.replace_schema_metadata({b"pandas": noted}), tmp_path / "t.arrow")
    table = opened(tmp_path / "t.arrow")
    assert table.numbers("x").tolist() == [0.5, 2] and table.ids("id").tolist() == ["7", "8"]
    assert table.labels("level").tolist() == ["a", "a"] and table.is_categorical("level")
    assert table.text("at").tolist() == ["00:00:00.000000001", ""]


@pytest.mark.parametrize(
    ("column", "first", "remedy"),
    [
        ("odd_time", "1970-01-01", "infinite"),
        ("odd_far", "1970-01-01 01:00", "years 1 to 9999"),
        ("odd_day", "1970-01-01", "infinite"),
        ("odd_zone", "", "to UTC"),
        ("odd_text", "é", "encoding = "),
        ("odd_factor", "é", "encoding = "),
        ("odd_label", "é", "encoding = "),
        ("odd_code", "a", "factor again"),
    ],
)
def test_r(column, first, remedy):
    assert_refused_only_if_read(opened(FIXTURES / "odd.rds"), column, first, remedy)


def test_the_other_objects_of_r():
    table = opened(FIXTURES / "odd.rds")
    for kind in "raw", "blob", "complex", "matrix", "frame", "clock", "code":
        with pytest.raises(mm.InputError, match=rf"'all_{kind}', rows 1, 2, 3: .* Split it"):
            table.text(f"all_{kind}")
    assert table.text("whole").tolist() == ["7", "", "9"]
    assert table.text("real").tolist() == ["0.5", "", "2"]
    assert table.numbers("noted").tolist() == [1, 2, 3]
    assert table.text("ranged").tolist() == ["a", "", ""]


def spoiled(path):
    path.write_bytes(path.read_bytes().replace(b"a?b", b"a\xffb"))
    return path


FRAME = pd.DataFrame({"x": [1.0, 2, 3], "odd": ["é", "a?b", ""], "town": "Łódź"})
WRITERS = {
    "t.dta": pyreadstat.write_dta,
    "t.sav": pyreadstat.write_sav,
    "t.xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("name", WRITERS)
def test_broken_text_in_stata_spss_and_sas(name, tmp_path):
    WRITERS[name](FRAME, str(path := tmp_path / name), column_labels=["a?b", "", ""])
    assert_refused_only_if_read(table := opened(spoiled(path)), "odd", "é", "encoding = ")
    assert table.ids("town").tolist() == ["Łódź"] * 3
    assert opened(path, encoding="cp1252").text("odd")[1] == "aÿb"


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
def test_a_broken_value_label(name, tmp_path):
    labels = {"odd": {1: "é", 2: "a?b"}}
    frame = FRAME.assign(odd=[1, 2, np.nan])
    WRITERS[name](frame, str(path := tmp_path / name), variable_value_labels=labels)
    assert_refused_only_if_read(opened(spoiled(path)), "odd", "é", "encoding = ")
    assert opened(path, codes=["odd"]).text("odd").tolist() == ["1", "2", ""]


def test_a_broken_long_text_in_stata(tmp_path):
    FRAME.to_stata(path := tmp_path / "t.dta", version=118, convert_strl=["odd", "town"])
    assert_refused_only_if_read(table := opened(spoiled(path)), "odd", None, "plain string")
    assert table.ids("town").tolist() == ["Łódź"] * 3
    with pytest.raises(mm.InputError, match="strL"):
        table.take([0]).text("odd")


@pytest.mark.parametrize(
    ("shown", "first"),
    [("DATE11", "1970-01-01"), ("DATETIME20", "1970-01-01"), ("TIME8", "00:00:00")],
)
def test_a_date_out_of_range_in_spss(shown, first, tmp_path):
    epoch = (np.datetime64("1970-01-01") - np.datetime64("1582-10-14")) / np.timedelta64(1, "s")
    pyreadstat.write_sav(
        FRAME.assign(odd=[epoch, 1e18, 0], sound=epoch),
        str(path := tmp_path / "t.sav"),
        variable_format={"odd": shown, "sound": shown},
        missing_ranges={"odd": [0], "town": ["x"]},
        variable_value_labels={"town": {"Łódź": "Łódź city"}},
    )
    assert_refused_only_if_read(table := opened(path), "odd", first, "years 1 to 9999")
    assert table.text("sound")[0] == first and table.text("town")[0] == "Łódź city"


def test_broken_text_in_a_text_file():
    content = FRAME.to_csv(index=False).encode().replace(b"a?b", b"a\x81b")
    assert_refused_only_if_read(table := text(content), "odd", "é", "encoding = ", row=3)
    assert table.ids("town").tolist() == ["Łódź"] * 3
    with pytest.raises(mm.InputError, match="line 1: not UTF-8"):
        text(content.replace(b"town", b"t\x81wn"))


def test_a_cell_as_long_as_a_maps_outline():
    outline = "POLYGON((" + "1.5 2.5, " * 30_000 + "))"
    table = text(f'x,shape\n1,"{outline}"\n2,"\n{outline}"\n')
    assert table.numbers("x").tolist() == [1, 2] and table.text("shape")[0] == outline


@pytest.mark.parametrize("number", [10**10, 1.5e18, -1e18])
@pytest.mark.parametrize("shown", ["[h]:mm:ss", "[mm]:ss"])
def test_a_number_too_large_for_its_format_in_excel(number, shown, tmp_path):
    sheet = openpyxl.Workbook().active
    for row in ["x", "odd"], [1, 0.5], [2, number]:
        sheet.append(row)
    sheet["B2"].number_format = sheet["B3"].number_format = shown
    sheet.parent.save(tmp_path / "t.xlsx")
    table = opened(tmp_path / "t.xlsx")
    assert table.numbers("x").tolist() == [1, 2] and table.take([1]).numbers("odd") == number
    assert "12:00:00" in table.text("odd")[0]


def test_an_open_document_with_nothing_but_its_content(tmp_path):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(f"<table:table-row>{cell.format(v)}</table:table-row>" for v in ("x", 1, 2))
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
        sheet = f'<table:table table:name="a">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:document {spaces}>{sheet}</office:document>")
    assert opened(tmp_path / "t.ods").numbers("x").tolist() == [1, 2]


def test_what_a_desktop_adds_to_a_zip_is_no_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        for name in "d/.DS_Store", "d/._t.csv", "Thumbs.db", "d/t.csv":
            archive.writestr(name, "x\n1\n")
    assert opened(tmp_path / "t.zip").numbers("x") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "extra"), [("match", ()), ("shortage", ()), ("access", ("claims",))]
)
def test_a_job_is_the_same_with_odd_columns_in_every_table(model, extra, tmp_path):
    job = mm.write_example_job(model, tmp_path / "job", features=extra)
    before = mm.load_job(job).problem
    for path in job.parent.glob("*.csv"):
        arrow = pa.Table.from_pandas(pd.read_csv(path, dtype=str))
        for kind, (column, _, _) in ARROW.items():
            arrow = arrow.append_column(f"odd_{kind}", column.take(np.arange(len(arrow)) % 3))
        parquet.write_table(arrow, path.with_suffix(".parquet"))
    job.write_text(job.read_text().replace(".csv", ".parquet"))
    after = mm.load_job(job).problem
    assert after.parameter_names == before.parameter_names and after.warnings == before.warnings
