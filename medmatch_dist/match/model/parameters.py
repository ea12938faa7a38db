"""The model's parameters, in named blocks. The letters are those of docs/methods/match.md.

`BLOCKS` is the one place that says which kinds of parameter there are, in what order they stand in
a vector, and how each is named, bounded and started. A model gives each block its terms, or none.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats

Terms = Mapping[str, Sequence[str]]  # the names of some blocks' terms

LARGEST_EFFECT = 25.0  # of a term, in standard deviations of the unobservable beside it
IDIOSYNCRATIC, PROGRAM_SD = "taste_sd:idiosyncratic", "program_sd:unobserved"


class ParameterBlock(NamedTuple):
    """One kind of parameter. A parameter's *effect* is its value times the spread of its term.

    Attributes:
        prefix: What stands before the colon in its parameters' names.
        in_utility_units: Whether they grow in proportion when all of utility is rescaled.
        is_sd: Whether they are standard deviations that may be zero.
        is_sd_ratio: Whether they are ratios of standard deviations, which may not.
        lowest, highest, largest_effect: Their bounds, unless the user gives others. Utility has
            none, since it is limited as a whole, through its scale.
        start: The effect at which a search starts them, unless the data suggest a better one.
    """

    prefix: str
    in_utility_units: bool = True
    is_sd: bool = False
    is_sd_ratio: bool = False
    lowest: float = -np.inf
    highest: float = np.inf
    largest_effect: float = np.inf
    start: float = 0.0


BLOCKS = {
    "human_capital": ParameterBlock("human_capital", False, largest_effect=LARGEST_EFFECT),  # alpha
    "human_capital_sd": ParameterBlock(  # sigma, for each variance group but the reference
        "human_capital_sd", False, is_sd_ratio=True, lowest=0.02, highest=50.0, start=1.0
    ),
    "utility": ParameterBlock("utility"),  # beta
    "taste_sd": ParameterBlock("taste_sd", is_sd=True, start=0.5),  # tau, for random coefficients
    "idiosyncratic_sd": ParameterBlock("taste_sd", is_sd=True, start=0.5),  # s
    "outside": ParameterBlock("outside"),  # gamma
    "program_sd": ParameterBlock("program_sd", is_sd=True),  # of xi, unless xi is utility's unit
}


class Parameters(SimpleNamespace):
    """A vector's blocks, as views of it under their names. One that the model lacks is empty."""


class ParameterBlocks:
    """The blocks of one model, given the terms of those that it has.

    Attributes:
        names: The parameters' names, in the order of a vector.
        slices: Where each block stands in a vector.
    """

    def __init__(self, *parts: Terms) -> None:
        terms = {block: names for part in parts for block, names in part.items()}
        assert terms.keys() <= BLOCKS.keys()
        self.names = [f"{BLOCKS[b].prefix}:{term}" for b in BLOCKS for term in terms.get(b, ())]
        ends = [0, *accumulate(len(terms.get(block, ())) for block in BLOCKS)]
        self.slices = dict(zip(BLOCKS, map(slice, ends, ends[1:]), strict=True))

    def __contains__(self, block: str) -> bool:
        return self.slices[block].stop > self.slices[block].start

    def positions(self, block: str) -> range:
        """Return the position in a vector of each of this block's terms."""
        return range(len(self.names))[self.slices[block]]

    def flags(self, *blocks: str) -> Flags:
        """Flag the parameters that are in any of these blocks."""
        return np.isin(range(len(self.names)), [k for b in blocks for k in self.positions(b)])

    def each(self, attribute: str) -> Any:
        """Return an array with this attribute of each parameter's `ParameterBlock`."""
        sizes = [len(self.positions(block)) for block in BLOCKS]
        return np.repeat([getattr(block, attribute) for block in BLOCKS.values()], sizes)

    def split(self, point: Any) -> Parameters:
        """Return the blocks of a vector, or the columns of an array with a vector in each row."""
        return Parameters(**{block: point[..., where] for block, where in self.slices.items()})

    def extended(self, points: Floats, block: str, values: Floats | float) -> Floats:
        """Add a block of one parameter to the rows of a model that is like this one without it."""
        is_new, whole = self.flags(block), np.empty((len(points), len(self.names)))
        whole[:, ~is_new], whole[:, is_new] = points, np.reshape(values, (-1, 1))
        return whole
