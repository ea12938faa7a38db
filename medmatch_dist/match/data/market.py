"""One market as arrays: what a worker holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Floats, Ints

if TYPE_CHECKING:
    from medmatch_dist.match.data.terms import Column


class Blocks(NamedTuple):
    """A parameter vector in its four parts, in order."""

    human_capital: Floats
    human_capital_sd: Floats
    utility: Floats
    taste_sd: Floats


class Control(NamedTuple):
    """What a bootstrap needs to move the control, which is the last utility term.

    Attributes:
        regressors: (programs, terms) of the first stage, centred.
        trait: The control's place among the program traits.
    """

    regressors: Floats
    trait: int


@dataclass(frozen=True, eq=False)
class Layout:
    """How parameters and utility terms map to the kernel's channels. All markets share one.

    Attributes:
        cuts: Where a parameter vector divides into `Blocks`.
        is_common: (terms,), 1 where the term's mean effect is the same for every resident.
        channel: (terms,), the channel of a term that differs between residents, or -1.
        random_terms: The terms with a random coefficient.
        place_terms: The terms that hold a same().
        value_terms: A term of each slope and mixed channel, from which to take its values.
        key_terms: A term of each place and mixed channel, from which to take its keys.
        counts: Tuples as long as the numbers of slope, place and mixed channels.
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
        """Terms with the same program factor and the same same() share a channel."""
        is_common = [not (column.resident.name or column.place) for column in utility]
        kinds = {
            term: (c.place is not None) * (1 + bool(c.program.name))
            for term, c in enumerate(utility)
        }
        channel = np.full(len(utility), -1)
        first_terms: dict[tuple[str, str], int] = {}
        for term in sorted(kinds, key=kinds.__getitem__):
            if term in random or not is_common[term]:
                column = utility[term]
                signature = (column.program.name, column.place.name if column.place else "")
                first_terms.setdefault(signature, term)
                channel[term] = list(first_terms).index(signature)
        slope, place, mixed = ([t for t in first_terms.values() if kinds[t] == k] for k in range(3))
        spreads = human_capital + groups - 1
        return cls(
            cuts=(human_capital, spreads, spreads + len(utility)),
            is_common=np.array(is_common, dtype=np.int64),
            channel=channel,
            random_terms=np.array(random, dtype=np.int64),
            place_terms=np.flatnonzero(list(kinds.values())),
            value_terms=np.array(slope + mixed, dtype=np.int64),
            key_terms=np.array(place + mixed, dtype=np.int64),
            counts=tuple((0,) * len(terms) for terms in (slope, place, mixed)),
        )

    def split(self, parameters: Floats) -> Blocks:
        a, b, c = self.cuts
        return Blocks(parameters[:a], parameters[a:b], parameters[b:c], parameters[c:])


@dataclass(frozen=True, eq=False)
class Market:
    """Utility term t for resident i at program j is ``resident_values[t, i] *
    program_values[t, j] * (resident_keys[t, i] == program_keys[t, j])``.

    Attributes:
        capacity: (programs,).
        observed: (residents,), the program that each matched to, or -1.
        human_capital: (terms, residents), centred.
        group: (residents,), the variance group, with 0 for the reference.
        program_values: Centred wherever that changes no choice, so that float32 loses little.
        resident_traits: (residents, K), the x of equations 10 to 12.
        program_traits: (programs, L), their z.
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
        """The programs' side of the kernel's channels."""
        rows = (
            self.program_values[self.layout.value_terms],
            self.program_keys[self.layout.key_terms],
        )
        return np.concatenate(rows, dtype=np.float32)

    @cached_property
    def cells(self) -> Ints:
        """For each program, the first that agrees with it in every channel."""
        firsts: dict[bytes, int] = {}
        columns = enumerate(self.program_rows.T)
        return np.array([firsts.setdefault(column.tobytes(), j) for j, column in columns])

    @cached_property
    def key_rows(self) -> Floats:
        """The residents' keys for the kernel's channels."""
        return self.resident_keys[self.layout.key_terms].astype(np.float32)

    @cached_property
    def place_arrays(self) -> tuple[Floats, Floats, Ints, Ints]:
        """The same() terms, as the moment kernel takes them."""
        terms = self.layout.place_terms
        values = self.resident_values[terms], self.program_values[terms]
        return *values, self.resident_keys[terms], self.program_keys[terms]

    def take(self, residents: Ints, programs: Ints) -> "Market":
        """A market of these residents and programs, which may repeat, with nobody matched."""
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
    """Each row less its mean. A row that is constant but for rounding becomes exactly zero."""
    counted = rows if weights is None else rows[:, weights > 0]
    varies = np.ptp(counted, axis=1) > 1e-13 * np.abs(counted).max(axis=1)
    means = np.average(rows, axis=1, weights=weights)
    return np.ascontiguousarray((rows - means[:, None]) * varies[:, None])
