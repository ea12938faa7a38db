"""What a running estimation tells whoever is watching."""

from collections.abc import Callable
from typing import NamedTuple


class Progress(NamedTuple):
    """`done` and `left` are in one unit of work; `left` is a forecast."""

    stage: str
    done: int = 0
    left: int = 0
    objective: float | None = None


Listener = Callable[[Progress], None]


def unheard(progress: Progress) -> None:
    """The listener when nobody is watching."""
