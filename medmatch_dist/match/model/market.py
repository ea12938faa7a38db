"""One market as plain arrays, which is all that a worker needs to simulate it.

Every utility term is a resident's factor times a program's factor, times an indicator if the term
has a same(), times a pair covariate if it has one. `Market` stores those pieces apart. It holds a
resident-by-program matrix only if a pair covariate really differs for every pair.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.match.model.layout import Layout
from medmatch_dist.match.model.parameters import Parameters
from medmatch_dist.match.model.unobservables import Unobserved


class PairValues(NamedTuple):
    """A value for each resident and program of one market, stored by location.

    Residents who have the same value at every program share a *location*, and so do programs.

    Attributes:
        table: (residents' locations, programs' locations).
        resident_location: (residents,), each one's row of `table`.
        program_location: (programs,), each one's column.
    """

    table: Any
    resident_location: Ints
    program_location: Ints

    def at(self, residents: Ints, programs: Ints) -> Any:
        """Return the values of these pairs. The two arrays of indices broadcast together."""
        return self.table[self.resident_location[residents], self.program_location[programs]]

    def take(self, residents: Ints, programs: Ints) -> "PairValues":
        """Keep these residents and programs, and only the locations that they have."""
        rows, resident_location = np.unique(self.resident_location[residents], return_inverse=True)
        columns, program_location = np.unique(self.program_location[programs], return_inverse=True)
        return PairValues(self.table[np.ix_(rows, columns)], resident_location, program_location)


class Outside(NamedTuple):
    """The option of staying unmatched.

    Attributes:
        values: (outside terms, residents), the terms of its utility.
        program_values: (utility terms,). Programs' utility is measured from the point where all
            their terms are zero. This is that point, after the centring of `Market.program_values`.
    """

    values: Floats
    program_values: Floats


class Control(NamedTuple):
    """What a bootstrap replicate needs to recompute the control, the first stage's residual.

    The control is always the last utility term.

    Attributes:
        regressors: (programs, terms), the first stage's regressors, centred.
        trait: The control's column in `Market.program_traits`.
    """

    regressors: Floats
    trait: int


class AssignmentRule(ABC):
    """Who gets which seat in one market. The rules themselves are in `assignment/rules.py`."""

    @abstractmethod
    def assign(self, market: "Market", parameters: Parameters, unobserved: Unobserved) -> Ints:
        """Return (draws, residents): the index of each one's program, or -1 if she is unmatched."""

    @abstractmethod
    def seconds(self, market: "Market") -> float:
        """Forecast the time that `assign` takes for one draw."""

    @abstractmethod
    def ranked_on(self, market: "Market") -> Floats:
        """Return (terms, residents): the observed traits by which programs rank residents."""

    @abstractmethod
    def human_capital(self, market: "Market", parameters: Parameters, epsilon: Floats) -> Floats:
        """Return (residents,): how highly programs rank each one, given one draw of her ability."""

    @abstractmethod
    def take(self, residents: Ints, programs: Ints) -> Self:
        """Return the rule for the market that `Market.take` makes."""


@dataclass(frozen=True, eq=False)
class Market:
    """The residents and programs of one market.

    The value of utility term t for resident i at program j is

        resident_values[t, i] * program_values[t, j] * (resident_keys[t, i] == program_keys[t, j])

    times ``pairs[t].at(i, j)`` if the term has a pair covariate. `term_values` computes it.

    Attributes:
        program_ids: (programs,), as in the user's table, so they can recur in other markets.
        capacity: (programs,), the numbers of seats.
        observed: (residents,), the index of the program that each one matched to, or -1.
        human_capital: (human-capital terms, residents), centred.
        group: (residents,), the variance group, with 0 for the reference.
        resident_values: (utility terms, residents). It is 1 for a term with no resident factor.
        program_values: (utility terms, programs). A term with no same() and no pair covariate is
            centred, which changes no choice and loses less precision in float32.
        resident_keys: (utility terms, residents), the integer codes that same() compares. Both
            sides' keys are 0 for a term without a same().
        program_keys: (utility terms, programs).
        resident_traits: (residents, K), the x of the moments in equations 10 to 12.
        program_traits: (programs, L), their z.
        quality_groups: (columns, programs), each one's group in each column by which unobserved
            quality may be shared. See `sharing.py`.
        control: Set if salary has instruments.
        pairs: The pair covariate of each term that has one, by the term's index.
        available: Which programs each resident may choose. None if she may choose any.
        outside: Set if residents may stay unmatched.
        index: (residents,), a summary of observed human capital. See `indices.py`.
        quality: (programs,), a summary of the programs' observed traits.
        term_centres: (utility terms,), their means at the matches of all the estimation's markets.
    """

    name: str
    layout: Layout
    rule: AssignmentRule
    program_ids: Labels
    capacity: Ints
    observed: Ints
    human_capital: Floats
    group: Ints
    resident_values: Floats
    program_values: Floats
    resident_keys: Ints
    program_keys: Ints
    resident_traits: Floats
    program_traits: Floats
    quality_groups: Ints
    control: Control | None = None
    pairs: Mapping[int, PairValues] = field(default_factory=dict)
    available: PairValues | None = None
    outside: Outside | None = None
    index: Floats = field(default_factory=lambda: np.zeros(0))
    quality: Floats = field(default_factory=lambda: np.zeros(0))
    term_centres: Floats = field(default_factory=lambda: np.zeros(0))
    # Arrays that the simulation makes from the fields above. Only `with_programs` hands them on.
    derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the derived arrays, which a worker makes faster than it could receive them."""
        return self.__dict__ | {"derived": {}}

    @property
    def residents(self) -> int:
        return len(self.group)

    @property
    def programs(self) -> int:
        return len(self.capacity)

    def term_values(self, residents: Ints, programs: Ints) -> Floats:
        """Return (terms, ...): every utility term at these pairs, whose indices broadcast."""
        terms = range(len(self.program_values))
        return np.array([self.term_value(term, residents, programs) for term in terms])

    def term_value(self, term: int, residents: Ints, programs: Ints) -> Floats:
        """Return one utility term at these pairs."""
        return self.resident_values[term, residents] * self.channel_value(term, residents, programs)

    def channel_value(self, term: int, residents: Ints, programs: Ints) -> Floats:
        """Return one utility term at these pairs, without its resident's factor."""
        same = self.resident_keys[term, residents] == self.program_keys[term, programs]
        values = self.program_values[term, programs] * same
        return values * self.pairs[term].at(residents, programs) if term in self.pairs else values

    def is_available(self, residents: Ints, programs: Ints) -> Flags | np.bool_:
        """Return whether she may choose it, for these pairs. One value may stand for them all."""
        return np.True_ if self.available is None else self.available.at(residents, programs)

    def choice_sets(self) -> Flags:
        """Return (residents, programs): whether the program has seats and is available to her."""
        pairs = np.arange(self.residents)[:, None], np.arange(self.programs)
        is_offered = (self.capacity > 0) & self.is_available(*pairs)
        return np.broadcast_to(is_offered, (self.residents, self.programs))

    def with_programs(self, capacity: Ints, program_values: Floats) -> "Market":
        """Return this market with other seats and program factors, as under a policy."""
        changed = replace(self, capacity=capacity, program_values=program_values)
        located = self.layout.located_terms
        if np.array_equal(program_values[located], self.program_values[located]):
            object.__setattr__(changed, "derived", self.derived)
        return changed

    @cached_property
    def program_rows(self) -> Floats:
        """(values + keys, programs): each program's value and key in the kernel's channels."""
        rows = (
            self.program_values[self.layout.value_terms],
            self.program_keys[self.layout.key_terms],
        )
        return np.concatenate(rows, dtype=np.float32)

    @cached_property
    def cells(self) -> Ints:
        """(programs,): for each program, the first one that has the same `program_rows`."""
        firsts: dict[bytes, int] = {}
        columns = enumerate(self.program_rows.T)
        return np.array([firsts.setdefault(column.tobytes(), j) for j, column in columns])

    @cached_property
    def distinct_cells(self) -> int:
        """The number of cells that have seats."""
        return len(np.unique(self.cells[self.capacity > 0]))

    @cached_property
    def key_rows(self) -> Floats:
        """(keys, residents): each resident's key in the kernel's place and mixed channels."""
        return self.resident_keys[self.layout.key_terms].astype(np.float32)

    @cached_property
    def place_arrays(self) -> tuple[Floats, Floats, Ints, Ints]:
        """Both sides' values, then both sides' keys, of the same() terms, for `moment_sums`."""
        terms = self.layout.place_terms
        values = self.resident_values[terms], self.program_values[terms]
        return *values, self.resident_keys[terms], self.program_keys[terms]

    def take(self, residents: Ints, programs: Ints) -> "Market":
        """Return a market of these residents and programs, with nobody matched. They may repeat."""
        if (outside := self.outside) is not None:
            outside = outside._replace(values=outside.values.take(residents, axis=1))
        return replace(
            self,
            rule=self.rule.take(residents, programs),
            program_ids=self.program_ids[programs],
            capacity=self.capacity[programs],
            observed=np.full(len(residents), -1, dtype=np.int32),
            human_capital=self.human_capital.take(residents, axis=1),
            group=self.group[residents],
            resident_values=self.resident_values.take(residents, axis=1),
            program_values=self.program_values.take(programs, axis=1),
            resident_keys=self.resident_keys.take(residents, axis=1),
            program_keys=self.program_keys.take(programs, axis=1),
            resident_traits=self.resident_traits[residents],
            program_traits=self.program_traits[programs],
            quality_groups=self.quality_groups[:, programs],
            control=None,
            pairs={term: pair.take(residents, programs) for term, pair in self.pairs.items()},
            available=None if self.available is None else self.available.take(residents, programs),
            outside=outside,
            index=self.index[residents],
            quality=self.quality[programs],
        )


def centred(rows: Floats, weights: Ints | None = None) -> Floats:
    """Subtract from each row its mean, which is weighted if there are `weights`.

    A row that is constant but for rounding becomes exactly zero.
    """
    if not len(rows):
        return rows
    counted = rows if weights is None else rows[:, weights > 0]
    varies = np.ptp(counted, axis=1) > 1e-13 * np.abs(counted).max(axis=1)
    means = np.average(rows, axis=1, weights=weights)
    return np.ascontiguousarray((rows - means[:, None]) * varies[:, None])
