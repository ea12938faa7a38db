"""Combining what several markets show of a quality that programs share.

Each market alone predicts its programs' unobservables, with a mean and a variance. Under a standard
normal prior, that is what one noisy measurement of each would give. Those measurements are pooled
here as in a mixed model, and are taken as independent. They are not quite, so each estimator finds
the error of the pooled prediction by simulation.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from medmatch_dist.arrays import Floats
from medmatch_dist.match.inference.common_utility import ObservedPart
from medmatch_dist.match.model.market import Market
from medmatch_dist.stats.shared_variance import indicators

_LEAST_VARIANCE = 1e-4


class Pooling:
    """Pools over the programs that have a weight in their market's average, market by market.

    Attributes:
        columns: Each market's positions among those programs.
    """

    def __init__(
        self, markets: Sequence[Market], parts: Sequence[ObservedPart], shares: Floats
    ) -> None:
        pairs = zip(markets, parts, strict=True)
        groups = np.hstack([market.quality_groups[:, part.is_bounded] for market, part in pairs])
        effects = [np.sqrt(s) * indicators(g) for s, g in zip(shares, groups, strict=True) if s]
        self._effects = sparse.hstack(effects, format="csr")
        self._own_share = max(1 - shares.sum(), 0.0)
        self._weights = [part.weights[part.is_bounded] for part in parts]
        ends = np.cumsum([0, *map(len, self._weights)]).tolist()
        self.columns = list(map(slice, ends, ends[1:]))

    def means(self, alone: Floats, variances: Floats) -> Floats:
        """Return the pooled predictions, for each row of predictions from each market `alone`."""
        precision, kept = self._precisions(variances)
        evidence, effects = alone / np.clip(variances, _LEAST_VARIANCE, 1.0), self._effects
        system = effects.T @ effects.multiply((precision * kept)[:, None])
        system = sparse.csc_array(system + sparse.eye_array(effects.shape[1]))
        solver = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        shared = effects @ solver.solve(((evidence * kept) @ effects).T)
        return self.centred((shared.T + self._own_share * evidence) * kept)

    def rough_variances(self, variances: Floats) -> Floats:
        """Return the pooled predictions' variances if each group's effect were the only one."""
        precision, kept = self._precisions(variances)
        shares = self._effects.power(2)
        return self._own_share * kept + kept**2 * (shares @ (1 / (1 + (precision * kept) @ shares)))

    def centred(self, values: Floats) -> Floats:
        """Subtract from each row of `values` its average in each market."""
        pairs = zip(self.columns, self._weights, strict=True)
        return np.hstack([values[:, own] - (values[:, own] @ w)[:, None] for own, w in pairs])

    def _precisions(self, variances: Floats) -> tuple[Floats, Floats]:
        """Each measurement's precision, and the share of it that bears on the groups' effects."""
        precision = 1 / np.clip(variances, _LEAST_VARIANCE, 1.0) - 1
        return precision, 1 / (1 + self._own_share * precision)
