"""Reading ``spec.priority``, the column that gives the order in which residents chose."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.data.roles import if_present
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.data.warning_kinds import NO_CAPACITY, SINGLE_SEATS
from medmatch_dist.match.model.assignment.rules import ObservedOrder, observed_order
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.parameters import IDIOSYNCRATIC
from medmatch_dist.match.spec import Columns, Estimate, Moments, Spec
from medmatch_dist.settings import Settings, is_left_open
from medmatch_dist.warning import CodedWarning

_HUMAN_CAPITAL_KEYS = (
    *("human_capital", "human_capital_sd_by", "human_capital_sd_reference"),
    *("positive", "negative"),
)
_SIMULATION_KEYS = (
    *("preset", "draws", "budget", "generations"),
    *("two_step", "bootstrap", "replicates"),
)


def refuse_other_options(spec: Spec, moments: Moments, settings: Estimate) -> None:
    """Refuse the keys that have no meaning, or cannot be estimated, with an observed order."""
    messages = [
        f"spec.priority takes the place of spec.{key}, because the order of choice is observed "
        "and is not estimated. Keep one of them."
        for key in _changed(spec, _HUMAN_CAPITAL_KEYS)
    ]
    if spec.random_coefficients:
        messages.append(
            "spec.random_coefficients cannot be estimated with spec.priority. Remove the key, and "
            "let tastes differ by interacting those terms with columns of the residents."
        )
    if not (spec.idiosyncratic_tastes or is_left_open(spec, "idiosyncratic_tastes")):
        messages.append(
            "spec.idiosyncratic_tastes cannot be false with spec.priority, whose likelihood is "
            "that of a logit and so has these tastes. Remove the key."
        )
    for section, keys in (moments, list(Moments.model_fields)), (settings, _SIMULATION_KEYS):
        messages += [
            f"{section.section}.{key} has no meaning with spec.priority, which is estimated by "
            "maximum likelihood and not by simulated moments. Remove the key."
            for key in _changed(section, keys)
        ]
    messages += [
        f"estimate.{key}: with spec.priority, {IDIOSYNCRATIC} is the unit of utility, as in any "
        "logit, and is always 1.283. Remove it from there."
        for key in ("start", "fixed", "bounds")
        if IDIOSYNCRATIC in getattr(settings, key)
    ]
    if messages:
        raise InputError("\n".join(messages))


def _changed(section: Settings, keys: Sequence[str]) -> list[str]:
    """Return those of the keys that are not at their defaults."""
    usual = section.model_construct()
    return [key for key in keys if getattr(section, key) != getattr(usual, key)]


def order_scores(tables: Tables, rosters: Sequence[Roster], column: str) -> Floats:
    """Return the normal quantile of each resident's place in her market's order.

    The resident who chose first has the highest score. Ties are refused.
    """
    ranks, scores = tables.residents.numbers(column), np.zeros(len(tables.residents))
    tied = np.zeros(len(ranks), dtype=bool)
    for roster in rosters:
        rows = roster.resident_rows[np.argsort(-ranks[roster.resident_rows], kind="stable")]
        repeats = np.flatnonzero(np.diff(ranks[rows]) == 0)
        tied[rows[repeats]] = tied[rows[repeats + 1]] = True
        scores[rows] = ndtri((np.arange(len(rows)) + 0.5) / len(rows))
    if tied.any():
        raise tables.residents.error(
            column,
            tied,
            "a tie in the order of choice. spec.priority needs a different value for each resident "
            "of a market. Break the ties by the rule that the market used, or at random if that is "
            "unknown. If these residents chose in different markets, name the market column.",
        )
    return scores


def assumed_order(column: str) -> str:
    return (
        f"Residents are taken to have chosen one at a time, starting from the lowest {column}, "
        "each among the programs that still had a seat."
    )


def reversed_order(market: Market) -> Market:
    return replace(market, rule=ObservedOrder(observed_order(market).order[::-1]))


def passed_over(market: Market) -> Flags:
    """Flag the residents who are unmatched although the model says that they would have a seat."""
    flags = np.zeros(market.residents, dtype=bool)
    if market.outside is None:
        openings = observed_order(market).openings(market)
        turns = np.flatnonzero(market.observed[openings.order] < 0)
        flags[openings.order[turns]] = ~openings.closed(turns, np.arange(market.programs)).all(1)
    return flags


def check_order(
    markets: Sequence[Market],
    rosters: Mapping[str, Roster],
    tables: Tables,
    spec: Spec,
    columns: Columns,
) -> list[CodedWarning]:
    """Refuse a match that the order could not produce, and return warnings about the seats."""
    flags = np.zeros(len(tables.residents), dtype=bool)
    for market in markets:
        flags[rosters[market.name].resident_rows] = passed_over(market)
    if flags.any():
        remedy = (
            'If residents could decline a seat, set spec.outside_option, such as to "1". If these '
            "took no seat and no part in the match, remove their rows."
        )
        if not any(passed_over(reversed_order(market)).any() for market in markets):
            remedy = (
                "The opposite order would explain it: the first to choose must have the lowest "
                f"value, so use minus this column if she has the highest. {remedy}"
            )
        raise tables.residents.error(
            str(spec.priority),
            flags,
            f"no program, although a seat was still open at this place in the order. {remedy}",
        )
    warnings = []
    if not (columns.capacity or if_present("capacity", tables.programs)):
        warnings.append(NO_CAPACITY())
    if max(market.capacity.max() for market in markets) == 1:
        warnings.append(SINGLE_SEATS())
    return warnings
