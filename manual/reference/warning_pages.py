"""The pages of docs/warnings, from the definitions of the warnings."""

import re
from collections import defaultdict
from collections.abc import Iterator
from string import Formatter
from typing import NamedTuple

from manual.reference.layout import anchor, bullets, paragraph
from medmatch_dist.warning import UNKNOWN, WarningKind, catalog


class Page(NamedTuple):
    title: str
    subject: str  # for the index
    introduction: str


_PAGES = {
    "input": Page(
        "Warnings about tables and formulas",
        "Likely mistakes in the input of any model",
        """Some mistakes in a table or a formula give a plausible wrong number and no error.
        medmatch looks for them in all three models, and in the tables and formulas of analyses and
        `[[prepare]]` steps. It checks only the columns that the job reads.

        Input that has no valid meaning is refused with an error. Input that may be deliberate is
        used as it stands, and draws one of the warnings below. `medmatch check JOB` lists them
        without estimating anything.""",
    ),
    "match": Page(
        "Warnings of the match model",
        "Its data, search, identification and dollar values",
        """These come with an estimate of the match model. [The methods](../methods/match.md) define
        the model and its terms. Its [analyses](match-analyses.md) have a page of their own.""",
    ),
    "order": Page(
        "Warnings with an observed order of choice",
        "The match model with `spec.priority`",
        """With `spec.priority`, residents choose in a known order, and the model is [estimated by
        maximum likelihood](../methods/priority.md). [The match model's warnings](match.md) on the
        tables, on bounds and on ratios apply here too.""",
    ),
    "match-analyses": Page(
        "Warnings of the match model's analyses",
        "Tuition, policies and checks on an estimate",
        """These come from [the match model's analyses](../how-to/match-analyses.md). Each is
        printed after its analysis's name, as in `tuition: …`, and concerns that analysis alone. The
        estimate's own warnings are on [another page](match.md).""",
    ),
    "access": Page(
        "Warnings of the access model",
        "Its records, estimate and analyses",
        """These come from the access model, from preparing records to the analyses. [The
        methods](../methods/access.md) define the model and its terms.""",
    ),
    "shortage": Page(
        "Warnings of the shortage model",
        "Its specification, estimate and analyses",
        """These come from the shortage model and its analyses. [The
        methods](../methods/shortage.md) define the model and its terms.""",
    ),
    "running": Page(
        "Warnings about runs and reports",
        "Saved runs, labels, releases, time and memory",
        """These are about saved runs and their reports, and about the size of a job. The
        [messages about workers and checkpoints](../how-to/running.md#progress-messages) and
        [those of the Slurm script](../how-to/slurm.md#warnings-in-the-log) change no number, and
        have no code.""",
    ),
}

_OPENING = """A warning means that medmatch has produced a result, but has found a reason to doubt
some of it. Read every warning before you use the numbers. Each says what to do, and these pages add
what it means and whether you can still report the result."""

_USE = f"""## Where warnings appear

`medmatch check JOB` lists first the warnings that are known before estimating, and in Python these
are `problem.warnings`. `medmatch run` prints those about tables and formulas before its search, and
all of them at its end. They are also at the top of `report.html`, in `result.json`, and in
`result.warnings`, which is a list of strings. From Python, an estimate prints nothing, so read that
list. Tables for a manuscript do not repeat the warnings.

If bad input stops a job, any warnings that came first are printed under the error, because they
often explain it.

A *note* is not a warning. It records a choice that was made for you, such as a moment that was
dropped, and is in `result.notes`.

## Codes

Each warning is shown with a code in brackets, such as `[input-missing-code]`. A later version may
reword a warning, but keeps its code, so a program should test the code and not the words. In Python
it is `warning.code`, also on the `UserWarning` that a function without a result issues.
`result.json` lists the codes under `warning_codes`, in the order of its `warnings`.

A run that an earlier version saved keeps that version's wording. If it was saved without codes, a
warning gets one when its words are those of exactly one entry. Otherwise its code is `{UNKNOWN}`.

## How to read an entry

Each entry quotes its warning, with `<a name>` in place of each value. `<place>` is a file, a
column and its rows. A quotation that begins with … is another form of a part of the one above it.
Your warning may begin with the name of an analysis or of a run, and may lack a sentence that is
added only where it applies.

## Find a warning by its code"""


def warning_pages() -> dict[str, Iterator[str]]:
    """Return the blocks of each page, by the name of its file."""
    pages = {f"{name}.md": _page(name) for name in _PAGES}
    return pages | {"index.md": _index()}


def _index() -> Iterator[str]:
    yield from ("# Warnings", paragraph(_OPENING))
    rows = (f"| [{page.title}]({name}.md) | {page.subject} |" for name, page in _PAGES.items())
    yield "\n".join(["| Page | Its warnings are about |", "| --- | --- |", *rows])
    yield from _blocks(_USE)
    rows = (
        f"| `{kind.code}` | [{kind.title}]({kind.section.page}.md#{anchor(kind.title)}) |"
        for kind in sorted(catalog(), key=lambda kind: kind.code)
    )
    yield "\n".join(["| Code | Entry |", "| --- | --- |", *rows])


def _page(name: str) -> Iterator[str]:
    page, sections = _PAGES[name], defaultdict(list)
    for kind in catalog():
        if kind.section.page == name:
            sections[kind.section.title].append(kind)
    yield f"# {page.title}"
    yield from _blocks(f"{page.introduction} The [index](index.md) says how to read an entry.")
    for title, kinds in sections.items():
        yield f"## {title}"
        for introduction in dict.fromkeys(kind.section.introduction for kind in kinds):
            yield from _blocks(introduction)
        for kind in kinds:
            yield from _entry(kind)


def _entry(kind: WarningKind) -> Iterator[str]:
    yield f"### {kind.title}"
    forms = (paragraph(form).replace("\n", "\n> ") for form in dict.fromkeys(_quotations(kind)))
    yield "\n>\n".join(f"> {form}" for form in forms)
    items = {
        "Code:": f"`{kind.code}`",
        "Meaning:": kind.meaning,
        "Can you report it?": kind.can_report,
        "Further advice:": kind.advice,
    }
    yield bullets(f"**{label}** {text}" for label, text in items.items() if text)


def _quotations(kind: WarningKind) -> Iterator[str]:
    """Yield the message with the first choice for each of its parts, and then the other choices."""
    yield _quoted(kind, kind.message)
    for name in kind.parts:
        is_whole = kind.message.removeprefix("{place}: ") == f"{{{name}}}"
        for choice in _choices(kind, name)[1:]:
            text = _quoted(kind, choice).lstrip(" ,")
            yield text if is_whole else f"… {text}"


def _quoted(kind: WarningKind, template: str) -> str:
    """Return a template as Markdown. Its own words are plain text, in which * is a product."""
    text = ""
    for words, name, _, _ in Formatter().parse(template):
        text += re.sub(r"[\\`*$]|(?<!\w)_", r"\\\g<0>", words).replace("<", "&lt;")
        if name is not None and name in kind.parts:
            text += _quoted(kind, _choices(kind, name)[0])
        elif name is not None:
            text += f"`<{name.replace('_', ' ')}>`"
    return text.replace("``", " ")  # two values in a row


def _choices(kind: WarningKind, part: str) -> list[str]:
    return [choice for choice in kind.parts[part].values() if choice]


def _blocks(text: str) -> Iterator[str]:
    """Yield each paragraph in lines of a readable length, and each table as it is."""
    for block in filter(None, text.split("\n\n")):
        yield block if block.startswith("|") else paragraph(block)
