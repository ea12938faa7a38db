"""Reasons to doubt an estimate by maximum likelihood, in plain words and with what to do."""

from collections.abc import Iterator

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.likelihood.checks.reach import (
    reach_warnings,
    spread_is_explained,
)
from medmatch_dist.match.estimators.likelihood.checks.verdict import Verdicts
from medmatch_dist.match.estimators.likelihood.choices import open_programs
from medmatch_dist.match.estimators.likelihood.distribution import CurvatureDistribution
from medmatch_dist.match.estimators.likelihood.search import Fit
from medmatch_dist.match.inference.distribution import BOUND_ADVICE
from medmatch_dist.match.inference.spreads import decoded_sd
from medmatch_dist.match.model.parameters import PROGRAM_SD
from medmatch_dist.stats.normal import NORMAL_95

_CLEAR_PERSISTENCE = 4.0  # standard deviations
_PROGRAMS_PER_TERM = 10
_NAMED_PROGRAMS = 20


def fit_warnings(design: Design, fit: Fit, estimates: CurvatureDistribution) -> Iterator[str]:
    """How the search ended, and which parameters the data do not determine."""
    space, values = estimates.space, estimates.values
    yield from reach_warnings(design, fit.final.at, estimates)
    is_explained = spread_is_explained(design, estimates)
    if not (fit.logit.converged and fit.final.converged):
        yield (
            "The search for the maximum of the likelihood did not converge. Run again with these "
            f"estimates under [estimate.start], or fix {PROGRAM_SD}."
        )
    if (separated := estimates.separation.involved).any():
        yield (
            f"The data cannot bound {listing(np.array(space.names)[separated], 20)}: the "
            "likelihood does not fall however far the estimate moves, so it is arbitrary, and has "
            "no standard error or finite interval. This is separation. It happens when some "
            "residents never take, or always take, a kind of option while it is open. Report the "
            "pattern as a rule of the market, and not as a taste of some size."
        )
    if estimates.is_flat and not is_explained:
        yield (
            "There are no standard errors, because the likelihood does not curve down in every "
            f"direction where the search ended. Fix {PROGRAM_SD}, widen any bound that was "
            "reached, or drop a term."
        )
    for k in np.flatnonzero(space.at_bound(values)):
        if space.names[k] == PROGRAM_SD and is_explained:
            continue
        advice = BOUND_ADVICE
        if space.names[k] == PROGRAM_SD and values[k] == 0:
            advice = "The choices show no differences between programs beyond the terms."
            if estimates.factor is not None:
                limit = decoded_sd(NORMAL_95 * np.linalg.norm(estimates.factor[:, -1]))
                advice += f" It could be as large as {limit:.2g} (95%)."
        yield f"{space.names[k]} ended at its bound ({values[k]:.4g}). {advice}"


def effects_warnings(design: Design, fit: Fit) -> Iterator[str]:
    """Whether there are enough programs to tell their terms from their effects."""
    programs = sum(np.count_nonzero(market.capacity) for market in design.markets)
    terms = int(design.layout.is_common.sum())
    if fit.lower[-1] < fit.upper[-1] and programs < _PROGRAMS_PER_TERM * (terms + 1):
        yield (
            f"There are only {programs} programs, which is few for the terms that describe "
            f"programs alone ({terms}). So {PROGRAM_SD} and those terms' standard errors are "
            "likely to be too small. Use fewer such terms, or more markets."
        )


def seat_notes(design: Design) -> Iterator[str]:
    """Whether the capacities could be mere counts of the residents."""
    if all((m.observed >= 0).sum() == m.capacity.sum() for m in design.markets):
        yield (
            "Every program is exactly full, so each is taken to have closed when its last resident "
            "chose it. If capacity is only the number who chose, and some programs had seats to "
            "spare, the estimates are biased."
        )


def persistence_warnings(design: Design, fit: Fit) -> Iterator[str]:
    """Whether a program that is in several markets has much the same effect in each.

    The model takes those effects as independent. The products of one program's fitted effects in
    two markets then have mean zero, and the statistic is their sum over its standard deviation.
    """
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
        yield (
            "Programs with the same id have similar effects in different markets, but the model "
            "takes them as independent. So the standard errors of terms that describe programs "
            "are too small, by a factor of up to the square root of the number of markets. "
            "Estimate one market, with the others under estimate.holdout, for errors that hold."
        )


def order_warnings(design: Design, column: str, verdicts: Verdicts) -> Iterator[str]:
    """Whether the order or the seats are at odds with the choices. At most one cause is named."""
    if verdicts.fault == "reversed":
        yield (
            f"The order of choice may be reversed. The log likelihood is higher by "
            f"{verdicts.gain:,.1f} if the resident with the highest {column} chose "
            "first. If she did, every estimate here is wrong: give spec.priority a column in which "
            "the first to choose has the lowest value, such as minus this one. Go by the "
            "market's rules, since seats that were reserved or not open can favour the wrong order."
        )
    elif verdicts.fault == "misfit":
        yield (
            f"The choices do not fit the order of {column}, and reversing it is no clear cure. "
            "Residents pass over programs that others sought, far more than the model allows, so "
            "the estimates may be badly wrong, even in sign. The usual causes are seats reserved "
            "by quota, seats that were not open, residents left out of the table, several lists "
            "or rounds merged into one, and tastes that change with rank. Check which end of the "
            "order chose first, and give each quota, list or round a market of its own, with only "
            "the seats that were open to it."
        )
    elif verdicts.fault == "seats":
        names = [
            repr(program) + (f" in market {market!r}" if len(design.rosters) > 1 else "")
            for market, programs in closed_programs(design, verdicts).items()
            for program in programs
        ]
        yield (
            f"Empty seats were passed over implausibly often, at {len(names):,} of the programs: "
            f"{listing(names, _NAMED_PROGRAMS)}. Probably they were not open, because they were "
            "reserved or withdrawn, or were taken by residents who are not in the table. Such "
            "seats can bias every estimate badly. Check each program's capacity, and give only the "
            "seats that were open to the residents in the table. If you cannot find out, set the "
            "capacity of these programs to their number of residents, and run again. The result "
            "lists them all in its diagnostics, under seats_passed_over."
        )


def closed_programs(design: Design, verdicts: Verdicts) -> dict[str, list[str]]:
    """The ids of the programs whose empty seats seem not to have been open, by market."""
    return {
        market.name: design.rosters[market.name].program_ids[programs].tolist()
        for market, programs in zip(design.markets, verdicts.given.closed, strict=True)
        if len(programs) and verdicts.fault == "seats"
    }
