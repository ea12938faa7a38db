"""Breaking ties by lottery.

The solvers give a tie to whoever comes first. A lottery is therefore one random order of the
residents and one of the programs, in which the market is solved. Every program then breaks its ties
in the same way (single tie-breaking), and so does every resident.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.match.solvers.labels import Sides, label_text
from medmatch_dist.runtime.streams import stream


def drawn_order(seed: int | None, what: str, count: int, labels: Iterable[Any] | None) -> Ints:
    """Return the positions of a side's members, from the first to the last to win a tie.

    With no seed that is their given order. Tickets are dealt in the order of the labels, if there
    are any, so that the outcome does not depend on how a table is sorted.
    """
    if seed is None:
        return np.arange(count)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer):
        raise InputError(f"lottery is {seed!r}. Give a whole number, which seeds the draw.")
    texts = list(map(label_text, range(count) if labels is None else labels))
    in_order = sorted(range(count), key=lambda k: (len(texts[k]), texts[k]))  # 9 comes before 10
    return stream(seed, f"lottery of {what}s").permutation(np.array(in_order, dtype=np.int64))


class Lottery:
    """Puts a market's arrays in the order that `seed` draws, and puts the outcome back."""

    def __init__(self, seed: int | None, shape: tuple[int, ...], sides: Sides) -> None:
        self._is_drawn = seed is not None
        self.residents = drawn_order(seed, "resident", shape[0], sides.residents.labels)
        self.programs = drawn_order(seed, "program", shape[1], sides.programs.labels)

    def shuffled(self, matrix: Floats) -> Floats:
        return matrix[np.ix_(self.residents, self.programs)] if self._is_drawn else matrix

    def restored(self, assignment: Ints) -> Ints:
        """Convert an assignment of the shuffled market to the positions that the user gave."""
        return np.append(self.programs, -1)[assignment][np.argsort(self.residents)]
