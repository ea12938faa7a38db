"""The citation file describes this release, and cites the papers that the manual cites."""

import yaml

import medmatch_dist as mm
from tests.manual import DOCS

CITATION = yaml.safe_load((DOCS.parent / "CITATION.cff").read_text("utf-8"))


def test_the_citation_has_the_version_of_the_package():
    assert CITATION["version"] == mm.__version__


def test_the_manual_cites_the_same_three_papers():
    page = " ".join((DOCS / "methods/references.md").read_text("utf-8").split())
    titles = [paper["title"] for paper in CITATION["references"]]
    assert len(titles) == 3
    assert [title for title in titles if title not in page] == []
