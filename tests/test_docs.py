"""The manual's samples are valid, its links lead somewhere, and its reference lists every key."""

import re
import shlex

import pytest
from markdown_it import MarkdownIt

import medmatch_dist as mm
from medmatch_dist.access.analyses import ANALYSES as ACCESS_ANALYSES
from medmatch_dist.access.records import STEPS as ACCESS_STEPS
from medmatch_dist.cli.main import main
from medmatch_dist.cli.parser import build_parser
from medmatch_dist.data.files import TableFile
from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.data.prepare import STEPS
from medmatch_dist.report.settings import Report
from medmatch_dist.shortage.analyses import ANALYSES as SHORTAGE_ANALYSES
from tests.manual import DOCS, block

PAGES = [*sorted(DOCS.parent.glob("*.md")), *sorted(DOCS.rglob("*.md"))]


@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_the_sample_job_is_valid(model, tmp_path):
    assert main(["example", model, str(tmp_path)]) == 0
    page = "how-to/match-specification.md" if model == "match" else f"methods/{model}.md"
    (tmp_path / "job.toml").write_text(block(page, "toml"))
    assert len(mm.load_job(tmp_path / "job.toml").problem.parameter_names) > 7


def test_the_sample_analyses_are_valid(tmp_path):
    assert main(["example", "match", str(tmp_path)]) == 0
    job = tmp_path / "job.toml"
    job.write_text(job.read_text() + block("how-to/match-analyses.md", "toml"))
    names = [analysis["name"] for analysis in mm.load_job(job).settings["analysis"]]
    assert names == ["tuition", "rural_subsidy"]


def test_every_other_command_parses():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    code = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    commands = re.findall(r"(?:^|-- )medmatch (.*)", code, re.MULTILINE)
    parsed = {
        build_parser().parse_args(shlex.split(line, comments=True)).command for line in commands
    }
    assert parsed >= {"example", "check", "run", "report"}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        html = MarkdownIt().enable("table").render(page.read_text("utf-8"))
        links = re.findall(r' (?:href|src)="([^"#]*)#?([^"]*)"', html)
        assert links or page.name != "README.md"
        for path, anchor in links:
            target = page.parent / path if path else page
            text = target.read_text("utf-8") if target.is_file() else ""
            titles = re.findall("^#+ (.*)", text, re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append((page.name, path, anchor))
    assert broken == []


SECTIONS = {
    "how-to/match-specification.md": [
        mm.match.Spec,
        mm.match.Columns,
        mm.match.Moments,
        mm.match.Estimate,
        *STEPS,
    ],
    "how-to/match-analyses.md": [*ANALYSES, mm.match.Study],
    "how-to/files.md": [TableFile, Report],
    "methods/access.md": [mm.access.Spec, mm.access.Columns, mm.access.Estimate, mm.access.Payment],
    "how-to/access-analyses.md": ACCESS_ANALYSES,
    "how-to/access-records.md": ACCESS_STEPS,
    "methods/shortage.md": [
        *(mm.shortage.Spec, mm.shortage.Columns, mm.shortage.Estimate, mm.shortage.Survey),
        *SHORTAGE_ANALYSES,
    ],
}


@pytest.mark.parametrize("page", SECTIONS)
def test_every_key_is_documented(page):
    text = (DOCS / page).read_text("utf-8")
    keys = {key for section in SECTIONS[page] for key in section.model_fields}
    assert [key for key in keys if f"`{key}`" not in text] == []
