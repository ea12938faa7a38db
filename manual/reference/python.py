"""The page of public Python names, made from their docstrings."""

import inspect
import re
from collections.abc import Iterable, Iterator

import docstring_parser

from manual.public_names import Public, names_in, shared_by_problems
from manual.reference.layout import anchor, bullets, fenced
from medmatch_dist.settings import Settings

_OPENING = """\
# Python

This page describes every public name of the package. Everything else is internal, and may change
in any release. `help()` shows the same text, and
[Use medmatch from Python](../how-to/from-python.md) shows the names at work together. Each
example runs as it stands in an empty folder, on synthetic data."""

_SHARED = "Each of `match.Problem`, `access.Problem` and `shortage.Problem` has these members."
_EXAMPLE = re.compile(r"^(>>> .*(?:\n.+)*)", re.MULTILINE)


def python_page() -> Iterator[str]:
    groups = {
        "Jobs and results": sorted(names_in(""), key=lambda each: each.name[0].isupper()),
        "Every problem": list(shared_by_problems()),
        **{f"The {m} model": list(names_in(f"{m}.")) for m in ("match", "access", "shortage")},
    }
    yield _OPENING
    yield _index(each for names in groups.values() for each in names)
    for title, names in groups.items():
        yield f"## {title}"
        if title == "Every problem":
            yield _SHARED
        for each in names:
            yield from _entry(each)


def parsed(public: Public) -> docstring_parser.Docstring:
    text = "\n" + public.docstring.replace("``", "`")
    return docstring_parser.parse(text, docstring_parser.DocstringStyle.GOOGLE)


def _is_main(public: Public) -> bool:
    return public.owner is None or public.name.startswith("Problem.")


def _index(names: Iterable[Public]) -> str:
    rows = ["| Name | Purpose |", "| --- | --- |"]
    for each in filter(_is_main, names):
        summary = " ".join(each.docstring.split("\n\n")[0].replace("``", "`").split())
        rows.append(f"| [`{each.name}`](#{anchor(each.name)}) | {summary} |")
    return "\n".join(rows)


def _entry(public: Public) -> Iterator[str]:
    docstring = parsed(public)
    is_section = inspect.isclass(public.value) and issubclass(public.value, Settings)
    yield f"{'###' if _is_main(public) else '####'} `{public.name}`"
    if not is_section and (public.arguments or inspect.isfunction(public.value)):
        yield fenced(_call(public), "python")
    yield (docstring.description or "").strip()
    if is_section:
        model, section = public.name.split(".")[0], public.value.section
        yield f"Its arguments are [the keys of `[{section}]`]({model}-keys.md#{section})."
    for title, kind in ("Arguments", "param"), ("Attributes", "attribute"):
        entries = [each for each in docstring.params if each.args[0] == kind]
        if entries:
            yield f"**{title}**"
            yield bullets(f"`{each.arg_name}`: {each.description}" for each in entries)
    if docstring.returns:
        # The parser takes any words before a colon for a type.
        parts = docstring.returns.type_name, docstring.returns.description
        yield "**Returns**\n\n" + ": ".join(filter(None, parts))
    if docstring.raises:
        yield "**Raises**"
        yield bullets(f"`{each.type_name}`: {each.description}" for each in docstring.raises)
    for example in docstring.examples:
        yield "**Example**"
        for part in _EXAMPLE.split(example.description or ""):
            yield fenced(part, "pycon") if part.startswith(">>>") else part.strip()


def _call(public: Public) -> str:
    """Return how to call it, with the arguments' defaults and without their annotations."""
    plain = [argument.replace(annotation=argument.empty) for argument in public.arguments]
    arguments = str(inspect.Signature(plain))
    if public.owner is None:
        name = f"mm.{public.name}"
    else:
        *_, owner, member = public.name.split(".")
        name = f"{re.findall('[A-Z][a-z]+', owner)[-1].lower()}.{member}"
    if len(name + arguments) > 90:
        arguments = "(\n" + "".join(f"    {each},\n" for each in arguments[1:-1].split(", ")) + ")"
    return name + arguments
