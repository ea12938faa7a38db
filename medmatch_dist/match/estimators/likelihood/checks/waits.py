"""How long each seat stayed open, measured in the chances that it had of being taken.

A program's *wait* over some turns is the sum of the probabilities that those residents would choose
it if its own effect were zero. Its effect multiplies all its waits alike. So under the model its
residents arrive evenly over its total wait, however good the program is.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import digamma, polygamma

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.estimators.likelihood.choices import Choices, GroupTerms
from medmatch_dist.match.model.market import Market

_TINY = 1e-300


class Waits(NamedTuple):
    """The waits of the programs of one or more markets, which are numbered end to end.

    Attributes:
        program: (seats taken,), the program of each.
        before: (seats taken,), its wait since the program's previous resident, or since the start.
        after: (programs,), the wait after its last resident. It is zero for a full program.
    """

    program: Ints
    before: Floats
    after: Floats

    @classmethod
    def of(cls, markets: Sequence[Market], coefficients: Floats, effects: Sequence[Floats]) -> Self:
        """Measure them at these coefficients, and these effects in the order of `Choices`."""
        programs, before, after, start = [], [], [], 0
        for market, own in zip(markets, effects, strict=True):
            program, waited, rest = _market_waits(Choices(market), coefficients, own)
            programs.append(start + program)
            before.append(waited)
            after.append(rest)
            start += market.programs
        return cls(np.concatenate(programs), np.concatenate(before), np.concatenate(after))

    @property
    def taken(self) -> Ints:
        """(programs,), the numbers of residents."""
        return np.bincount(self.program, minlength=len(self.after))

    def unevenness(self) -> tuple[float, float]:
        """Return how much more each program's waits differ than the model allows, with its error.

        Given their sum, the waits before a program's m residents are the pieces of a line cut at
        m - 1 random points. Moran's statistic is m times the log of their mean, less the sum of
        their logs. This is its excess over its expectation, summed over programs, for each cut.
        """
        program = np.unique(self.program, return_inverse=True)[1]
        waits = np.maximum(self.before, _TINY)
        m = np.bincount(program)
        if not (cuts := np.sum(m - 1)):
            return 0.0, np.inf
        excess = m @ (np.log(np.bincount(program, waits)) + digamma(1) - digamma(m))
        variance = m @ (polygamma(1, 1) - m * polygamma(1, m))
        return float((excess - np.log(waits).sum()) / cuts), float(np.sqrt(variance) / cuts)


def _market_waits(
    choices: Choices, coefficients: Floats, effects: Floats
) -> tuple[Ints, Floats, Floats]:
    first, effects = choices.first, np.pad(effects, (choices.first, 0))
    waiting, options, before = np.zeros(len(effects)), [], []
    for group in choices.groups:
        utility = GroupTerms(choices, group).utility(coefficients)
        odds = np.exp(utility - utility.max(axis=1, keepdims=True))
        chances = odds / (odds @ np.exp(effects[: group.width]))[:, None]
        for chosen, row in zip(group.chosen.tolist(), chances, strict=True):
            waiting[: group.width] += row
            if chosen >= first:
                options.append(chosen - first)
                before.append(waiting[chosen])
                waiting[chosen] = 0.0
    after = np.zeros(choices.market.programs)
    after[choices.programs] = waiting[first:]
    return choices.programs[options], np.array(before), after
