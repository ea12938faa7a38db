"""Collecting the warnings that arise while tables and formulas are read.

Which columns a job reads, and whether as amounts or as categories, is known only by building its
model. So the code that reads a column or a formula calls `warn`, and whoever builds a model or
plans an analysis does so inside `collected_warnings`.

Outside such a block a warning goes nowhere, and the checks are skipped. That is what a bootstrap
needs, as it reads the same columns again in every replicate.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from medmatch_dist.errors import InputError
from medmatch_dist.warning import CodedWarning, issue


@dataclass(eq=False)
class InputWarnings:
    """The warnings of one block.

    Attributes:
        by_subject: Each warning under what it is about, such as one kind of slip in one column.
        checked: The costly checks that have been made, which need not be repeated.
    """

    by_subject: dict[Hashable, CodedWarning] = field(default_factory=dict)
    checked: set[Hashable] = field(default_factory=set)

    @property
    def texts(self) -> list[CodedWarning]:
        return list(dict.fromkeys(self.by_subject.values()))


_current: ContextVar[InputWarnings | None] = ContextVar("input_warnings", default=None)


def warn(text: CodedWarning, subject: Hashable = None) -> None:
    """Record a doubt about the input. `text` names the place and the remedy.

    Only the first warning on a `subject` is kept. By default the subject is the text itself.
    """
    if (found := _current.get()) is not None:
        found.by_subject.setdefault(text if subject is None else subject, text)


def warn_again(found: InputWarnings) -> None:
    """Pass the warnings of a block that has ended on to the block around it."""
    for subject, text in found.by_subject.items():
        warn(text, subject)


def is_collecting() -> bool:
    return _current.get() is not None


def is_first_check(check: Hashable) -> bool:
    """Whether warnings are being collected and this check is new. It then counts as made."""
    found = _current.get()
    if found is None or check in found.checked:
        return False
    found.checked.add(check)
    return True


@contextmanager
def collected_warnings() -> Iterator[InputWarnings]:
    """Collect the warnings of this block, apart from those of any block around it.

    A warning often explains an error, as when ids that lost digits are refused as duplicates. So if
    an `InputError` ends the block, its warnings go to the block around it or, if there is none,
    become notes of the error.
    """
    outer, found = _current.get(), InputWarnings()
    token = _current.set(found)
    try:
        yield found
    except InputError as error:
        if outer is not None:
            outer.by_subject |= found.by_subject
        else:
            for text in found.texts:
                error.add_note(f"warning: {text.with_code}")
        raise
    finally:
        _current.reset(token)


@contextmanager
def as_python_warnings() -> Iterator[None]:
    """Issue this block's warnings as `UserWarning`, for a public function that has no result."""
    with collected_warnings() as found:
        yield
    for text in found.texts:
        issue(text, stacklevel=4)  # the caller of the function that has the block
