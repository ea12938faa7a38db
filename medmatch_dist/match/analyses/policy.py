"""Subsidies and changes in seats, in general and partial equilibrium (long appendix D.2)."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from medmatch_dist import limits
from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.analyses import warning_kinds as kinds
from medmatch_dist.match.analyses.base import OnMarkets
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.analyses.one_draw.intervention import (
    IS_PROBABILITY,
    OUTCOMES,
    Intervention,
    Scenario,
    outcomes,
)
from medmatch_dist.match.analyses.one_draw.places import Places
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.pairs.factor import market_pairs
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.data.sample import MAX_SEATS
from medmatch_dist.match.data.terms import Column
from medmatch_dist.match.model.market import Market, PairValues
from medmatch_dist.match.people import Residents
from medmatch_dist.runtime.streams import stream
from medmatch_dist.settings import Finite
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation
from medmatch_dist.workflow.maps import WithMap
from medmatch_dist.workflow.people import RowGroups


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


_OneOrMore = BeforeValidator(_as_tuple), Field(min_length=1, max_length=limits.LISTED)
_Seats = Annotated[int, Field(ge=-MAX_SEATS, le=MAX_SEATS)]
_WELFARE, _COST, _ADDED = (
    OUTCOMES.index(("general", name)) for name in ("change in welfare", "cost", "change in matches")
)
_UNMATCHED, _LEFT_OUT = (
    OUTCOMES.index(("general", name)) for name in ("change in unmatched", "left out of welfare")
)


class Policy(AtParameters, OnMarkets, WithMap):
    """Simulates the match again after a subsidy or a change in seats at chosen programs.

    In general equilibrium, all the chosen programs change at once. In partial equilibrium, each
    changes alone. Other programs do not respond. It writes these tables:

    - `policy`: for each scenario, the baseline and the changes in matches, in the quality of
      residents, in welfare and in cost, over all markets.
    - `policy_markets`: the same in each market.
    - `policy_map`, if the programs have coordinates: for each scenario and place, the programs
      there, their observed `residents`, the simulated `baseline` matches, and the change in matches
      in general equilibrium (`estimate`).
    """

    title = "Policy"
    captions: ClassVar = {
        "": Caption(
            "Effects at the chosen programs, added up over markets. Quality is the chance that one "
            "of their residents outranks one of the others'. Welfare and costs are in dollars."
        ),
        "markets": Caption("The same in each market.", True),
        "map": Caption(
            "Matches at each place without the policy, and the change in them in general "
            "equilibrium, added up over markets.",
            True,
        ),
    }

    kind: Literal["policy"] = "policy"
    where: str | None = Field(
        default=None,
        description=(
            'A condition that picks the programs that qualify, such as `"rural == 1"`. If you '
            "leave it out, all qualify."
        ),
    )
    share: Annotated[float, Field(gt=0, le=1)] = Field(
        default=1.0,
        description=(
            "The share of the qualifying programs that get the policy. They are picked at random, "
            "anew in each draw."
        ),
    )
    subsidy: Annotated[tuple[Finite, ...], *_OneOrMore] = Field(
        default=(0.0,),
        description=(
            "The dollars added to the salary at each chosen program. Give a number, or a list to "
            "compare several. It needs `spec.salary`."
        ),
    )
    seats: Annotated[tuple[_Seats, ...], *_OneOrMore] = Field(
        default=(0,),
        description=(
            "The seats added to each chosen program. A negative number removes seats, down to "
            "none. Give a number or a list. Every pairing with a `subsidy` is one scenario, "
            "and there can be up to 1,000,000."
        ),
    )
    seat_cost: Finite = Field(
        default=0.0,
        description=(
            "The cost in dollars of each added seat, whether it fills or not. A removed seat saves "
            "as much."
        ),
    )
    partial: bool = Field(
        default=True,
        description=(
            "Whether to compute the partial equilibrium too. It costs one more simulated match for "
            "each chosen program, in every draw and scenario."
        ),
    )

    @model_validator(mode="after")
    def _check_scenarios(self) -> Self:
        if (count := len(set(self.subsidy)) * len(set(self.seats))) > limits.SCENARIOS:
            raise InputError(
                f"analysis.subsidy and analysis.seats pair up into {count:,} scenarios, and the "
                f"limit is {limits.SCENARIOS:,}. List fewer values."
            )
        return self

    @property
    def scenarios(self) -> list[tuple[float, int]]:
        """Every pairing of a subsidy with a change in seats."""
        return list(itertools.product(dict.fromkeys(self.subsidy), dict.fromkeys(self.seats)))

    def plan(self, model: Model) -> Simulation:
        if not any(self.subsidy + self.seats):
            raise InputError("A policy must change something. Set analysis.subsidy or .seats.")
        rosters = self.rosters(model)
        rows = Rows.of(model.tables, rosters, "programs")
        eligible = rows.meeting(self.where, "analysis.where")
        subsidised = {dollars: _subsidised_terms(model, dollars) for dollars in self.subsidy}
        points, notes = self.coordinates(model.tables.programs)
        has_seats = np.concatenate([roster.capacity for roster in rosters]) > 0
        places = Places.of(points, rosters, has_seats | (eligible & (max(self.seats) > 0)))
        interventions = {}
        for market, roster in zip(self.chosen(model), rosters, strict=True):
            chosen = eligible[rows.market == roster.name]
            opened = replace(roster, capacity=roster.capacity + max(0, *self.seats) * chosen)
            if opened.capacity[roster.capacity == 0].any():
                _check_new_pairs(model, opened)
            current = _program_values(model.design.terms, roster)
            # `Market.program_values` will not do. It is zero for a term that is constant over the
            # programs that have seats today, and the policy may give seats to others. An outside
            # option is measured from the market's own centre, so that one must be kept.
            weights = None if market.outside is None else market.capacity
            centre = np.average(current, axis=1, weights=weights, keepdims=True)
            centre[model.design.layout.located_terms] = 0.0
            changes = {
                dollars: (
                    _program_values(terms, roster) - centre,
                    _changed_pairs(model.design.terms, terms, market, opened),
                )
                for dollars, terms in subsidised.items()
            }
            interventions[roster.name] = Intervention(
                chosen[None],  # `_compute` picks among them, in every draw
                current - centre,
                [Scenario(subsidy, seats, *changes[subsidy]) for subsidy, seats in self.scenarios],
                self.seat_cost,
                self.partial,
                by_program=places is not None,
            )
        if not any(self._picked(each.targets[0]).any() for each in interventions.values()):
            raise InputError("analysis.share is too small to pick one program. Raise it.")
        return Simulation(partial(self._compute, interventions, places, notes))

    def _picked(self, eligible: Flags) -> Flags:
        """Flag as many of the eligible programs as get the policy."""
        return np.arange(eligible.sum()) < np.floor(self.share * eligible.sum() + 0.5)

    def _targets(self, seed: int, market: str, eligible: Flags) -> Flags:
        """Return (draws, programs): where the policy applies. A `share` is picked in each draw."""
        rng, picked = stream(seed, "policy targets", market), self._picked(eligible)
        targets = np.zeros((self.draws, len(eligible)), dtype=bool)
        targets[:, eligible] = [rng.permutation(picked) for _ in range(self.draws)]
        return targets

    def _compute(
        self,
        interventions: dict[str, Intervention],
        places: Places | None,
        notes: list[str],
        context: MatchContext,
    ) -> Findings:
        design, found = context.model.design, Findings(notes=list(notes))
        in_dollars = (
            design.salary is not None and not design.salary_varies and context.has_dollars()
        )
        if not in_dollars:
            found.notes.append("Welfare is not given: it needs one positive value of a dollar.")
        arguments = {
            name: (each._replace(targets=self._targets(context.model.seed, name, each.targets[0])),)
            for name, each in interventions.items()
        }
        whole = context.simulate(outcomes, arguments)
        simulated = [part.map(lambda row: row[:, : len(OUTCOMES)]) for part in whole.values()]
        stacked = Draws.joined([part.map(lambda row: row[..., None]) for part in simulated])
        by_market = [self._table(context, part, in_dollars) for part in simulated]
        table = self._table(context, stacked.map(_over_markets), in_dollars)
        markets = pd.concat(by_market, keys=list(whole), names=["market"]).reset_index("market")
        found.tables = {"": table, "markets": markets.reset_index(drop=True)}
        residents = Residents(design, self.chosen(context.model))
        found.people |= _people(residents, interventions, found.tables)
        if places is not None:
            self._add_map(found, places, list(whole.values()))
            found.people["map"] = [residents.at_places(places.of_program, len(self.scenarios))]
        if design.outside:
            found.notes.append(
                "Residents may leave the outside option for a program, or the reverse. Welfare "
                "counts everyone, and an unmatched resident has her outside option's utility."
            )
        elif np.nan_to_num(stacked.fixed[:, :, [_UNMATCHED, _LEFT_OUT]]).any():
            found.warnings.append(kinds.POLICY_CHANGES_MATCHED())
        return found

    def _add_map(self, found: Findings, places: Places, markets: list[Draws]) -> None:
        """Map where each scenario moves residents to, and where it takes them from."""
        by_program = Draws.joined(
            [m.map(lambda row: row[:, len(OUTCOMES) :].reshape(len(row), 2, -1)) for m in markets]
        )
        by_place = by_program.map(lambda row: np.apply_along_axis(places.sums, -1, row))
        table = pd.concat([places.table] * len(self.scenarios), ignore_index=True)
        names = [_scenario_name(*scenario) for scenario in self.scenarios]
        table.insert(0, "scenario", np.repeat(names, len(places.table)))
        table["baseline"] = by_place.fixed[:, :, 0].mean(axis=0).ravel()
        found.tables["map"] = table.join(by_place.map(lambda row: row[:, 1]).summary())
        found.figures.append(
            {"kind": "map", "table": "map", "value": "estimate", "value_label": "Change in matches"}
            | {"size": "baseline", "group": "scenario"}
            | {"caption": "Where placements change. A point's area is its matches at the baseline."}
        )

    def _table(self, context: MatchContext, simulated: Draws, in_dollars: bool) -> pd.DataFrame:
        """Summarise draws of (scenarios, `OUTCOMES`), with a row for each scenario and outcome."""
        labels = [*OUTCOMES, ("general", "cost per added match")]
        welfare = simulated.map(lambda row: row[:, _WELFARE])
        if in_dollars:
            welfare = context.in_dollars(welfare)
        else:
            welfare = welfare.map(lambda row: row * np.nan)
        parts = []
        for values, dollars in zip(simulated, welfare, strict=True):
            cost_per_match = _cost_per_match(values)[..., None]
            parts.append(np.concatenate([values, cost_per_match], axis=-1))
            parts[-1][..., _WELFARE] = dollars
        summary = Draws(*parts).summary()
        # The estimate of cost per added match is the ratio of the means, because the mean of the
        # ratios is infinite if one draw adds nobody.
        last = summary.index[len(labels) - 1 :: len(labels)]
        summary.loc[last, "estimate"] = _cost_per_match(simulated.fixed.mean(axis=0))
        table = pd.DataFrame(
            [(*scenario, *label) for scenario in self.scenarios for label in labels],
            columns=["subsidy", "seats", "equilibrium", "statistic"],
        ).join(summary)
        # Keep each scenario's rows together, and within it those of each equilibrium.
        order = table["equilibrium"].map({"baseline": 0, "general": 1, "partial": 2})
        order += 3 * (table.index // len(labels))
        table = table.loc[order.sort_values(kind="stable").index]
        return table.dropna(subset="estimate").reset_index(drop=True)


def _people(
    residents: Residents, interventions: dict[str, Intervention], tables: dict[str, pd.DataFrame]
) -> dict[str, list[RowGroups]]:
    """The residents of the chosen programs are behind the rows that may give their number.

    If those programs are full, that is also their seats, and so a subsidy's cost.
    """
    is_chosen = np.concatenate([each.targets.any(axis=0) for each in interventions.values()])
    placed = np.append(is_chosen, False)[residents.program]
    members = {
        k: own[placed[own]] for k, own in zip(interventions, residents.by_market, strict=True)
    }
    people = {}
    for suffix, table in tables.items():
        is_count = table["statistic"].isin(["seats", "observed matches", "matches"])
        rows = np.flatnonzero(is_count | ((table["statistic"] == "cost") & (table["subsidy"] != 0)))
        groups = [members[table["market"][row]] if suffix else placed for row in rows]
        people[suffix] = [RowGroups(residents.people, groups, rows=rows)]
    return people


def _scenario_name(subsidy: float, seats: int) -> str:
    changes = [f"Subsidy of ${subsidy:,.10g}"] * bool(subsidy)
    changes += [f"{'seats' if subsidy else 'Seats'} {seats:+,}"] * bool(seats)
    return ", ".join(changes) or "No change"


def _check_new_pairs(model: Model, opened: Roster) -> None:
    """Refuse to give seats to a program that had none, if the tables do not describe its pairs."""
    try:
        model.tables.choices.needed_rows(opened)
        market_pairs([term.pair for term in model.design.terms], opened)
    except InputError as error:
        raise InputError(
            "analysis.seats opens programs that have no seats, so their pairs are needed too. Add "
            f"those, or leave such programs out with analysis.where. {error}"
        ) from None


def _subsidised_terms(model: Model, dollars: float) -> list[Column]:
    """Return the terms of utility if every program paid `dollars` more.

    Those that read the salary column are evaluated again. The others, and the control, are the
    design's own objects.
    """
    design, tables = model.design, model.tables
    if not dollars:
        return design.terms
    if design.salary is None:
        raise InputError("A subsidy is in dollars, so it needs spec.salary and spec.salary_unit.")
    pay = design.terms[design.salary]
    (column,) = pay.reads
    raw = tables.programs.numbers(column)
    # The salary term is linear in its column, such as pay / 10000, so two rows give its slope.
    low, high = raw.argmin(), raw.argmax()
    slope = (pay.program.values[high] - pay.program.values[low]) / (raw[high] - raw[low])
    programs = tables.programs.assign(
        column, raw + dollars / model.sections.spec.salary_unit / slope
    )
    changed = replace(tables, programs=programs).two_sided(
        model.sections.spec.utility, "spec.utility"
    )
    paid = {term.name: term for term in changed if column in term.reads}
    return [paid.get(term.name, term) for term in design.terms]


def _program_values(terms: list[Column], roster: Roster) -> Floats:
    """Return (terms, programs): the terms' program factors in one market."""
    return np.array([term.program.values for term in terms])[:, roster.program_rows]


def _changed_pairs(
    before: list[Column], after: list[Column], market: Market, roster: Roster
) -> dict[int, PairValues]:
    """Return `Scenario.pairs`, for the terms that a subsidy turns from `before` into `after`."""
    pairs = {}
    for t, old in market.pairs.items():
        if (factor := after[t].pair) is None or after[t] is before[t]:
            continue
        new = factor.in_market(roster)
        locations = np.column_stack([old.resident_location, new.resident_location])
        rows, resident_location = np.unique(locations, axis=0, return_inverse=True)
        pairs[t] = PairValues(
            np.hstack([old.table[rows[:, 0]], new.table[rows[:, 1]]]),
            resident_location.ravel(),
            np.append(old.program_location, old.table.shape[1] + new.program_location),
        )
    return pairs


def _over_markets(row: Floats) -> Floats:
    """Combine one draw's outcomes over the markets, which are on the last axis.

    Counts and dollars add up. Probabilities are averaged over the markets that have one.
    """
    known = (~np.isnan(row)).sum(axis=-1)
    divisor = np.where(known > 0, np.where(IS_PROBABILITY, known, 1), np.nan)
    return np.nansum(row, axis=-1) / divisor


def _cost_per_match(values: Floats) -> Floats:
    """Divide cost by added matches. It is infinite if none is added, and NaN at no cost."""
    cost, added = values[..., _COST], values[..., _ADDED]
    each = np.divide(cost, added, out=np.full(cost.shape, np.inf), where=added > 0)
    return np.where(cost > 0, each, np.nan)
