"""Text as R writes it, and pyarrow's reading of text against that of Python's csv module."""

import random

import pytest

from medmatch_dist import InputError
from medmatch_dist.data.readers import text_rows
from tests.data.readers.files import cells, text


def write_table(columns, sep, quote, row_names, dec):
    """What R's write.table writes. A quote in a text gets a backslash, and a gap is NA."""

    def written(cell):
        if isinstance(cell, str):
            return '"' + cell.replace('"', '\\"') + '"' if quote else cell
        return "NA" if cell is None else str(cell).replace(".", dec)

    rows = list(zip(*columns.values(), strict=True))
    if row_names:
        rows = [(str(3 * k + 1), *row) for k, row in enumerate(rows)]
    return "".join(sep.join(map(written, row)) + "\n" for row in [columns, *rows])


def test_the_writer_above_agrees_with_r():
    columns = {"id": ["a b", 'say "hi"'], "x": [1.5, None]}
    from_r = '"id" "x"\n"1" "a b" 1.5\n"4" "say \\"hi\\"" NA\n'
    assert write_table(columns, " ", True, True, ".") == from_r


@pytest.mark.parametrize("seed", range(40))
def test_what_write_table_writes_is_read_back(seed):
    rng = random.Random(seed)
    sep, quote = rng.choice([(" ", True), (" ", False), ("\t", True), ("\t", False), (";", True)])
    row_names, dec = rng.random() < 0.7, rng.choice(".,") if quote else "."
    words = ["North", "New York", "a, b", 'the "old" one', "x;y"] if quote else ["North", "South"]
    count = rng.randint(1, 9)
    columns = {
        "area": rng.choices(words, k=count),
        "x": [rng.randint(0, 999) + 0.25 for _ in range(count)],
        "gap": rng.choices([None, 1], k=count),
    }
    table = text(write_table(columns, sep, quote, row_names, dec))
    assert table.text("area").tolist() == columns["area"]
    assert table.numbers("x").tolist() == columns["x"]
    assert table.missing("gap").tolist() == [cell is None for cell in columns["gap"]]
    assert any("as in R" in remark for remark in table.reading.remarks) == row_names


def test_named_rows_are_a_column():
    assert cells(text('"x" "y"\n"H01" 1 2\n"H02" 3 4\n'))["row_names"] == ["H01", "H02"]


@pytest.mark.parametrize(
    "content",
    ["id,x\n1,2,5\n2,3,5\n", "id\tx\nH1\t2\t5\nH2\t3\t5\n", '"id"\t"x"\n1\t2\t5\n1\t3\t5\n'],
)
def test_an_extra_cell_is_no_row_name_without_a_mark_of_r(content):
    with pytest.raises(InputError, match=r"row 2: 3 cells.* as R writes it"):
        text(content)


def test_spaces_inside_a_lone_column_do_not_cut_it():
    assert cells(text("program name\nSite 1\nSite 2\n")) == {"program name": ["Site 1", "Site 2"]}
    assert cells(text("name of town\nNew York City\n")) == {"name of town": ["New York City"]}


def test_a_guess_at_the_encoding_shows_its_letters():
    content = "town,x\nPlzeň,1\n".encode("cp1250")
    assert "It then holds ò. If" in text(content).reading.remarks[0]
    assert text(content, encoding="cp1250").text("town") == "Plzeň"


def test_a_total_under_a_blank_name_is_refused():
    with pytest.raises(InputError, match="row 4 is a total"):
        text(",x,y\n0,1,2\n1,1,2\nTotal,2,4\n\n")


def test_pyarrow_reads_nothing_differently(monkeypatch):
    rng, fast, used = random.Random(0), text_rows._by_pyarrow, []
    plain = ["1", "007", "", "é", "NA", '"a,b"', '"q""q"', '""', "a ", "\xa0"]
    odd = ['"a\nb"', " 1", ' "a,b"', '"open', 'in"side', '"2"5', "1,2", "\ufeffx", "\x1c"]

    def outcome(content, delimiter, reader):
        monkeypatch.setattr(text_rows, "_by_pyarrow", reader)
        try:
            table = text(content, delimiter=delimiter, header=1)
        except InputError as error:
            return str(error)
        return table.rows.tolist(), table.frame.to_dict("list")

    def counted(*arguments):
        used.append(fast(*arguments))
        return used[-1]

    for _ in range(200):
        delimiter, end = rng.choice(",;\t| "), rng.choice(["\n", "\r\n", "\r"])
        pool = plain * 4 + odd * (rng.random() < 0.5)
        rows = [rng.choices(pool, k=rng.choice([0, 3, 3, 3])) for _ in range(rng.randint(1, 5))]
        content = end.join(map(delimiter.join, ["abc", *rows])) + rng.choice(["", end])
        assert outcome(content, delimiter, counted) == outcome(content, delimiter, lambda *_: None)
    assert sum(each is not None for each in used) > 50
