"""Recognising a column of two values that says which pairs could match."""

import re

import numpy as np

from medmatch_dist.arrays import Flags

_AVAILABLE = re.compile(
    r"avail|eligib|allow|permit|feasib|possib|reachab|disponib|choice.?set|can.?(choose|match)|"
    r"(?<![a-z])(open|closed|excluded|barred|blocked)(?![a-z])",
    re.IGNORECASE,
)
# These are 1 for every match too, but follow from preferences and must not restrict choices.
_CHOSEN = re.compile(r"appl[iy]|interview|rank|listed|offer|invit|chose|match", re.IGNORECASE)


def rules_out(name: str, is_marked: Flags, is_matched: Flags) -> bool:
    """Whether the marked pairs seem to be those that could not match.

    Matches must avoid them, either beyond chance or in a column that is named for availability.
    """
    if is_marked.all() or not is_marked.any() or (is_marked | is_matched).all():
        return False
    share, matches, exceptions = is_marked.mean(), is_matched.sum(), (is_marked & is_matched).sum()
    if _AVAILABLE.search(name):
        return bool(exceptions <= share * matches / 10)
    return bool(not _CHOSEN.search(name) and not exceptions and matches * np.log1p(-share) < -14)
