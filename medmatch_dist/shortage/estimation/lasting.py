"""How much of each error lasts within a region, and what that adds to the variance of a total.

A market has three errors: demand's, supply's and the indicators'. Each is measured in its standard
deviations. Given the market's data they have a mean g and a covariance I - M, which `Errors` holds.
If a share r[k] of error k is common to two markets, then to first order

    the mean of g g' over such pairs = M diag(r) M,

from which the shares are estimated. What is not known of a market's excess demand is, to first
order, a combination of the same errors, so its covariance in two markets follows from the shares.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.shortage.likelihood.errors import Errors
from medmatch_dist.stats.clusters import group_sums
from medmatch_dist.stats.shared_variance import indicators

_ERRORS = "demand", "supply", "indicators"


class LastingShares(NamedTuple):
    """The share of each error that is common to each of some `groupings` of the markets.

    Attributes:
        groupings: Each market's group, numbered from 0, by the name of the column.
        shares: (groupings, errors).
    """

    groupings: dict[str, Ints]
    errors: Errors
    shares: Floats

    def table(self) -> pd.DataFrame:
        labels = [(c, e) for c in self.groupings for e in _ERRORS[: self.shares.shape[1]]]
        return pd.DataFrame(labels, columns=["column", "error"]).assign(share=self.shares.ravel())

    def covariances(self, members: Floats, spreads: Floats) -> Floats:
        """Return (units, totals): what pairs of different markets add to each total's variance.

        `members` is (totals, markets), and `spreads` has each market's standard deviation of excess
        demand in each unit. The part of it that is not linear in the errors is taken to be of the
        second order, and so to be correlated by the square of each share.
        """
        linear = self.errors.with_excess
        explained = np.minimum(np.sum(linear**2, axis=0), 1.0)
        rest = linear * np.sqrt((1 - explained) / np.maximum(explained, 1e-12))
        added = np.zeros((len(spreads), len(members)))
        for codes, shares in zip(self.groupings.values(), self.shares, strict=True):
            groups = indicators(codes)
            for loadings in *(np.sqrt(shares)[:, None] * linear), *(shares[:, None] * rest):
                for unit, each in enumerate(spreads * loadings):
                    sums = members @ groups.multiply(each[:, None])
                    added[unit] += np.sum(sums**2, axis=1) - members @ each**2
        return added


def lasting_shares(errors: Errors, groupings: dict[str, Ints]) -> LastingShares:
    """Estimate the shares. There is an equation for each grouping and error."""
    count = len(errors.means)
    signals, shown = errors.means.T, errors.shown.reshape(count**2, -1).T

    def over_pairs(values: Floats, codes: Ints) -> Floats:
        """The sum of products over the pairs of different markets in one group."""
        return np.sum(group_sums(values, codes) ** 2, axis=0) - np.sum(values**2, axis=0)

    def both(first: Ints, second: Ints) -> Ints:
        return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]

    products = np.hstack([over_pairs(signals, codes) for codes in groupings.values()])
    slopes = np.block(
        [
            [over_pairs(shown, both(a, b)).reshape(count, count) for b in groupings.values()]
            for a in groupings.values()
        ]
    )
    sizes = np.sqrt(np.abs(np.diag(slopes))) + 1e-12
    shares = nnls(slopes / sizes[:, None], products / sizes)[0].reshape(-1, count)
    return LastingShares(groupings, errors, shares / np.maximum(shares.sum(axis=0), 1))
