"""Warnings that an estimate lies beyond the range in which the likelihood is known to be accurate.

`python -m benchmarks.accuracy.priority --laplace` measures that range.
"""

from collections.abc import Iterator

import numpy as np

from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.likelihood.distribution import CurvatureDistribution
from medmatch_dist.match.estimators.likelihood.likelihood import Evaluation
from medmatch_dist.match.model.parameters import PROGRAM_SD

_LARGEST_SPREAD, _MOST_EMPTY = 10.0, 0.9
_SLOPE_ERROR = 0.15  # in the log of the spread, for each unit of `Evaluation.isolation`
_LARGEST_BIAS = 0.5  # standard errors


def spread_is_explained(design: Design, estimates: CurvatureDistribution) -> bool:
    """Whether `reach_warnings` says why the spread is large, so that no wider bound is advised."""
    is_free = not estimates.space.fixed[-1]
    return _all_chose_alike(design) or bool(is_free and estimates.values[-1] > _LARGEST_SPREAD)


def reach_warnings(
    design: Design, at: Evaluation, estimates: CurvatureDistribution
) -> Iterator[str]:
    """Yield the gravest reason to doubt the estimate `at`, if there is one."""
    spread, is_fixed = estimates.values[-1], estimates.space.fixed[-1]
    programs = sum(np.count_nonzero(market.capacity) for market in design.markets)
    chosen = sum(len(np.unique(m.observed[m.observed >= 0])) for m in design.markets)
    error = np.sqrt(estimates.covariance()[-1, -1])
    if _all_chose_alike(design):
        yield (
            "In each market, every resident chose the same program. That shows which program is "
            "best, but not by how much or why, so no estimate here can be used, whatever the "
            "bounds. Check the residents' column of programs, and the column of markets."
        )
    elif spread == 0:
        return
    elif _SLOPE_ERROR * at.isolation * error / spread > _LARGEST_BIAS:
        yield (
            "Each resident has few likely options, and shares them with few others. The likelihood "
            f"is then less exact, and may have moved {PROGRAM_SD} and the level of the "
            "coefficients by half a standard error or more. Rely on the coefficients' ratios, or "
            "add the analysis bootstrap, whose median shows the bias."
        )
    elif spread > _LARGEST_SPREAD and not is_fixed:
        yield (
            f"{PROGRAM_SD} is {spread:.3g}, and the likelihood has been checked only up to "
            f"{_LARGEST_SPREAD:g}. Nearly every resident took the best open program of one common "
            "ranking, so the data show the programs' order far better than the gaps between them. "
            "A wider bound is no cure. Rely on that order, in the table desirability, and not on "
            "this spread or the coefficients of terms that describe programs alone."
        )
    elif programs - chosen > _MOST_EMPTY * programs and not is_fixed:
        yield (
            f"Only {chosen:,} of the {programs:,} programs were chosen by anyone, and the "
            f"estimates have been checked only with up to {_MOST_EMPTY:.0%} of programs empty. "
            f"{PROGRAM_SD} is inferred from the few best programs. Add the analysis bootstrap to "
            "check the intervals, and remove any programs that residents could not really choose."
        )


def _all_chose_alike(design: Design) -> bool:
    """Whether each market's residents are all at one program, and some market has several."""
    if any(market.outside is not None for market in design.markets):
        return False  # staying unmatched is a choice too
    matches = [market.observed[market.observed >= 0] for market in design.markets]
    return all(len(np.unique(each)) <= 1 for each in matches) and max(map(len, matches)) > 1
