"""Loading a workbook's sheets, with what the calamine library does not report about them.

calamine lays a sheet out as one rectangle from its first cell to its last. One stray cell in the
last column or row makes that rectangle enormous, and calamine ends the whole process when it cannot
get the memory. So a sheet's extent is found first, from the file itself. The same pass finds the
hidden rows.
"""

import inspect
import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from medmatch_dist import limits
from medmatch_dist.data.readers import grid
from medmatch_dist.data.table import sizes
from medmatch_dist.errors import InputError

_CELL_BYTES = 40  # for each cell of the rectangle, filled or not: 32 in calamine and 8 in Python
_SMALL_AREA = 2**20  # cells of a rectangle that is cheap to lay out, however empty it is
# The start of an .xlsx cell that has content. Its groups are the column's letters and the row.
_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^>]*?\s)?r=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>(?!</)""")
_CELL_WITHOUT_ADDRESS = re.compile(rb"<(?:\w+:)?c(?:>|\s(?![^>]*\br=))")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*\bhidden=["'](?:1|true)[^>]*""")
# A number too large for a duration, at which calamine fails. The groups leave out its cell's style.
_HUGE_NUMBER = re.compile(
    rb"""(<(?:\w+:)?c\b[^>]*?)\ss=["']\d+["']([^>]*(?<!/)>(?:<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>)?)?"""
    rb"""<(?:\w+:)?v>-?(?:\d{10}|[\d.]+[Ee]\+?(?:0?9|[1-9]\d)))"""
)
# calamine needs these parts of an .ods file, which other programs can do without.
_ODS_PARTS = {
    "mimetype": b"application/vnd.oasis.opendocument.spreadsheet",
    "META-INF/manifest.xml": b"<manifest/>",
}
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

Merged = tuple[int, int, int, int]
"""A merged cell's first row, first column, last row and last column."""


@dataclass
class Sheet:
    """One sheet. Rows have the numbers that the user sees, and columns count from 0 at A.

    Attributes:
        rows: The rows that are not empty.
        columns: The column of each position in a row. Empty columns may have been left out.
        hidden: The numbers of the hidden rows.
    """

    rows: list[grid.Row] = field(default_factory=list)
    columns: Sequence[int] = ()
    merged: list[Merged] = field(default_factory=list)
    hidden: list[range] = field(default_factory=list)


def address(row: int, column: int) -> str:
    """Return a cell's address as a spreadsheet shows it, such as XFD1."""
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row}"


def _column(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(letters[::-1])) - 1


class Workbook:
    """A workbook in any of Excel's formats, or in OpenDocument's."""

    def __init__(self, content: bytes, source: str) -> None:
        self._source = source
        self._archive: zipfile.ZipFile | None = None
        self._open_document: dict[str, Sheet] = {}
        if content.startswith(b"PK"):
            self._archive = zipfile.ZipFile(io.BytesIO(content))
            sizes.check_bytes(sum(entry.file_size for entry in self._archive.infolist()), source)
            if "content.xml" in self._archive.namelist():
                self._scan_open_document(self._archive)
                if not _ODS_PARTS.keys() <= set(self._archive.namelist()):
                    content = _with_parts(self._archive, _ODS_PARTS)
            for name in self._archive.namelist():
                if re.fullmatch(r"xl/worksheets/[^/]*\.bin", name):
                    self._check_binary_sheet(self._archive.open(name).read(1024))
        self._book = _open(content)
        self.names: list[str] = self._book.sheet_names

    def is_empty(self, name: str) -> bool:
        part = self._xml_part(name)
        if part and self._archive and _CELL.search(self._archive.read(part)):
            return False
        return _load(self._book, name, False).start is None

    def sheet(self, name: str) -> Sheet:
        sheet, book = self._open_document.get(name, Sheet()), self._book
        rows: Sequence[int] = range(1, 2**32)
        columns: Sequence[int] = range(2**32)
        if (part := self._xml_part(name)) and self._archive:
            xml = self._archive.read(part)
            for tag in _HIDDEN_ROW.findall(xml) if b"hidden=" in xml else ():
                if number := re.search(rb"""\sr=["'](\d+)""", tag):
                    sheet.hidden.append(range(int(number[1]), int(number[1]) + 1))
            xml, changes = _HUGE_NUMBER.subn(rb"\1\2", xml) if self._has_durations() else (xml, 0)
            if closed_up := self._without_gaps(xml):
                xml, rows, columns = closed_up
            if closed_up or changes:
                book = _open(_with_parts(self._archive, {part: xml}))
            del xml
        has_merged = name not in self._open_document  # calamine cannot read those of an .ods file
        loaded = _load(book, name, has_merged)
        sizes.check_counts(loaded.height, loaded.width, self._source)
        top, left = loaded.start or (0, 0)
        sheet.columns = columns[left : left + loaded.width]
        numbered = zip(rows[top:], loaded.to_python(), strict=False)
        sheet.rows = [row for row in numbered if any(str(cell).strip() for cell in row[1])]
        merged = loaded.merged_cell_ranges if has_merged else None
        for (first_row, first), (last_row, last) in merged or ():
            sheet.merged.append((first_row + 1, first, last_row + 1, last))
        return sheet

    def _has_durations(self) -> bool:
        """Whether an .xlsx file has a format for durations, such as [h]:mm, which is number 46."""
        part = "xl/styles.xml"
        if self._archive is None or part not in self._archive.namelist():
            return False
        return bool(re.search(rb"""(?i)\[[hms]+\]|numFmtId=["']46["']""", self._archive.read(part)))

    def _xml_part(self, name: str) -> str | None:
        """Return where an .xlsx file keeps the sheet, or None in a workbook of another kind."""
        lists = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
        if self._archive is None or not set(lists) <= set(self._archive.namelist()):
            return None
        sheets, links = (ElementTree.fromstring(self._archive.read(part)) for part in lists)
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        for element in sheets.iterfind("{*}sheets/{*}sheet"):
            for key, value in element.items():
                if element.get("name") == name and key.endswith("}id"):
                    part = posixpath.normpath(posixpath.join("/xl", targets.get(value, "")))[1:]
                    return part if part in self._archive.namelist() else None
        return None

    def _without_gaps(self, xml: bytes) -> tuple[bytes, list[int], list[int]] | None:
        """Renumber an .xlsx sheet's cells to leave out its empty rows and columns.

        Returns the new sheet, with the old number of each row and column, or None if too few are
        empty for it to be worth doing.
        """
        letters, digits = set(), set()
        for cell in _CELL.finditer(xml):
            letters.add(cell[1])
            digits.add(cell[2])
        if not letters:
            return None
        rows, columns = sorted(map(int, digits)), sorted(map(_column, letters))
        area = (rows[-1] - rows[0] + 1) * (columns[-1] - columns[0] + 1)
        is_sparse = area > max(_SMALL_AREA, 2 * len(rows) * len(columns))
        if not is_sparse or _CELL_WITHOUT_ADDRESS.search(xml):
            self._check_area(area, rows[-1], columns[-1])
            return None
        self._check_area(len(rows) * len(columns), rows[-1], columns[-1])
        new_row = {row: k for k, row in enumerate(rows, 1)}
        position = {column: k for k, column in enumerate(columns)}
        new_column = {old: position[_column(old)] for old in letters}

        def moved(cell: re.Match[bytes]) -> bytes:
            new = address(new_row[int(cell[2])], new_column[cell[1]]).encode()
            return xml[cell.start() : cell.start(1)] + new + xml[cell.end(2) : cell.end()]

        # calamine would also set memory aside for the extent that the sheet declares.
        return (
            re.sub(rb"<(?:\w+:)?dimension\s[^>]*/>", b"", _CELL.sub(moved, xml), count=1),
            rows,
            columns,
        )

    def _check_binary_sheet(self, start: bytes) -> None:
        """Check the extent that an .xlsb sheet declares, in its record BrtWsDim."""
        if found := re.search(rb"\x94\x01\x10(.{16})", start, re.DOTALL):
            top, bottom, left, right = struct.unpack("<4I", found[1])
            self._check_area((bottom - top + 1) * (right - left + 1), bottom + 1, right)

    def _scan_open_document(self, archive: zipfile.ZipFile) -> None:
        """Check each sheet's extent in an .ods file, and note its merged cells and hidden rows."""
        sheet, row, last_row, last_column = Sheet(), 1, 0, 0
        for _, element in ElementTree.iterparse(archive.open("content.xml")):
            if element.tag == f"{_TABLE}table-row":
                repeats, column = _count(element, "rows-repeated"), 0
                for cell in element:
                    down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
                    if down * across > 1:
                        sheet.merged.append((row, column, row + down - 1, column + across - 1))
                    column += _count(cell, "columns-repeated")
                    if any(key.endswith("}value-type") for key in cell.attrib):
                        last_row, last_column = row + repeats - 1, max(last_column, column - 1)
                if element.get(f"{_TABLE}visibility", "visible") != "visible":
                    sheet.hidden.append(range(row, row + repeats))
                row += repeats
                element.clear()
            elif element.tag == f"{_TABLE}table":
                self._check_area(last_row * (last_column + 1), last_row, last_column)
                self._open_document[element.get(f"{_TABLE}name", "")] = sheet
                sheet, row, last_row, last_column = Sheet(), 1, 0, 0

    def _check_area(self, cells: int, last_row: int, last_column: int) -> None:
        # The process holds much else, and a shortfall here could not be caught. Hence the half.
        if _CELL_BYTES * cells > (allowed := limits.memory()) / 2:
            corner = address(last_row, last_column)
            raise InputError(
                f"{self._source}: a sheet's cells reach as far as {corner}, "
                f"which needs {limits.gigabytes(_CELL_BYTES * cells)} of memory, and "
                f"{limits.describe_memory(allowed)}. Delete any stray cells in that row and that "
                "column, or save the table as CSV."
            )


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _load(book: Any, name: str, with_merged_cells: bool) -> Any:
    """Later versions of calamine must be told whether to read merged cells, and earlier cannot."""
    if "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters:
        return book.get_sheet_by_name(name, load_merged_cells=with_merged_cells)
    return book.get_sheet_by_name(name)


def _open(content: bytes) -> Any:
    from python_calamine import CalamineWorkbook

    return CalamineWorkbook.from_filelike(io.BytesIO(content))


def _with_parts(archive: zipfile.ZipFile, parts: dict[str, bytes]) -> bytes:
    """Return a copy of the archive in which some files are added, or have new content."""
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as written:
        for name in dict.fromkeys([*parts, *archive.namelist()]):
            written.writestr(name, parts[name] if name in parts else archive.read(name))
    return copy.getvalue()
