"""Warnings that an estimate lies beyond the range in which the likelihood is known to be accurate.

`python -m benchmarks.accuracy.priority --laplace` measures that range.
"""

from collections.abc import Iterator

import numpy as np

from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.likelihood import warning_kinds as kinds
from medmatch_dist.match.estimators.likelihood.distribution import CurvatureDistribution
from medmatch_dist.match.estimators.likelihood.likelihood import Evaluation
from medmatch_dist.warning import CodedWarning

_LARGEST_SPREAD, _MOST_EMPTY = 10.0, 0.9
_SLOPE_ERROR = 0.15  # in the log of the spread, for each unit of `Evaluation.isolation`
_LARGEST_BIAS = 0.5  # standard errors


def spread_is_explained(design: Design, estimates: CurvatureDistribution) -> bool:
    """Whether `reach_warnings` says why the spread is large, so that no wider bound is advised."""
    is_free = not estimates.space.fixed[-1]
    return _all_chose_alike(design) or bool(is_free and estimates.values[-1] > _LARGEST_SPREAD)


def reach_warnings(
    design: Design, at: Evaluation, estimates: CurvatureDistribution
) -> Iterator[CodedWarning]:
    """Yield the gravest reason to doubt the estimate `at`, if there is one."""
    spread, is_fixed = estimates.values[-1], estimates.space.fixed[-1]
    programs = sum(np.count_nonzero(market.capacity) for market in design.markets)
    chosen = sum(len(np.unique(m.observed[m.observed >= 0])) for m in design.markets)
    error = np.sqrt(estimates.covariance()[-1, -1])
    if _all_chose_alike(design):
        yield kinds.ALL_CHOSE_ALIKE()
    elif spread == 0:
        return
    elif _SLOPE_ERROR * at.isolation * error / spread > _LARGEST_BIAS:
        yield kinds.FEW_OPTIONS()
    elif spread > _LARGEST_SPREAD and not is_fixed:
        yield kinds.COMMON_RANKING(spread=spread, largest=_LARGEST_SPREAD)
    elif programs - chosen > _MOST_EMPTY * programs and not is_fixed:
        yield kinds.MOSTLY_EMPTY(chosen=chosen, programs=programs, share=_MOST_EMPTY)


def _all_chose_alike(design: Design) -> bool:
    """Whether each market's residents are all at one program, and some market has several."""
    if any(market.outside is not None for market in design.markets):
        return False  # staying unmatched is a choice too
    matches = [market.observed[market.observed >= 0] for market in design.markets]
    return all(len(np.unique(each)) <= 1 for each in matches) and max(map(len, matches)) > 1
