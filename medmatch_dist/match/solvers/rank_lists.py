"""Stable matches for rank-order lists that are given as dicts.

In a national match each applicant ranks a dozen of several thousand programs. Matrices of utilities
would take gigabytes, so the lists are solved as they are, by Gale and Shapley's proposals.
"""

import heapq
from collections.abc import Hashable, Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.data.matrices import numbers
from medmatch_dist.errors import InputError, suggest
from medmatch_dist.match.solvers.labels import label_text
from medmatch_dist.match.solvers.lottery import drawn_order
from medmatch_dist.match.solvers.matrices import whole_seats

RankLists = Mapping[Any, Sequence[Any]]
"""For each member of one side, the acceptable members of the other side, best first."""
Match = dict[Any, Any]
"""Each resident's program, or None if she is unmatched."""


def are_lists(values: Any) -> bool:
    """Whether an argument holds rank-order lists: a dict, or a Series such as groupby makes."""
    return isinstance(values, Mapping) or (isinstance(values, pd.Series) and values.dtype == object)


def match_two_sided(
    of_residents: Any, of_programs: Any, capacity: Any, proposing: str, lottery: int | None
) -> Match:
    """Return the stable match that the proposing side likes best."""
    residents = _Members(of_residents, "resident", "resident_utility", lottery)
    programs = _Members(of_programs, "program", "program_utility", lottery)
    resident_lists, program_lists = residents.lists_of(programs), programs.lists_of(residents)
    seats, one_each = _seats(capacity, programs, residents), [1] * len(residents.names)
    if proposing == "programs":
        held = _propose(program_lists, _ranks(resident_lists), seats, one_each)
        return _named(((r, p) for p, r in held), residents, programs)
    held = _propose(resident_lists, _ranks(program_lists), one_each, seats)
    return _named(held, residents, programs)


def match_in_turn(
    of_residents: Any, human_capital: Any, capacity: Any, lottery: int | None
) -> tuple[Match, Floats]:
    """Return the match when residents choose by `human_capital`, and that as an array."""
    residents = _Members(of_residents, "resident", "utility", lottery)
    programs = _Members(capacity, "program", "capacity", lottery)
    ability = numbers(residents.values_in(human_capital, "human_capital"), "human_capital", 1)
    lists, seats = residents.lists_of(programs), _seats(capacity, programs, residents)
    pairs = []
    for resident in np.argsort(-ability, kind="stable"):
        choice = next((program for program in lists[resident] if seats[program]), None)
        if choice is not None:
            seats[choice] -= 1
            pairs.append((resident, choice))
    return _named(pairs, residents, programs), ability


class _Members:
    """One side of the market, named by the keys of `given`, and numbered in the order of ties."""

    def __init__(self, given: Any, what: str, argument: str, lottery: int | None) -> None:
        self.what, self.argument = what, argument
        self.given = self._as_dict(given, argument)
        keys = list(self.given)
        self.names = [keys[k] for k in drawn_order(lottery, what, len(keys), keys)]
        self._numbers = {name: k for k, name in enumerate(self.names)}
        # A name may be a number in one table and text in another.
        self._by_text = {label_text(name): k for k, name in enumerate(self.names)}

    def _as_dict(self, given: Any, argument: str) -> dict[Any, Any]:
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(
                f"With rank-order lists, {argument} must be a dict with a key for each {self.what}."
            )
        if isinstance(given, pd.Series) and not given.index.is_unique:
            twice = given.index[given.index.duplicated()][0]
            raise InputError(f"{argument} has the {self.what} {twice!r} twice. Keep one.")
        return dict(given.items())

    def number(self, name: Any, place: str) -> int:
        """Return a member's number. `place` says where the name was found, for an error."""
        found = self._numbers.get(name) if isinstance(name, Hashable) else None
        found = self._by_text.get(label_text(name)) if found is None else found
        if found is None:
            raise InputError(
                f"{place} names {name!r}, but {self.argument} has no such {self.what}. Add it "
                f"there, or correct the name. {suggest(label_text(name), self._by_text)}"
            )
        return found

    def values_in(self, given: Any, argument: str) -> pd.Series:
        """Return an argument's value for each member, in this side's order."""
        values = {self.number(k, argument): v for k, v in self._as_dict(given, argument).items()}
        if absent := [name for k, name in enumerate(self.names) if k not in values]:
            raise InputError(f"{argument} lacks the {self.what} {absent[0]!r}. Add it.")
        labels = pd.Index(self.names, tupleize_cols=False)
        return pd.Series([values[k] for k in range(len(self.names))], labels)

    def lists_of(self, others: "_Members") -> list[list[int]]:
        """Return each member's list as the numbers of the `others`, with any ties broken."""
        lists = []
        for name in self.names:
            place, entries = f"{self.argument}[{name!r}]", self.given[name]
            if isinstance(entries, str | Mapping | AbstractSet) or not isinstance(
                entries, Iterable
            ):
                raise InputError(
                    f"{place} must be a list of {others.what}s, best first. Give utilities as a "
                    "DataFrame or an array."
                )
            ranked: list[int] = []
            for entry in entries:
                tied = entry if isinstance(entry, list | AbstractSet) else [entry]
                ranked += sorted(others.number(each, place) for each in tied)
            if len(set(ranked)) < len(ranked):
                twice = next(k for k in ranked if ranked.count(k) > 1)
                raise InputError(f"{place} lists {others.names[twice]!r} twice. Keep one.")
            lists.append(ranked)
        return lists


def _seats(capacity: Any, programs: _Members, residents: _Members) -> list[int]:
    return whole_seats(programs.values_in(capacity, "capacity"), len(residents.names)).tolist()


def _ranks(lists: list[list[int]]) -> list[dict[int, int]]:
    return [{other: rank for rank, other in enumerate(ranked)} for ranked in lists]


def _propose(
    lists: list[list[int]], ranks: list[dict[int, int]], quota: list[int], capacity: list[int]
) -> list[tuple[int, int]]:
    """Return the matched pairs of a proposer and a receiver.

    Each proposer goes down her list, once for each place in her `quota`. Each receiver holds the
    best `capacity` offers so far, by its `ranks`, and whoever it rejects carries on down her list.
    """
    remaining = [iter(ranked) for ranked in lists]
    held: list[list[tuple[int, int]]] = [[] for _ in ranks]  # heaps, with the worst offer on top
    waiting = [k for k, places in enumerate(quota) for _ in range(min(places, len(lists[k])))]
    while waiting:
        proposer = waiting.pop()
        receiver = next((k for k in remaining[proposer] if proposer in ranks[k]), None)
        if receiver is not None:
            heapq.heappush(held[receiver], (-ranks[receiver][proposer], proposer))
            if len(held[receiver]) > capacity[receiver]:
                waiting.append(heapq.heappop(held[receiver])[1])
    return [(proposer, receiver) for receiver, offers in enumerate(held) for _, proposer in offers]


def _named(pairs: Iterable[tuple[int, int]], residents: _Members, programs: _Members) -> Match:
    matched = {residents.names[resident]: programs.names[program] for resident, program in pairs}
    return {name: matched.get(name) for name in residents.given}
