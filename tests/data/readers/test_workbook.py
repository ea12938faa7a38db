"""Workbooks with stray cells, merged headers and hidden rows."""

import random
import struct
import zipfile

import openpyxl
import pytest

from medmatch_dist import InputError, limits
from tests.data.readers.files import cells, opened

NAMES = ["market", "year", "fte", "wage", "area"]
ROWS = [[f"H{k}", 2000 + k, k + 0.5, 7 * k, "North"] for k in range(1, 7)]
EXPECTED = {name: [str(row[k]) for row in ROWS] for k, name in enumerate(NAMES)}


def sheet_with(rows, top=1, left=1):
    sheet = openpyxl.Workbook().active
    for number, row in enumerate(rows, top):
        for column, cell in enumerate(row, left):
            sheet.cell(number, column, cell)
    return sheet


def saved(sheet, folder):
    sheet.parent.save(folder / "t.xlsx")
    return folder / "t.xlsx"


@pytest.mark.parametrize("seed", range(8))
def test_stray_cells_cost_nothing_and_change_nothing(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**27)
    rng = random.Random(seed)
    top, left = rng.randint(1, 4), rng.randint(1, 30)
    sheet = sheet_with([NAMES, *ROWS], top, left)
    sheet.cell(rng.choice([5000, 2**20]), rng.choice([700, 2**14]), "stray")
    sheet.cell(rng.randint(top + 1, top + 6), 2**14, rng.choice([1, "x"]))
    sheet.cell(top + 2, 900).number_format = "0.00"  # a cell with a format and no content
    sheet.row_dimensions[top + 3].hidden = True
    sheet.parent.create_sheet("Empty")
    table = opened(saved(sheet, tmp_path))
    assert cells(table) == EXPECTED
    assert table.rows.tolist() == list(range(top + 1, top + 7))
    assert "outside the named columns are skipped" in table.reading.remarks[0]
    assert f"row {top + 3}: hidden" in table.reading.remarks[1]


def test_a_sheet_that_cannot_fit_is_refused_by_its_last_cell(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**24)
    sheet = sheet_with([NAMES, *ROWS])
    for k in range(10, 703):
        sheet.cell(k, k, 1)
    with pytest.raises(InputError, match="as far as ZZ702"):
        opened(saved(sheet, tmp_path))


@pytest.mark.parametrize("seed", range(16))
def test_a_header_of_several_rows(seed, tmp_path):
    """Some names are merged downwards, and the others stand under a title for their group."""
    rng = random.Random(seed)
    top, depth = rng.choice([1, 3]), rng.choice([2, 3])
    sheet, bottom = sheet_with(ROWS, top + depth), top + depth - 1
    sheet.cell(1, 1, "Table 1" if top > 1 else None)
    merged = rng.sample(range(1, 6), rng.randint(1, 5))
    for column, name in enumerate(NAMES, 1):
        if column in merged:
            sheet.cell(top, column, name)
            sheet.merge_cells(None, top, column, bottom, column)
        else:
            sheet.cell(top, column, rng.choice(["Group", None]))
            sheet.cell(bottom, column, name)
    for keys in {}, {"header": top}:
        table = opened(saved(sheet, tmp_path), **keys)
        assert cells(table) == EXPECTED and table.rows[0] == bottom + 1


def test_other_merged_cells_are_no_header(tmp_path):
    sheet = sheet_with([NAMES, *ROWS])
    sheet["H1"] = "A note beside the table"
    sheet.merge_cells("H1:I4")
    sheet.merge_cells("E2:E3")
    table = opened(saved(sheet, tmp_path))
    assert table.text("market").tolist() == EXPECTED["market"]
    assert table.missing("area").tolist() == [False, True, False, False, False, False]
    assert "(E2:E3)" in table.reading.remarks[0]


def test_a_plain_sheet_draws_no_note(tmp_path):
    assert opened(saved(sheet_with([NAMES, *ROWS]), tmp_path)).reading.remarks == []


def write_ods(path, rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="S">{"".join(rows)}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return path


def ods_row(*contents, keys=""):
    return f"<table:table-row {keys}>{''.join(contents)}</table:table-row>"


def ods_cell(content, keys=""):
    start = f'<table:table-cell office:value-type="string" {keys}>'
    return f"{start}<text:p>{content}</text:p></table:table-cell>"


def test_open_document(tmp_path):
    rows = [
        ods_row(ods_cell("id", 'table:number-rows-spanned="2"'), ods_cell("Pay")),
        ods_row("<table:covered-table-cell/>", ods_cell("wage")),
        ods_row(ods_cell("a"), ods_cell(1)),
        ods_row(ods_cell("b"), ods_cell(2), keys='table:visibility="filter"'),
        ods_row("<table:table-cell/>", keys='table:number-rows-repeated="1000000"'),
    ]
    table = opened(write_ods(tmp_path / "t.ods", rows))
    assert cells(table) == {"id": ["a", "b"], "wage": ["1", "2"]}
    assert "row 4: hidden" in table.reading.remarks[0]
    stray = ods_row('<table:table-cell table:number-columns-repeated="16383"/>', ods_cell("x"))
    with pytest.raises(InputError, match="as far as XFD1000005"):
        opened(write_ods(tmp_path / "t.ods", [*rows, stray]))


def test_a_binary_sheet_is_refused_by_the_extent_that_it_declares(tmp_path):
    records = b"\x81\x01\x00\x94\x01\x10" + struct.pack("<4I", 0, 2**20 - 1, 0, 2**14 - 1)
    with zipfile.ZipFile(tmp_path / "t.xlsb", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.bin", records)
    with pytest.raises(InputError, match="as far as XFD1048576"):
        opened(tmp_path / "t.xlsb")
