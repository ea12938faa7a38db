"""The manual's samples are valid, and its links lead somewhere in the repository."""

import re
import shlex

import pytest
from markdown_it import MarkdownIt

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.cli.parser import build_parser
from tests.manual import DOCS, block

PAGES = [*sorted(DOCS.parent.glob("*.md")), *sorted(DOCS.rglob("*.md"))]


@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_the_sample_job_is_valid(model, tmp_path):
    assert main(["example", model, str(tmp_path)]) == 0
    (tmp_path / "job.toml").write_text(block(f"how-to/{model}-specification.md", "toml"))
    assert len(mm.load_job(tmp_path / "job.toml").problem.parameter_names) > 7


def test_the_references_sample_job_is_valid(tmp_path):
    job = mm.write_example_job("shortage", tmp_path)
    job.write_text(block("reference/job.md", "toml"))
    assert mm.load_job(job).settings["report"]["digits"] == 2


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
        links = re.findall(r' (?:href|src)="(?!https://)([^"#]*)#?([^"]*)"', html)
        assert links or page.name != "README.md"
        for path, anchor in links:
            target = page.parent / path if path else page
            text = target.read_text("utf-8") if target.suffix == ".md" and target.exists() else ""
            titles = re.findall("^#+ (.*)", text, re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append((page.name, path, anchor))
    assert broken == []
