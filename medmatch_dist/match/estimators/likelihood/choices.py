"""The choices of one market: who chose what, and from which options.

The options are the outside option, if there is one, and then the programs that have seats. The
programs are sorted so that those which filled last come first. The options still open at any turn
are then the first few, and a group of consecutive residents needs only those columns.

The *coefficients* are those of the utility terms and then those of the outside option's terms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.model.assignment.rules import Openings, observed_order
from medmatch_dist.match.model.market import Market

_RESIDENTS_AT_ONCE, _VALUES_AT_ONCE = 256, 2**22


def open_programs(market: Market) -> Ints:
    """Return the indices of the programs that have seats, from the last to fill to the first."""
    last_turns = observed_order(market).openings(market).last_turns
    return np.argsort(-last_turns, kind="stable")[: np.count_nonzero(market.capacity)]


class Choices:
    """A market's choices, in groups of consecutive residents.

    Attributes:
        programs: The indices of the programs that have seats, in the order of the options.
        first: The position of the first program among the options: 1 with an outside option.
        located: The same() and pair terms. Any other is a resident's factor times an option's.
        resident_factors: (coefficients, residents).
        option_factors: (coefficients, options). The rows of the located terms are zero.
        groups: They leave out any resident who had no option at all.
    """

    def __init__(self, market: Market) -> None:
        self.market, self.located = market, market.layout.located_terms
        self.programs = open_programs(market)
        self.first = int(market.outside is not None)
        self.resident_factors = market.resident_values
        self.option_factors = market.program_values[:, self.programs]
        if (outside := market.outside) is not None:
            self.resident_factors = np.vstack([market.resident_values, outside.values])
            own = len(outside.values)
            self.option_factors = np.block(
                [
                    [outside.program_values[:, None], self.option_factors],
                    [np.ones((own, 1)), np.zeros((own, len(self.programs)))],
                ]
            )
        self.option_factors[self.located] = 0.0
        self.groups = self._groups(observed_order(market).openings(market))

    def _groups(self, openings: Openings) -> list["Group"]:
        market, last = self.market, openings.last_turns[self.programs]
        option = np.zeros(market.programs + 1, dtype=np.int64)  # the last entry is for -1
        option[self.programs] = self.first + np.arange(len(self.programs))
        turns = np.flatnonzero((market.observed[openings.order] >= 0) | bool(self.first))
        size = _VALUES_AT_ONCE // (len(self.programs) * max(len(self.located), 1))
        size = int(np.clip(size, 16, _RESIDENTS_AT_ONCE))
        groups = []
        for start in range(0, len(turns), size):
            some = turns[start : start + size]
            residents, width = openings.order[some], np.count_nonzero(last >= some[0])
            closed = np.pad(openings.closed(some, self.programs[:width]), ((0, 0), (self.first, 0)))
            groups.append(Group(residents, option[market.observed[residents]], closed))
        return groups


@dataclass(frozen=True, eq=False)
class Group:
    """Some consecutive residents, and the options that were open to the first of them.

    Attributes:
        residents: Their indices in the market.
        chosen: The option that each one took.
        closed: (residents, options), true where it was full by her turn, or not available to her.
    """

    residents: Ints
    chosen: Ints
    closed: Flags

    @property
    def width(self) -> int:
        return self.closed.shape[1]

    @property
    def at_choice(self) -> tuple[Ints, Ints]:
        """The index of each resident's own choice in a (residents, options) array."""
        return np.arange(len(self.chosen)), self.chosen


class GroupTerms:
    """The terms of one group. It holds a matrix for each located term, so it is not kept long."""

    def __init__(self, choices: Choices, group: Group) -> None:
        self._choices, self._group = choices, group
        self._residents = choices.resident_factors[:, group.residents]
        self._options = choices.option_factors[:, : group.width]

    @cached_property
    def _located(self) -> dict[int, Floats]:
        choices, group = self._choices, self._group
        programs = choices.programs[: group.width - choices.first]
        found: dict[int, Floats] = {}
        for term in choices.located.tolist():
            found[term] = np.zeros(group.closed.shape)
            values = choices.market.term_value(term, group.residents[:, None], programs)
            found[term][:, choices.first :] = values
        return found

    def values(self, term: int) -> Floats:
        """Return (residents, options): one term."""
        if term in self._located:
            return self._located[term]
        return np.outer(self._residents[term], self._options[term])

    def utility(self, coefficients: Floats) -> Floats:
        """Return (residents, options): observed utility, or minus infinity if it is closed."""
        utility = (self._residents.T * coefficients) @ self._options
        for term, values in self._located.items():
            utility += coefficients[term] * values
        utility[self._group.closed] = -np.inf
        return utility

    def totals(self, weights: Floats) -> Floats:
        """Return each term's sum over residents and options, with these weights."""
        totals = np.vecdot(self._residents @ weights, self._options)
        for term, values in self._located.items():
            totals[term] = np.vdot(weights, values)
        return totals
