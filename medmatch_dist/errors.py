"""The errors that users are meant to read, and helpers that word them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Self


class InputError(ValueError):
    """An error in a job, a table or an argument, which you can correct.

    The message says where the fault is and what to do. If there are several faults, it has a line
    for each. It is a kind of `ValueError`.

    Examples:
        >>> import medmatch_dist as mm
        >>> try:
        ...     mm.match.Estimate(drws=200)
        ... except mm.InputError as error:
        ...     print(error)
        Unknown key 'estimate.drws'. Did you mean 'draws'?
    """


class RunError(RuntimeError):
    """A fault of the machines, such as a full disk, and not of the input. The run can resume."""


class ErrorCollector:
    """A context manager that collects the errors of independent checks.

    On leaving, it raises them all as one `InputError`, so that the user can correct them at once.
    """

    def __init__(self) -> None:
        self._messages: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, InputError):
            self.add(error)
        if self._messages and (error is None or isinstance(error, InputError)):
            raise InputError("\n".join(dict.fromkeys(self._messages))) from None

    def add(self, error: InputError, prefix: str = "") -> None:
        self._messages += (prefix + str(error)).split("\n")

    @contextmanager
    def noted(self, prefix: str = "") -> Iterator[None]:
        """Collect an `InputError` from this block, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.add(error, prefix)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items with commas, and count the rest: "a, b and 3 more"."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word nearest to `word`, or else lists the choices."""
    choices = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(word.casefold(), choices, n=1)
    if nearest:
        return f"Did you mean {choices[nearest[0]]!r}?"
    return f"Choose from {listing(map(repr, choices.values()), 20)}."
