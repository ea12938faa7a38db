"""Warnings, each of which is text with a stable code.

A `WarningKind` holds all that is written about one warning: its code, its wording, and its entry in
the manual. The kinds stand beside the code that raises them, in a module or a package that is named
``warning_kinds``. `catalog` finds them by that name, so there is no list to keep up.
"""

import importlib
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from string import Formatter
from typing import Any, NamedTuple, Self

UNKNOWN = "unknown"
"""The code of a warning that was saved without one, and whose words do not show its kind."""


class CodedWarning(str):
    """The text of a warning, which also has a `code` that stays when the wording changes."""

    code: str

    def __new__(cls, text: str, code: str = UNKNOWN) -> Self:
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def reworded(self, text: str) -> "CodedWarning":
        """The same warning in other words. Any method of `str` would lose the code."""
        return CodedWarning(text, self.code)

    def prefixed(self, name: str) -> "CodedWarning":
        """The same warning, after the name of the analysis or the run that it is about."""
        return self.reworded(f"{name}: {self}")

    @property
    def with_code(self) -> str:
        """The text and then its code, by which a reader can look it up in the manual."""
        return f"{self} [{self.code}]"


def coded(text: str) -> CodedWarning:
    """Give plain text the code `UNKNOWN`, and leave a warning that has a code as it is."""
    return text if isinstance(text, CodedWarning) else CodedWarning(text)


class MedmatchWarning(UserWarning):
    """A warning from a public function that has no result to hold it."""

    @property
    def code(self) -> str:
        return coded(self.args[0]).code

    def __str__(self) -> str:
        return coded(self.args[0]).with_code


def issue(warning: CodedWarning, stacklevel: int) -> None:
    """Pass a warning to Python's `warnings.warn`, with a `stacklevel` as the caller would give."""
    warnings.warn(MedmatchWarning(warning), stacklevel=stacklevel + 1)


class Section(NamedTuple):
    """A heading on a page of docs/warnings, with any Markdown that comes before its entries."""

    page: str
    title: str
    introduction: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class WarningKind:
    """One warning's definition. Call it with the values of its message to get the warning.

    Attributes:
        code: Users' programs and saved runs rely on it, so it never changes.
        title: The heading of its entry in the manual.
        message: A template for `str.format`, which says what was found and what to do.
        parts: For each field of the message whose words vary, the template of each choice. The
            caller gives that field the key of one. A choice can have such fields of its own.
        meaning: For the manual, in Markdown: when it is raised, and why that matters.
        can_report: For the manual: whether the result can still be reported.
        advice: For the manual: any advice beyond the message's own, which it does not repeat.
    """

    code: str
    section: Section
    title: str
    message: str
    parts: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    meaning: str
    can_report: str
    advice: str = ""

    def __call__(self, **values: Any) -> CodedWarning:
        return CodedWarning(self._filled(self.message, values), self.code)

    def _filled(self, template: str, values: Mapping[str, Any]) -> str:
        chosen = {
            name: self._filled(self.parts[name][values[name]], values)
            for _, name, _, _ in Formatter().parse(template)
            if name is not None and name in self.parts
        }
        return template.format_map({**values, **chosen})

    def forms(self, template: str | None = None) -> Iterator[tuple[str | None, ...]]:
        """Yield each wording that the message can have, with None in place of each value."""
        forms: list[tuple[str | None, ...]] = [()]
        for words, name, _, _ in Formatter().parse(self.message if template is None else template):
            ends: list[tuple[str | None, ...]] = [()] if name is None else [(None,)]
            if name is not None and name in self.parts:
                ends = [form for part in self.parts[name].values() for form in self.forms(part)]
            forms = [(*form, words, *end) for form in forms for end in ends]
        yield from forms


@cache
def catalog() -> tuple[WarningKind, ...]:
    """Every kind of warning, in the order of their modules' names and then of their definitions."""
    root = Path(__file__).parent
    paths = sorted([*root.rglob("warning_kinds.py"), *root.rglob("warning_kinds/*.py")])
    names = (".".join(path.relative_to(root.parent).with_suffix("").parts) for path in paths)
    modules = (importlib.import_module(name.removesuffix(".__init__")) for name in names)
    values = (value for module in modules for value in vars(module).values())
    return tuple(dict.fromkeys(value for value in values if isinstance(value, WarningKind)))


def recognized(text: str) -> CodedWarning:
    """Code a warning that was saved without a code, if its words are those of exactly one kind."""
    codes = {kind.code for kind in catalog() for form in kind.forms() if _has_form(text, form)}
    return CodedWarning(text, codes.pop() if len(codes) == 1 else UNKNOWN)


def _has_form(text: str, form: tuple[str | None, ...]) -> bool:
    words = [part for part in form if part is not None]
    if len("".join(words).split()) < 6 or not all(part in text for part in words):
        return False  # a form that is nearly all values could fit another text
    pattern = "".join(".*" if part is None else re.escape(part) for part in form)
    return re.fullmatch(f"(?:.*: )?{pattern}", text, re.DOTALL) is not None
