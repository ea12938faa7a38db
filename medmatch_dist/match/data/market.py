"""One market as plain arrays, which is all that a worker needs to simulate it.

Every utility term is a resident's factor times a program's factor, times an indicator if the term
has a same(). `Market` stores those pieces apart, so it holds no resident-by-program matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Floats, Ints

if TYPE_CHECKING:
    from medmatch_dist.match.data.terms import Column

_SLOPE, _PLACE, _MIXED = range(3)  # the kinds of channel, in the kernel's order


class Blocks(NamedTuple):
    """A parameter vector split into its four parts: alpha, sigma, beta and tau in methods.md."""

    human_capital: Floats
    human_capital_sd: Floats
    utility: Floats
    taste_sd: Floats


class Control(NamedTuple):
    """What a bootstrap replicate needs to recompute the control, the first stage's residual.

    The control is always the last utility term.

    Attributes:
        regressors: (programs, terms), the first stage's regressors, centred.
        trait: The control's column in `Market.program_traits`.
    """

    regressors: Floats
    trait: int


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of the model: where each parameter sits, and how the kernel computes each term.

    All markets share one. A *channel* is one product of a resident's weight and a program's value
    or key, of the kind slope, place or mixed. `simulation/assignment_kernel.py` defines them.

    Attributes:
        cuts: The three positions at which a parameter vector splits into `Blocks`.
        is_common: (terms,), 1 where the term's mean effect is the same for every resident.
        channel: (terms,), the channel of a term that differs between residents, or -1.
        random_terms: The indices of the terms that have a random coefficient.
        place_terms: The indices of the terms that have a same().
        value_terms: For each slope and mixed channel, the term that supplies its program values.
        key_terms: For each place and mixed channel, the term that supplies its keys.
        counts: Three tuples, as long as the numbers of slope, place and mixed channels. The kernel
            takes its counts in this form, so that it is compiled for them.
    """

    cuts: tuple[int, int, int]
    is_common: Ints
    channel: Ints
    random_terms: Ints
    place_terms: Ints
    value_terms: Ints
    key_terms: Ints
    counts: tuple[tuple[int, ...], ...]

    @classmethod
    def of(
        cls, human_capital: int, groups: int, utility: Sequence["Column"], random: Sequence[int]
    ) -> Self:
        """Assign the utility terms to channels.

        Terms that have the same program factor and the same same() share a channel.

        Args:
            human_capital: The number of human-capital terms.
            groups: The number of variance groups, including the reference.
            utility: The utility terms.
            random: The indices of those that have a random coefficient.
        """
        is_common = [not (column.resident.name or column.place) for column in utility]
        kinds = [_channel_kind(column) for column in utility]
        channel = np.full(len(utility), -1)
        first_terms: dict[tuple[str, str], int] = {}  # the first term of each channel
        for term in sorted(range(len(utility)), key=kinds.__getitem__):
            if term in random or not is_common[term]:
                column = utility[term]
                signature = (column.program.name, column.place.name if column.place else "")
                first_terms.setdefault(signature, term)
                channel[term] = list(first_terms).index(signature)
        slope, place, mixed = (
            [term for term in first_terms.values() if kinds[term] == kind]
            for kind in (_SLOPE, _PLACE, _MIXED)
        )
        first_utility = human_capital + groups - 1
        return cls(
            cuts=(human_capital, first_utility, first_utility + len(utility)),
            is_common=np.array(is_common, dtype=np.int64),
            channel=channel,
            random_terms=np.array(random, dtype=np.int64),
            place_terms=np.flatnonzero([kind != _SLOPE for kind in kinds]),
            value_terms=np.array(slope + mixed, dtype=np.int64),
            key_terms=np.array(place + mixed, dtype=np.int64),
            counts=tuple((0,) * len(terms) for terms in (slope, place, mixed)),
        )

    def split(self, parameters: Floats) -> Blocks:
        """Return the four parts of a parameter vector, as views of it."""
        a, b, c = self.cuts
        return Blocks(parameters[:a], parameters[a:b], parameters[b:c], parameters[c:])


def _channel_kind(column: "Column") -> int:
    if column.place is None:
        return _SLOPE
    return _MIXED if column.program.name else _PLACE


@dataclass(frozen=True, eq=False)
class Market:
    """The residents and programs of one market.

    The value of utility term t for resident i at program j is

        resident_values[t, i] * program_values[t, j] * (resident_keys[t, i] == program_keys[t, j])

    Attributes:
        capacity: (programs,), the numbers of seats.
        observed: (residents,), the index of the program that each one matched to, or -1.
        human_capital: (human-capital terms, residents), centred.
        group: (residents,), the variance group, with 0 for the reference.
        resident_values: (utility terms, residents). It is 1 for a term with no resident factor.
        program_values: (utility terms, programs). A term without a same() is centred, which
            changes no choice and loses less precision in float32.
        resident_keys: (utility terms, residents), the integer codes that same() compares. Both
            sides' keys are 0 for a term without a same().
        program_keys: (utility terms, programs).
        resident_traits: (residents, K), the x of the moments in equations 10 to 12.
        program_traits: (programs, L), their z.
        control: Set if salary has instruments.
    """

    name: str
    layout: Layout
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
    control: Control | None = None

    @property
    def residents(self) -> int:
        return len(self.group)

    @property
    def programs(self) -> int:
        return len(self.capacity)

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
        return replace(
            self,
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
            control=None,
        )


def centred(rows: Floats, weights: Ints | None = None) -> Floats:
    """Subtract from each row its mean, which is weighted if there are `weights`.

    A row that is constant but for rounding becomes exactly zero.
    """
    counted = rows if weights is None else rows[:, weights > 0]
    varies = np.ptp(counted, axis=1) > 1e-13 * np.abs(counted).max(axis=1)
    means = np.average(rows, axis=1, weights=weights)
    return np.ascontiguousarray((rows - means[:, None]) * varies[:, None])
