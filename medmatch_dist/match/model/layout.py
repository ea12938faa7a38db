"""The shape of a model: where each parameter sits in a vector, and how each term is computed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Floats, Ints

if TYPE_CHECKING:
    from medmatch_dist.match.data.terms import Column

_SLOPE, _PLACE, _MIXED, _PAIR = range(4)  # the kinds of channel, in the kernels' order


class Blocks(NamedTuple):
    """A parameter vector split into its parts. The letters are those of docs/methods/match.md.

    Attributes:
        human_capital: alpha.
        human_capital_sd: sigma.
        utility: beta.
        taste_sd: tau, for the random coefficients.
        idiosyncratic_sd: s, as an array of one value. It is empty in a model without them.
        outside: gamma. It is empty in a model without an outside option.
        program_sd: The standard deviation of xi, as an array of one value. It is empty unless the
            order of choice is observed, because xi is otherwise the unit of utility.
    """

    human_capital: Floats
    human_capital_sd: Floats
    utility: Floats
    taste_sd: Floats
    idiosyncratic_sd: Floats
    outside: Floats
    program_sd: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of the model, which all markets share.

    A *channel* is one product of a resident's weight and something about the program. The kinds
    slope, place and mixed are defined in `assignment/kernel.py`. A pair channel is any
    that has a pair covariate.

    Attributes:
        cuts: The three positions at which alpha, sigma, beta and tau meet in a parameter vector.
        is_common: (terms,), 1 where the term's mean effect is the same for every resident.
        channel: (terms,), the channel of a term that differs between residents, or -1.
        channel_terms: For each channel, its first term.
        random_terms: The indices of the terms that have a random coefficient.
        place_terms: The indices of the terms that have a same() and no pair covariate.
        pair_terms: The indices of the terms that have a pair covariate.
        value_terms: For each slope and mixed channel, the term that supplies its program values.
        key_terms: For each place and mixed channel, the term that supplies its keys.
        counts: Three tuples, as long as the numbers of slope, place and mixed channels. The
            assignment kernel takes its counts in this form, so that it is compiled for them.
        has_shock: Whether each resident has an idiosyncratic taste for each program.
        outside_terms: The number of terms in the outside option's utility, or 0 without one.
        has_priority: Whether the order of choice is observed.
    """

    cuts: tuple[int, int, int]
    is_common: Ints
    channel: Ints
    channel_terms: Ints
    random_terms: Ints
    place_terms: Ints
    pair_terms: Ints
    value_terms: Ints
    key_terms: Ints
    counts: tuple[tuple[int, ...], ...]
    has_shock: bool = False
    outside_terms: int = 0
    has_priority: bool = False

    @classmethod
    def of(
        cls, human_capital: int, groups: int, utility: Sequence["Column"], random: Sequence[int]
    ) -> Self:
        """Assign the utility terms to channels.

        Terms that differ only in their resident's factor share a channel.

        Args:
            human_capital: The number of human-capital terms.
            groups: The number of variance groups, including the reference.
            utility: The utility terms.
            random: The indices of those that have a random coefficient.
        """
        kinds = [_channel_kind(column) for column in utility]
        is_common = [
            k == _SLOPE and not c.resident.name for k, c in zip(kinds, utility, strict=True)
        ]
        channel = np.full(len(utility), -1)
        first_terms: dict[tuple[str, ...], int] = {}  # the first term of each channel
        for term in sorted(range(len(utility)), key=kinds.__getitem__):
            if term in random or not is_common[term]:
                column = utility[term]
                factors = column.program, column.place, column.pair
                signature = tuple(factor.name if factor else "" for factor in factors)
                first = first_terms.setdefault(signature, term)
                channel[term] = len(first_terms) - 1 if first == term else channel[first]
        slope, place, mixed = (
            [term for term in first_terms.values() if kinds[term] == kind]
            for kind in (_SLOPE, _PLACE, _MIXED)
        )
        first_utility = human_capital + groups - 1
        return cls(
            cuts=(human_capital, first_utility, first_utility + len(utility)),
            is_common=np.array(is_common, dtype=np.int64),
            channel=channel,
            channel_terms=np.array(list(first_terms.values()), dtype=np.int64),
            random_terms=np.array(random, dtype=np.int64),
            place_terms=np.flatnonzero([kind in (_PLACE, _MIXED) for kind in kinds]),
            pair_terms=np.flatnonzero([kind == _PAIR for kind in kinds]),
            value_terms=np.array(slope + mixed, dtype=np.int64),
            key_terms=np.array(place + mixed, dtype=np.int64),
            counts=tuple((0,) * len(terms) for terms in (slope, place, mixed)),
        )

    @cached_property
    def located_terms(self) -> Ints:
        """The terms whose value depends on where a resident is from: same() and pair terms."""
        return np.union1d(self.place_terms, self.pair_terms)

    @property
    def has_many_terms(self) -> bool:
        """Whether utility has so many terms that work on each pair of them would be felt."""
        return len(self.is_common) > 100

    def split(self, parameters: Floats) -> Blocks:
        """Return the parts of a parameter vector, as views of it."""
        a, b, c = self.cuts
        d = c + len(self.random_terms)
        e = d + self.has_shock
        f = e + self.outside_terms
        v = parameters
        return Blocks(v[:a], v[a:b], v[b:c], v[c:d], v[d:e], v[e:f], v[f:])


def _channel_kind(column: "Column") -> int:
    if column.pair is not None:
        return _PAIR
    if column.place is None:
        return _SLOPE
    return _MIXED if column.program.name else _PLACE
