"""The statistics that `fit` compares between the observed match and simulated ones."""

from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import simulate
from medmatch_dist.match.model.unobservables import Unobserved
from medmatch_dist.match.moments.sums import total_moments


class MatchStatistics(NamedTuple):
    """Computes the statistics of a match in one market, whether observed or simulated.

    Attributes:
        moments: The positions of the moments in use, in the moment kernel's output.
        bins: The number of bins of observed human capital.
        bin_of: (residents,), each one's bin.
        quality: (programs,), their common utility, standardised.
        outcomes: (outcomes, residents), the regressions' y. NaN leaves a resident out.
        terms: (programs, terms + 1), their X, with a constant first.
    """

    moments: Ints
    bins: int
    bin_of: Ints
    quality: Floats
    outcomes: Floats
    terms: Floats

    def measure(self, market: Market, assignment: Ints) -> Floats:
        """Return one vector, in five parts.

        They are the moments, each bin's mean quality, each outcome's [X'X, X'y], each bin's number
        unmatched, and each pair term's mean over the matches. X holds the `terms` of each matched
        resident's program, and y is her outcome.
        """
        moments = total_moments(market, assignment[None])[self.moments] / market.residents
        matched = assignment >= 0
        program, bin_of = assignment[matched], self.bin_of[matched]
        counts = np.bincount(bin_of, minlength=self.bins)
        totals = np.bincount(bin_of, self.quality[program], self.bins)
        parts = [moments, totals / np.where(counts > 0, counts, np.nan)]
        for outcome in self.outcomes[:, matched]:
            number, total = (
                np.bincount(program, values, market.programs)[:, None]
                for values in (1.0 * ~np.isnan(outcome), np.nan_to_num(outcome))
            )
            products = np.einsum("jk,jl->kl", self.terms, np.hstack([number * self.terms, total]))
            parts.append(products.ravel())
        parts.append(np.bincount(self.bin_of[~matched], minlength=self.bins).astype(float))
        residents = np.flatnonzero(matched)
        sums = [market.term_value(t, residents, program).sum() for t in market.layout.pair_terms]
        parts.append(np.array(sums) / (len(residents) or np.nan))
        return np.concatenate(parts)

    def split(self, measured: Floats) -> list[Floats]:
        """Split the last axis of what `measure` returns into its five parts."""
        width = self.terms.shape[1]
        sizes = len(self.moments), self.bins, len(self.outcomes) * width * (width + 1), self.bins
        return np.split(measured, np.cumsum(sizes), axis=-1)


def measure_simulated(
    market: Market, point: Floats, unobserved: Unobserved, draw: int, statistics: MatchStatistics
) -> Floats:
    """Simulate one match on a worker, and return its statistics."""
    return statistics.measure(market, simulate(market, point, unobserved)[0])
