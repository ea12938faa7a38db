"""The entries of docs/warnings, and how they compare with the source.

An entry is a third-level heading with a block quotation below it. Each paragraph of that quotation
is one form of the warning, with its example values in backticks.

``python -m tests.warning_pages`` writes the index's table again.
"""

import re
from typing import NamedTuple

from tests.manual import DOCS
from tests.warning_texts import Scan, script_texts

FOLDER = DOCS / "warnings"
_AREAS = {
    "input.md": "Input",
    "match.md": "Match",
    "order.md": "Order of choice",
    "match-analyses.md": "Match analyses",
    "access.md": "Access",
    "shortage.md": "Shortage",
    "running.md": "Running",
}
_TABLE_HEADING = "## Find a warning by its first words\n\n"
_VALUE = re.compile("`[^`]*`")
_FIRST_WORDS = 9


class Entry(NamedTuple):
    page: str
    title: str
    quotations: list[str]
    body: str

    @property
    def link(self):
        anchor = re.sub(r"[^\w -]", "", self.title.lower()).replace(" ", "-")
        return f"{self.page}#{anchor}"


def read_entries():
    entries = []
    for page in sorted(FOLDER.glob("*.md")):
        text = page.read_text("utf-8")
        for title, body in re.findall(r"(?ms)^### (.*?)\n(.*?)(?=^#|\Z)", text):
            quoted = "\n".join(re.findall(r"(?m)^> ?(.*)", body))
            quotations = [" ".join(each.split()) for each in quoted.split("\n\n") if each]
            entries.append(Entry(page.name, title, quotations, body))
    return entries


def scan_source():
    """Scan the package, and the scripts that start it on a cluster."""
    root = DOCS.parent

    def read(pattern):
        return {p.relative_to(root).as_posix(): p.read_text("utf-8") for p in root.glob(pattern)}

    scan = Scan(read("medmatch_dist/**/*.py"))
    for path, code in read("cluster/*.sh").items():
        scan.texts.update(script_texts(path, code))
    return scan


def not_quoted(texts, quotations):
    """The texts of the source that are in no quotation."""
    messages = [quotation.replace("`", "") for quotation in quotations]
    return [text for text in texts if not any(map(text.is_in, messages))]


def not_in_source(texts, quotation):
    """The words of a quotation that are neither an example value nor in a text of the source."""
    message = quotation.replace("`", "")
    rest = list(_VALUE.sub(lambda value: " " * (len(value[0]) - 2), quotation))
    for part in {part.strip() for text in texts if text.is_in(message) for part in text.parts}:
        for found in re.finditer(re.escape(part), message):
            rest[found.start() : found.end()] = " " * len(part)
    return re.findall(r"\w+", "".join(rest))


def _first_words(quotation):
    """The start of a quotation, with … in place of each example value."""
    words = re.sub("…:? …|^…:", "…", _VALUE.sub("…", quotation)).split()
    fixed = [position for position, word in enumerate(words) if "…" not in word]
    return " ".join(words[: fixed[:_FIRST_WORDS][-1] + 1]).rstrip(".,:")


def index_page(entries):
    """The index as it should be: its introduction, and then a row for each form of a warning."""
    rows = set()
    for entry in entries:
        for quotation in entry.quotations:
            if not quotation.startswith("…"):
                first = _first_words(quotation)
                row = f"| {first} | {_AREAS[entry.page]} | [{entry.title}]({entry.link}) |\n"
                rows.add((tuple(re.findall(r"\w+", first.casefold())), row))
    introduction = (FOLDER / "index.md").read_text("utf-8").partition(_TABLE_HEADING)[0]
    header = "| First words | Page | Entry |\n| --- | --- | --- |\n"
    return introduction + _TABLE_HEADING + header + "".join(row for _, row in sorted(rows))


if __name__ == "__main__":
    (FOLDER / "index.md").write_text(index_page(read_entries()), "utf-8")
