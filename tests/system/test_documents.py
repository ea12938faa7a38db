"""Saved tables compile in LaTeX, and reports display in a browser."""

import html
import json
import re
import shutil
import subprocess

import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.report.tables.markup import render_latex
from tests.report.samples import AWKWARD, awkward_layout
from tests.run_folders import FIXTURES, Page


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def compile_latex(folder, tables):
    body = "\n\n".join(f"\\input{{{path.relative_to(folder)}}}" for path in tables)
    (folder / "paper.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{booktabs,longtable}}\n\\begin{{document}}\n{body}\n"
        "\\end{document}\n"
    )
    command = [tool("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]


def browse(folder, prefix):
    """At each width, with every fold open: the page's width, its drawn pictures, its heading."""
    page = html.escape((folder / "report.html").read_text().replace("<details>", "<details open>"))
    frames = "".join(f'<iframe width="{w}" srcdoc="{page}"></iframe>' for w in (360, 1280))
    script = """onload = () => document.body.textContent = JSON.stringify(Object.fromEntries(
        [...document.querySelectorAll('iframe')].map(({width, contentDocument: d}) => [width, [
            d.documentElement.scrollWidth,
            [...d.images].filter(image => image.naturalWidth > 0).length,
            d.querySelector('h1').textContent]])))"""
    (folder / "frames.html").write_text(f"<meta charset=utf-8><script>{script}</script>{frames}")
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    options += [
        f"--user-data-dir={folder / 'profile'}",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--dump-dom",
    ]
    command = [*prefix, tool("chromium"), *options, (folder / "frames.html").as_uri()]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    found = json.loads(re.search("<body>(.*)</body>", printed)[1])
    assert found.keys() == {"360", "1280"}
    return found


def test_every_table_compiles(reported_folder):
    folder = reported_folder
    compile_latex(folder, sorted(folder.glob("tables/*.tex")))


def test_the_report_fits_a_phone_and_a_desktop_and_shows_its_figures(reported_folder, no_network):
    folder = reported_folder
    count, model = len(Page(folder / "report.html").links), mm.load(folder).model
    for width, (scrolled, pictures, heading) in browse(folder, no_network or []).items():
        assert scrolled <= int(width) and pictures == count and model in heading.lower()


def test_awkward_names_compile_in_short_and_long_tables(tmp_path):
    note = "\n\n".join(AWKWARD)
    (tmp_path / "short.tex").write_text(render_latex(awkward_layout().noted(note)))
    (tmp_path / "long.tex").write_text(render_latex(awkward_layout(30).noted(note)))
    compile_latex(tmp_path, [tmp_path / "short.tex", tmp_path / "long.tex"])


def test_a_comparison_of_runs_compiles(tmp_path):
    runs = [str(FIXTURES / f"{model}-format-1") for model in ("match", "shortage")]
    assert main(["report", *runs, "--out", str(tmp_path)]) == 0
    compile_latex(tmp_path, [tmp_path / "comparison.tex"])
