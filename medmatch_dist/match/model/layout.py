"""The shape of a model: where each parameter sits in a vector, and how each term is computed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.parameters import ParameterBlocks, Parameters, Terms
from medmatch_dist.match.model.unobservables import Unobservables

_SLOPE, _PLACE, _MIXED, _PAIR = range(4)  # the kinds of channel, in the kernels' order


class Factors(NamedTuple):
    """The names of a utility term's factors. One that the term lacks is empty."""

    resident: str
    program: str
    place: str
    pair: str

    @property
    def kind(self) -> int:
        if self.pair:
            return _PAIR
        return _SLOPE if not self.place else _MIXED if self.program else _PLACE


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of the model, which all markets share.

    A *channel* is one product of a resident's weight and something about the program. The kinds
    slope, place and mixed are defined in `assignment/kernel.py`. A pair channel is any
    that has a pair covariate.

    Attributes:
        terms: The names of the formulas' terms, by their block of parameters.
        unobservables: What a simulation draws.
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
    """

    terms: Terms
    unobservables: Unobservables
    is_common: Ints
    channel: Ints
    channel_terms: Ints
    random_terms: Ints
    place_terms: Ints
    pair_terms: Ints
    value_terms: Ints
    key_terms: Ints
    counts: tuple[tuple[int, ...], ...]

    @classmethod
    def of(
        cls,
        terms: Terms,
        unobservables: Unobservables,
        utility: Sequence[Factors],
        random: Sequence[int],
    ) -> Self:
        """Assign the utility terms to channels. `random` lists those with a random coefficient.

        Terms that differ only in their resident's factor share a channel.
        """
        kinds = [term.kind for term in utility]
        is_common = [term.kind == _SLOPE and not term.resident for term in utility]
        channel = np.full(len(utility), -1)
        first_terms: dict[Factors, int] = {}  # the first term of each channel
        for term in sorted(range(len(utility)), key=kinds.__getitem__):
            if term in random or not is_common[term]:
                first = first_terms.setdefault(utility[term]._replace(resident=""), term)
                channel[term] = len(first_terms) - 1 if first == term else channel[first]
        slope, place, mixed = (
            [term for term in first_terms.values() if kinds[term] == kind]
            for kind in (_SLOPE, _PLACE, _MIXED)
        )
        return cls(
            terms=terms,
            unobservables=unobservables,
            is_common=np.array(is_common, dtype=np.int64),
            channel=channel,
            channel_terms=np.array(list(first_terms.values()), dtype=np.int64),
            random_terms=np.array(random, dtype=np.int64),
            place_terms=np.flatnonzero([kind in (_PLACE, _MIXED) for kind in kinds]),
            pair_terms=np.flatnonzero([kind == _PAIR for kind in kinds]),
            value_terms=np.array(slope + mixed, dtype=np.int64),
            key_terms=np.array(place + mixed, dtype=np.int64),
            counts=tuple((0,) * len(kind) for kind in (slope, place, mixed)),
        )

    @cached_property
    def located_terms(self) -> Ints:
        """The terms whose value depends on where a resident is from: same() and pair terms."""
        return np.union1d(self.place_terms, self.pair_terms)

    @property
    def has_many_terms(self) -> bool:
        """Whether utility has so many terms that work on each pair of them would be felt."""
        return len(self.is_common) > 100

    @cached_property
    def blocks(self) -> ParameterBlocks:
        """The coefficients of the formulas' terms, and the parameters of the unobservables."""
        return ParameterBlocks(self.terms, *(each.terms for each in self.unobservables))

    def split(self, point: Floats) -> Parameters:
        """Return the blocks of a parameter vector, as views of it."""
        return self.blocks.split(point)
