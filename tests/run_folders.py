"""Ways for tests to read what a run wrote."""

import html
import json
from html.parser import HTMLParser
from pathlib import Path

FIXTURES = Path(__file__).parent / "fixtures"


def numbers(folder):
    """The part of a result that must not depend on where it ran, or on how often it stopped."""
    document = json.loads((folder / "result.json").read_text())
    if document["model"] == "match":
        return document["tables"], document["objective"], document["work"]["simulated_matches"]
    return document["tables"], document["log_likelihood"]


def report_text(folder):
    return html.unescape((folder / "report.html").read_text())


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)
