"""The access and shortage how-to pages have valid jobs, which give the tables that they print."""

import re
import tomllib

import pytest

import medmatch_dist as mm
from tests.manual import DOCS, block

# A comment before a Markdown table names the table of results that it is taken from.
PRINTED_TABLE = re.compile(r"<!-- (\w+) -->\n((?:\|.*\n)+)")


def printed_tables(page):
    """Each table's rows of cells, by name. The first row is the header."""
    tables = {}
    for name, text in PRINTED_TABLE.findall((DOCS / page).read_text("utf-8")):
        header, _, *rows = (line.strip("| ").split(" | ") for line in text.splitlines())
        tables[name] = [header, *rows]
    assert tables
    return tables


def reads_as(value, cell):
    if isinstance(value, str):
        return value == cell
    return round(value, len(cell.partition(".")[2])) == float(cell)


def assert_in_result(printed, result):
    for name, (header, *rows) in printed.items():
        table = result.tables[name][header]
        for row in rows:
            found = (all(map(reads_as, values, row)) for values in table.to_numpy())
            assert any(found), f"{row} is not in {name}:\n{table.to_string()}"


@pytest.mark.parametrize("model", ["access", "shortage"])
def test_the_sample_job_and_its_analyses(model, tmp_path):
    job_page, page = f"how-to/{model}-specification.md", f"how-to/{model}-analyses.md"
    sections = "".join(re.findall("```toml\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL))
    job = mm.write_example_job(model, tmp_path)
    job.write_text(block(job_page, "toml") + sections)
    # Three starts are enough to reach these examples' maxima.
    problem, printed = mm.load_job(job, {"estimate.starts": 3}).problem, printed_tables(page)
    result = problem.fit(serial=True)
    assert_in_result(printed_tables(job_page), result)
    # Loading the job has checked every analysis. Only those with a printed table are run, and the
    # slow draws of the parameters are taken only if that table shows a standard error.
    for keys in tomllib.loads(sections)["analysis"]:
        if keys["kind"] in printed:
            if model == "access" and "std_error" not in printed[keys["kind"]][0]:
                keys["draws"] = 0
            result = problem.analyze(at=result, serial=True, **keys)
    assert_in_result(printed, result)


def test_the_sample_job_from_claims(tmp_path):
    page = "how-to/access-records.md"
    job = mm.write_example_job("access", tmp_path, features=["claims"])
    job.write_text(block(page, "toml"))
    result = mm.load_job(job).problem.analyze("patient_summary", serial=True)
    assert_in_result(printed_tables(page), result)
