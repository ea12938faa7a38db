"""Reasons to doubt an estimate by maximum likelihood."""

from collections.abc import Iterator

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.likelihood import warning_kinds as kinds
from medmatch_dist.match.estimators.likelihood.checks.verdict import Verdicts
from medmatch_dist.match.estimators.likelihood.choices import open_programs
from medmatch_dist.match.estimators.likelihood.distribution import CurvatureDistribution
from medmatch_dist.match.estimators.likelihood.likelihood import Evaluation
from medmatch_dist.match.estimators.likelihood.search import Fit
from medmatch_dist.match.inference.spreads import decoded_sd
from medmatch_dist.match.inference.warning_kinds import AT_BOUND
from medmatch_dist.match.model.parameters import PROGRAM_SD
from medmatch_dist.stats.normal import NORMAL_95
from medmatch_dist.warning import CodedWarning

_CLEAR_PERSISTENCE = 4.0  # standard deviations
_PROGRAMS_PER_TERM = 10
_NAMED_PROGRAMS = 20
_LARGEST_SPREAD, _MOST_EMPTY = 10.0, 0.9
_SLOPE_ERROR = 0.15  # in the log of the spread, for each unit of `Evaluation.isolation`
_LARGEST_BIAS = 0.5  # standard errors


def fit_warnings(
    design: Design, fit: Fit, estimates: CurvatureDistribution
) -> Iterator[CodedWarning]:
    """How the search ended, and which parameters the data do not determine."""
    space, values = estimates.space, estimates.values
    yield from _reach_warnings(design, fit.final.at, estimates)
    # If those warnings say why the spread is large, no wider bound is advised.
    is_too_large = values[-1] > _LARGEST_SPREAD and not space.fixed[-1]
    is_explained = is_too_large or _all_chose_alike(design)
    if not (fit.logit.converged and fit.final.converged):
        yield kinds.NOT_CONVERGED()
    if (separated := estimates.separation.involved).any():
        yield kinds.SEPARATION(terms=listing(np.array(space.names)[separated], 20))
    if estimates.is_flat and not is_explained:
        yield kinds.FLAT()
    for k in np.flatnonzero(estimates.at_bound):
        name, value = space.names[k], values[k]
        if name == PROGRAM_SD and is_explained:
            continue
        if name != PROGRAM_SD or value != 0:
            yield AT_BOUND(parameter=name, value=value)
        elif estimates.factor is None:
            yield kinds.NO_PROGRAM_EFFECTS(value=value, has_limit=False)
        else:
            limit = decoded_sd(NORMAL_95 * np.linalg.norm(estimates.factor[:, -1]))
            yield kinds.NO_PROGRAM_EFFECTS(value=value, has_limit=True, limit=limit)


def _reach_warnings(
    design: Design, at: Evaluation, estimates: CurvatureDistribution
) -> Iterator[CodedWarning]:
    """The gravest sign, if any, that `at` lies beyond where the likelihood is known to be accurate.

    `python -m benchmarks.accuracy.priority --laplace` measures that range.
    """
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


def effects_warnings(design: Design, fit: Fit) -> Iterator[CodedWarning]:
    """Whether there are enough programs to tell their terms from their effects."""
    programs = sum(np.count_nonzero(market.capacity) for market in design.markets)
    terms = int(design.layout.is_common.sum())
    if fit.lower[-1] < fit.upper[-1] and programs < _PROGRAMS_PER_TERM * (terms + 1):
        yield kinds.FEW_PROGRAMS(programs=programs, terms=terms)


def seat_notes(design: Design) -> Iterator[str]:
    """Whether the capacities could be mere counts of the residents."""
    if all((m.observed >= 0).sum() == m.capacity.sum() for m in design.markets):
        yield (
            "Every program is exactly full, so each is taken to have closed when its last resident "
            "chose it. If capacity is only the number who chose, and some programs had seats to "
            "spare, the estimates are biased."
        )


def persistence_warnings(design: Design, fit: Fit) -> Iterator[CodedWarning]:
    """Whether a program that is in several markets has much the same effect in each.

    This is for a job that has them independent. The products of one program's fitted effects in
    two markets then have mean zero, and the statistic is their sum over its standard deviation.
    """
    if design.quality_columns.has_program:
        return
    ids = np.concatenate(
        [design.rosters[m.name].program_ids[open_programs(m)] for m in design.markets]
    )
    program = np.unique(ids, return_inverse=True)[1]
    effects = np.concatenate([each - each.mean() for each in fit.final.at.mean_effects])

    def over_pairs(values: Floats) -> float:
        return float(
            np.sum(np.bincount(program, values) ** 2 - np.bincount(program, values**2)) / 2
        )

    if over_pairs(effects) > _CLEAR_PERSISTENCE * np.sqrt(max(over_pairs(effects**2), 1e-12)):
        yield kinds.PERSISTENT_EFFECTS()


def order_warnings(design: Design, column: str, verdicts: Verdicts) -> Iterator[CodedWarning]:
    """Whether the order or the seats are at odds with the choices. At most one cause is named."""
    if verdicts.fault == "reversed":
        yield kinds.REVERSED(gain=verdicts.gain, column=column)
    elif verdicts.fault == "misfit":
        yield kinds.MISFIT(column=column)
    elif verdicts.fault == "seats":
        names = [
            repr(program) + (f" in market {market!r}" if len(design.rosters) > 1 else "")
            for market, programs in closed_programs(design, verdicts).items()
            for program in programs
        ]
        yield kinds.SEATS_PASSED_OVER(count=len(names), programs=listing(names, _NAMED_PROGRAMS))


def closed_programs(design: Design, verdicts: Verdicts) -> dict[str, list[str]]:
    """The ids of the programs whose empty seats seem not to have been open, by market."""
    return {
        market.name: design.rosters[market.name].program_ids[programs].tolist()
        for market, programs in zip(design.markets, verdicts.given.closed, strict=True)
        if len(programs) and verdicts.fault == "seats"
    }
