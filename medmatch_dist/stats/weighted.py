"""Statistics in which a row of weight 9 counts as nine rows, as with Stata's frequency weights."""

from collections.abc import Mapping, Sequence

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.design import INTERCEPT
from medmatch_dist.errors import InputError
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.regression import COLLINEAR, RegressionFit


def weighted_quantiles(values: Floats, weights: Floats, shares: Sequence[float]) -> list[float]:
    """Return what `np.quantile` would, if each value were repeated as often as its weight.

    Lay the sorted values end to end, each as long as its weight. A quantile is then their mean over
    the length of one row, or of the lightest if that is less. So weights need not be whole.
    """
    order = np.argsort(values, kind="stable")
    values, ends = values[order], np.append(0.0, np.cumsum(weights[order]))
    width, found = min(1.0, weights.min()), []
    for share in shares:
        start = share * (ends[-1] - width)
        covered = np.diff(np.clip(ends, start, start + width)) / width
        covered[covered < 1e-9] = 0.0  # rounding error, which would move a quantile off a tie
        main = values[covered.argmax()]
        found.append(float(main + covered @ (values - main)))
    return found


def weighted_regress(
    outcome: Floats, terms: Mapping[str, Floats], weights: Floats
) -> RegressionFit:
    """Fit b = (X'WX)^-1 X'Wy, with an intercept.

    With n the sum of the weights, k coefficients and residuals e, the covariance is e'We / (n - k)
    (X'WX)^-1. Terms that earlier ones span are dropped, as in `regress`.
    """
    total, root, labels = weights.sum(), np.sqrt(weights), list(terms)
    raw = np.array(list(terms.values())).reshape(len(terms), len(outcome)).T
    means, mean = weights @ raw / total, weights @ outcome / total
    x, y = raw - means, outcome - mean
    x *= np.abs(x).max(axis=0) > 1e-11 * np.abs(raw).max(axis=0)  # a constant becomes exactly zero
    collinear = dependent_columns(root[:, None] * x, COLLINEAR)
    kept = [k for k in range(len(terms)) if k not in collinear]
    if (df := round(total) - len(kept) - 1) < 1:
        raise InputError(
            f"The regression has {total:g} observations, counted by any weights, for "
            f"{len(kept) + 1} coefficients. Use fewer terms."
        )
    basis, triangle = np.linalg.qr(root[:, None] * x[:, kept])
    slopes = np.linalg.solve(triangle, basis.T).T
    effects = np.column_stack([slopes, root / total - slopes @ means[kept]])  # W^(1/2) X (X'WX)^-1
    coefficients = slopes.T @ (root * y)
    residuals = y - x[:, kept] @ coefficients
    squares = float(weights @ residuals**2)
    unexplained = squares / float(weights @ y**2) if np.ptp(outcome) > 0 else np.nan
    return RegressionFit(
        names=[*(labels[k] for k in kept), INTERCEPT],
        dropped=[labels[k] for k in collinear],
        coefficients=np.append(coefficients, mean - means[kept] @ coefficients),
        covariance=effects.T @ effects * squares / (total - len(kept) - 1),
        residuals=residuals,
        influence=effects * (root * residuals)[:, None],
        df=df,
        r_squared=1 - unexplained,
        adjusted_r_squared=1 - unexplained * (total - 1) / (total - len(kept) - 1),
    )
