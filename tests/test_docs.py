"""The manual's examples run, its links lead somewhere, and its reference lists every key."""

import re
import shlex
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

import medmatch_dist as mm
from medmatch_dist.access.analyses import ANALYSES as ACCESS_ANALYSES
from medmatch_dist.access.records import STEPS as ACCESS_STEPS
from medmatch_dist.cli.main import _parser, main
from medmatch_dist.data.files import TableFile
from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.data.prepare import STEPS
from medmatch_dist.report.disclosure import Report
from medmatch_dist.shortage.analyses import ANALYSES as SHORTAGE_ANALYSES

DOCS = Path(__file__).parent.parent / "docs"
PAGES = [*sorted(DOCS.parent.glob("*.md")), *sorted(DOCS.glob("*.md"))]


def block(page, language):
    return re.search(f"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)[1]


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "match", "example"]) == 0
    return tmp_path / "example"


@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_the_tutorial_runs_from_top_to_bottom(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, ran = (DOCS / f"tutorial-{model}.md").read_text("utf-8"), set()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        ran.add(language)
        if language == "toml":
            Path(re.search("Save this as `(.*?)`", text)[1]).write_text(code)
        elif language == "python":
            exec(code, {})
        else:
            for _, *words in map(shlex.split, code.splitlines()):
                assert main(words + ["--serial"] * (words[0] == "run")) == 0
    assert ran == {"sh", "toml", "python"}
    assert all(Path(path).exists() for path in re.findall(r"(?:runs|release)/[\w/]+\.\w+", text))


@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_the_sample_job_is_valid(model, tmp_path):
    assert main(["example", model, str(tmp_path)]) == 0
    page = "job-file.md" if model == "match" else f"{model}.md"
    (tmp_path / "job.toml").write_text(block(page, "toml"))
    assert len(mm.load_job(tmp_path / "job.toml").problem.parameter_names) > 7


def test_the_sample_analyses_are_valid(example):
    job = example / "job.toml"
    job.write_text(job.read_text() + block("analyses.md", "toml"))
    names = [analysis["name"] for analysis in mm.load_job(job).settings["analysis"]]
    assert names == ["tuition", "rural_subsidy"]


def test_the_python_example_runs(example):
    names = {}
    exec(block("running.md", "python"), names)
    assert names["gaps"].notna().all()


def test_every_other_command_parses():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    code = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    commands = re.findall(r"(?:^|-- )medmatch (.*)", code, re.MULTILINE)
    parsed = {_parser().parse_args(shlex.split(line, comments=True)).command for line in commands}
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
    "job-file.md": [mm.match.Spec, mm.match.Columns, mm.match.Moments, mm.match.Estimate, *STEPS],
    "analyses.md": [*ANALYSES, mm.match.Study],
    "files.md": [TableFile, Report],
    "access.md": [mm.access.Spec, mm.access.Columns, mm.access.Estimate, mm.access.Payment],
    "access-analyses.md": ACCESS_ANALYSES,
    "access-records.md": ACCESS_STEPS,
    "shortage.md": [
        *(mm.shortage.Spec, mm.shortage.Columns, mm.shortage.Estimate, mm.shortage.Survey),
        *SHORTAGE_ANALYSES,
    ],
}


@pytest.mark.parametrize("page", SECTIONS)
def test_every_key_is_documented(page):
    text = (DOCS / page).read_text("utf-8")
    keys = {key for section in SECTIONS[page] for key in section.model_fields}
    assert [key for key in keys if f"`{key}`" not in text] == []
