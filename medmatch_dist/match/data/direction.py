"""Saying which way round the two sides' rankings are assumed to run.

Matches show that residents high in some trait go to programs of some kind. They cannot show whether
those are the best residents at the best programs, or the worst at the worst. A sign restriction on
human capital settles it, and a wrong one reverses the estimates without worsening the fit much.
"""

import re
from collections.abc import Iterator

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.warning_kinds import RANK_AS_SCORE
from medmatch_dist.match.spec import Spec
from medmatch_dist.warning import CodedWarning

_WORDS_FOR_RANK = {"rank", "ranking", "position", "order", "place"}
_FEWEST_RANKS = 20  # a smaller market's values could be consecutive by chance


def assumed_direction(design: Design) -> str:
    """Say what is assumed, what follows if it is wrong, and which key changes it."""
    assumed = " and ".join(
        f"a {'higher' if sign > 0 else 'lower'} {design.human_capital[term]}"
        for term, sign in design.signs.items()
    )
    remedy = "move the term between spec.positive and spec.negative"
    if len(design.signs) == 1:
        ((term, sign),) = design.signs.items()
        better, key = ("lower", "negative") if sign > 0 else ("higher", "positive")
        remedy = f'if {better} is better, set spec.{key} = "{design.human_capital[term]}" instead'
    return (
        f"It is assumed, not estimated, that programs prefer residents with {assumed}. If that is "
        "the wrong direction, the preferences of both sides come out reversed, so that the most "
        f"wanted programs look like the least wanted: {remedy}."
    )


def direction_warnings(design: Design, spec: Spec) -> Iterator[CodedWarning]:
    """Warn if the user gave no sign, and the term that got the default one looks like a rank."""
    if spec.positive is not None or spec.negative is not None:
        return
    name = design.human_capital[0]
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    if _WORDS_FOR_RANK & {word.lower() for word in words} or all(
        _is_consecutive(market.human_capital[0]) for market in design.markets
    ):
        yield RANK_AS_SCORE(term=name)


def _is_consecutive(values: Floats) -> bool:
    """Return whether the values, once sorted, rise in steps of 1."""
    return len(values) >= _FEWEST_RANKS and bool(np.allclose(np.diff(np.sort(values)), 1))
