"""Tables and job files as people save them."""

import csv
import gzip
import io
import math
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import medmatch_dist as mm
from medmatch_dist import limits
from medmatch_dist.data import numerals
from medmatch_dist.data.formulas.parsing import parse
from medmatch_dist.data.table import as_table
from medmatch_dist.job.example import write_example
from tests.data.readers.files import opened, text
from tests.match import economy


def titled(table, path):
    path.write_text(f"Table 1: inputs, 2010\n\n{table.to_csv(index=False)},,\n\n")


def zstd(table, path):
    with pa.CompressedOutputStream(str(path), "zstd") as stream:
        stream.write(table.to_csv(index=False).encode())


def shouted(table, path):
    table.rename(columns=lambda name: f" {name.upper()} ").to_csv(path, index=False, na_rep=".")


SAVES = {
    "t.tsv": lambda t, p: t.to_csv(p, sep="\t", index=False),
    "t.csv.gz": lambda t, p: t.to_csv(p),
    "t.csv.bz2": lambda t, p: t.to_csv(p, index=False),
    "t.tsv.xz": lambda t, p: t.to_csv(p, sep="\t", index=False),
    "t.csv.zip": lambda t, p: t.to_csv(p, index=False),
    "t.csv.zst": zstd,
    "bom.csv": lambda t, p: t.to_csv(p, encoding="utf-8-sig", index=False, lineterminator="\r\n"),
    "wide.txt": lambda t, p: t.to_csv(p, encoding="utf-16", sep="\t", index=False),
    "unmarked.csv": lambda t, p: t.to_csv(p, encoding="utf-16-le", index=False),
    "western.csv": lambda t, p: t.assign(note="Orléans").to_csv(p, encoding="cp1252"),
    "german.csv": lambda t, p: t.to_csv(p, sep=";", decimal=",", index=False, na_rep="NA"),
    "titled.csv": titled,
    "SHOUTED.CSV": shouted,
    "shuffled.csv": lambda t, p: t.sample(frac=1, random_state=1).iloc[:, ::-1].to_csv(p),
    "t.parquet": lambda t, p: t.set_index(t.columns[1]).to_parquet(p),
    "t.feather": lambda t, p: t.to_feather(p),
    "t.dta": lambda t, p: t.to_stata(p, write_index=False),
    "t.xlsx": lambda t, p: t.to_excel(p, index=False, startrow=2, startcol=1),
}
# Every format is written and loaded, so the two larger examples are cut to a single market.
ONE_MARKET = {"match": 2010, "access": "R1-2014"}


def digest(problem, truth):
    if hasattr(problem, "objective"):
        return problem.objective(truth, draws=2)
    return problem.log_likelihood({name: truth[name] for name in problem.parameter_names})


@pytest.fixture(scope="module", params=["match", "access", "shortage"])
def clean(request, tmp_path_factory):
    """A job, its tables at a precision that every format holds, and a number made of them."""
    job, truth = write_example(tmp_path_factory.mktemp("clean"), "small", 0, model=request.param)
    roles = [
        role for role, name in mm.load_job(job).settings["data"].items() if ".csv" in str(name)
    ]
    tables = {role: pd.read_csv(job.parent / f"{role}.csv").round(8) for role in roles}
    for role, table in tables.items():
        if request.param in ONE_MARKET and "market" in table:
            table = table[table.market == ONE_MARKET[request.param]].reset_index(drop=True)
            tables[role] = table
        table.to_csv(job.parent / f"{role}.csv", index=False)
    if request.param == "match":  # every load computes the weights again
        job.write_text(job.read_text() + "[moments]\nweight_replicates = 200\n")
    return job, tables, truth, digest(mm.load_job(job).problem, truth)


@pytest.mark.slow
def test_every_saving_gives_the_same_number(clean):
    job, tables, truth, expected = clean
    for name, save in SAVES.items():
        for role, table in tables.items():
            save(table, job.parent / f"{role}-{name}")
        problem = mm.load_job(job, {f"data.{role}": f"{role}-{name}" for role in tables}).problem
        assert digest(problem, truth) == expected, name


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, pd.DataFrame.convert_dtypes]
)
def test_tables_from_python(convert):
    problem = economy.problem([convert(table) for table in economy.tables()])
    assert problem.observed_moments.equals(economy.problem().observed_moments)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$47,331", "$1,200,000.50", "($5.25)", "-$3"], [47331, 1200000.5, -5.25, -3]),
        (["1.234,5 €", "12 345,6", "\u22127,5"], [1234.5, 12345.6, -7.5]),
        (["12.3%", "0", "7 %"], [0.123, 0, 0.07]),
        (["1'234.5", "+2", "1e3", "TRUE"], [1234.5, 2, 1000, 1]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "0.5"], [1.234, 0.5]),
    ],
)
def test_numbers_as_people_write_them(cells, expected):
    assert text("id\tx\n" + "".join(f"a\t{c}\n" for c in cells)).numbers("x").tolist() == expected


def test_an_ambiguous_number_is_settled_by_the_file_or_the_key():
    for cell in "47,331", "47.331":
        with pytest.raises(mm.InputError, match=r"row 2: .* could be .* decimal = "):
            text(f"x;y\n{cell};2\n").numbers("x")
    assert text("x;y\n47,331;2\n", decimal=".").numbers("x") == 47331
    assert text("x;y\n47,331;2\n", decimal=",").numbers("x") == 47.331
    assert text("x,y\n47.331,2\n").numbers("x") == 47.331
    for table in text("x;y\n47.331;2,5\n"), text('x,y\n"47,331",2.5\n'):
        assert table.numbers("x") == 47331 and "is read as 1234" in table.reading.remarks[0]


@pytest.mark.parametrize(
    ("content", "expected", "keys"),
    [
        (b"name,x\n\xca\xe0\xe7\xe0\xed\xfc,1\n", "encoding = ", {"encoding": "cp1251"}),
        ("x;y,z\n1;2,3\n", "delimiter = ", {"delimiter": ";"}),
        ("first,second\nname,x\na,1\n", "header = ", {"header": 2}),
    ],
)
def test_a_refusal_names_the_key_that_settles_it(content, expected, keys):
    with pytest.raises(mm.InputError, match=expected):
        text(content).labels("name")
    assert text(content, **keys).numbers("x") == 1


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,x,c\n1,2,3\n1,47,331,\n1,2,3\n", "row 3: 4 cells"),
        ("a,x\n1,2\n3,4\n5", "row 4: 1 cells"),
        ('a,x\n1,"2\n3,4\n', "row 2: .* quotes"),
        ("a,x\nb,2\nTotal,2\n", "row 3 is a total"),
        ("X,x \n1,2\nx,X\n", "row 3"),
        ("\n\n", "is empty"),
    ],
)
def test_damage_is_refused(content, expected):
    with pytest.raises(mm.InputError, match=expected):
        text(content).numbers("x")


def test_ids_are_text():
    table = text("sep=;\nid;x\n007;1,5\n12,0;1\n1e+05;2\n a\xa0 b ;3\n")
    assert table.ids("id").tolist() == ["007", "12", "100000", "a b"]
    assert table.rows.tolist() == [3, 4, 5, 6]
    large = pl.DataFrame({"id": [2**60 + 1, None]})
    assert as_table(large, "some").text("id").tolist() == [str(2**60 + 1), ""]


def test_a_column_keeps_to_one_spelling():
    table = text("Wage,x\n1,2\n")
    assert table.numbers("wage") == 1
    with pytest.raises(mm.InputError, match="both 'wage' and 'Wage'"):
        table.numbers("Wage")


def test_same_never_holds_by_accident_or_fails_by_spelling():
    residents, programs = economy.tables()
    blank = residents.replace({"birth_state": {"A": "NA"}}), programs.replace({"A": "NA"})
    with pytest.raises(mm.InputError, match="missing value"):
        economy.problem(blank)
    with pytest.raises(mm.InputError, match="'A' on one side and 'a' on the other"):
        economy.problem((residents, programs.replace({"A": "a"})))


def test_stata_labels(tmp_path):
    frame = pd.DataFrame({"degree": [2, 1, 3], "rural": [0, 1, 1], "pay": [5.0, -9, 7]})
    labels = {
        "degree": {1: "md", 2: "do", 3: "do"},
        "rural": {0: "no", 1: "yes"},
        "pay": {-9: "refused"},
    }
    frame.to_stata(path := tmp_path / "t.dta", value_labels=labels)
    table = opened(path)
    assert table.is_text("degree") and table.labels("degree").tolist() == ["do (2)", "md", "do (3)"]
    assert not table.is_text("rural") and table.numbers("rural").tolist() == [0, 1, 1]
    assert table.labels("rural").tolist() == ["no", "yes", "yes"]
    with pytest.raises(mm.InputError, match=r"row 2: -9 is labelled 'refused'.* codes = "):
        table.numbers("pay")
    assert opened(path, codes=["pay"]).numbers("pay").tolist() == [5, -9, 7]
    pd.DataFrame({"x": np.float32([0.1, 4.7])}).to_stata(path)
    assert opened(path).numbers("x").tolist() == [0.1, 4.7]


def test_sas(tmp_path):
    frame = pd.DataFrame({"ID": ["007", "é", ""], "X": [0.0, -2.5, np.nan]})
    pyreadstat.write_xport(frame, str(path := tmp_path / "t.xpt"), file_format_version=5)
    for table in opened(path), opened(Path(__file__).parents[1] / "fixtures/small.sas7bdat"):
        assert table.text("id").tolist() == ["007", "é", ""]
        assert table.missing("x").tolist() == [False, False, True]
        assert table.take([0, 1]).numbers("x").tolist() == [0, -2.5]


def test_a_choice_of_sheet(job, tmp_path, blank_figures):
    residents, programs = economy.tables()
    with pd.ExcelWriter(job.parent / "all.xlsx") as book:
        residents.round(6).to_excel(book, sheet_name="People", index=False)
        programs.round(6).to_excel(book, sheet_name="Sites", index=False)
        programs.round(2).to_excel(book, sheet_name="Rounded", index=False)
    keys = {"data.residents": "all.xlsx", "data.programs": {"path": "all.xlsx", "sheet": 2}}
    with pytest.raises(mm.InputError, match=r"'People', 'Sites', 'Rounded'.* sheet = "):
        mm.load_job(job, keys)
    keys |= {
        "data.residents.sheet": "people",
        "estimate.standard_errors": False,
        "estimate.budget": 0,
    }
    expected = economy.problem((residents.round(6), programs.round(6))).observed_moments
    assert mm.load_job(job, keys).problem.observed_moments.equals(expected)
    mm.run(job, tmp_path / "out", serial=True, overrides=keys)
    with pytest.raises(mm.InputError, match=r"changed: data\.programs\.sheet"):
        mm.run(job, tmp_path / "out", serial=True, overrides=keys | {"data.programs.sheet": 3})


@pytest.mark.parametrize("suffix", ["parquet", "feather", "dta", "sas7bdat", "xpt", "xlsx", "zip"])
def test_a_file_that_is_not_what_it_says(tmp_path, suffix):
    (path := tmp_path / f"t.{suffix}").write_text("a,b\n1,2\n" * 100)
    with pytest.raises(mm.InputError, match=f"t.{suffix}"):
        opened(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_file_from_windows(job, encoding):
    (job.parent / "tables").mkdir()
    shutil.move(job.parent / "residents.csv", job.parent / "tables")
    content = "# données\n" + job.read_text().replace("residents.csv", "tables\\residents.csv")
    job.write_text(content.replace('"match"', "\u201cmatch\u201d"), encoding, newline="\r\n")
    assert mm.load_job(job).problem.observed_moments.equals(economy.problem().observed_moments)


def test_limits(job, tmp_path, monkeypatch):
    for formula in "*".join(f"x{k}" for k in range(40)), "(a + b + c + d)**25":
        with pytest.raises(mm.InputError, match="more than 5,000 terms"):
            parse(formula, "key")
    with pytest.raises(mm.InputError, match="characters"):
        parse("x" * 30_000, "key")
    assert len(parse(" + ".join(f"x{k}" for k in range(400)), "key")) == 400
    with pytest.raises(mm.InputError, match="more than 5,000 terms"):
        mm.load_job(job, {"spec.utility": "C(beds):C(salary)"})
    for name, value, expected in [
        ("ROWS", 100, "100 rows"),
        ("COLUMNS", 3, "3 columns"),
        ("FILE_BYTES", 1000, "the limit"),
        ("JOB_BYTES", 10, "too large"),
        ("LEVELS", 1, "2 categories"),
        ("memory", lambda: 1000, "this machine has"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(mm.InputError, match=expected):
            patch.setattr(limits, name, value)
            mm.load_job(job)
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 10_000))
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", "1,2\n" * 10_000)
    for name in "t.csv.gz", "t.zip":
        with pytest.raises(mm.InputError, match="the limit"):
            opened(tmp_path / name)


WORDS = st.text('abé,;|"\n ', max_size=6).map(lambda word: f"w{word}w")
AMOUNTS = st.floats(allow_nan=False, allow_infinity=False)


@given(
    st.lists(st.tuples(WORDS, AMOUNTS), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    st.sampled_from(["", "A title\n", "\n\n"]),
)
def test_what_is_written_is_read_back(rows, delimiter, mark, encoding, title):
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter)
    writer.writerows([("name", "x", "half"), *((w, repr(x), "0.5") for w, x in rows)])
    content = title + buffer.getvalue()
    if mark == "," != delimiter:
        content = content.replace(".", ",")
    try:
        table = text(content.encode(encoding))
    except mm.InputError as error:
        assert "delimiter = " in str(error)
        table = text(content.encode(encoding), delimiter=delimiter)
    assert table.numbers("x").tolist() == [x for _, x in rows]
    assert table.text("name").tolist() == [" ".join(word.split()) for word, _ in rows]


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_digits(cents, marks):
    written = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert numerals.value(written, marks[1]) == cents / 100


@given(st.text("0123456789.e-", max_size=8))
def test_plain_numbers_are_pythons(written):
    try:
        expected = float(written)
    except ValueError:
        expected = math.nan
    np.testing.assert_equal(numerals.readings([written])["."][0], expected)
    np.testing.assert_equal(numerals.value(written, "."), expected)


@settings(max_examples=300)
@given(st.binary(max_size=30) | st.text('x1,;."\n\r\t $%()-', max_size=30).map(str.encode))
def test_any_bytes_give_numbers_or_a_message(content):
    try:
        assert np.isfinite(text(b"x,y\n" + content).numbers("x")).all()
    except mm.InputError as error:
        assert "t.csv" in str(error)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"ab+-*:/^()`'1 ,.[]{}~|", "log(", "C(", "**", "lambda "])))
def test_any_formula_gives_terms_or_a_message(pieces):
    try:
        assert all(factor.columns for term in parse("".join(pieces), "key") for factor in term)
    except mm.InputError as error:
        assert str(error).startswith("key")
