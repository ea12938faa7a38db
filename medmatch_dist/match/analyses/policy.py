"""Subsidies and changes in seats, in general and partial equilibrium (long appendix D.2)."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.analyses.base import OnMarkets
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.analyses.intervention import (
    IS_PROBABILITY,
    OUTCOMES,
    Intervention,
    outcomes,
)
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.data.sample import MAX_SEATS, Roster
from medmatch_dist.match.model import Model
from medmatch_dist.runtime.streams import stream
from medmatch_dist.settings import Finite
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


_OneOrMore = BeforeValidator(_as_tuple), Field(min_length=1)
_Seats = Annotated[int, Field(ge=-MAX_SEATS, le=MAX_SEATS)]
_WELFARE, _COST, _ADDED = (
    OUTCOMES.index(("general", name)) for name in ("change in welfare", "cost", "change in matches")
)


class Policy(AtParameters, OnMarkets):
    """Simulates a subsidy or a change in seats at chosen programs. See docs/analyses.md.

    This class prepares each market's `Intervention` and tabulates the results. The simulation of
    one draw is in `intervention.py`.
    """

    title = "Policy"
    captions: ClassVar = {
        "": Caption(
            "Effects at the chosen programs, added up over markets. Quality is the chance that one "
            "of their residents outranks one of the others'. Welfare and costs are in dollars."
        ),
        "markets": Caption("The same in each market.", True),
    }

    kind: Literal["policy"] = "policy"
    where: str | None = None
    share: Annotated[float, Field(gt=0, le=1)] = 1.0
    subsidy: Annotated[tuple[Finite, ...], *_OneOrMore] = (0.0,)
    seats: Annotated[tuple[_Seats, ...], *_OneOrMore] = (0,)
    seat_cost: Finite = 0.0
    partial: bool = True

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
        current = np.array([term.program.values for term in model.design.terms])
        subsidised = {
            dollars: _subsidised_values(model, dollars) if dollars else current
            for dollars in self.subsidy
        }
        interventions = {}
        for roster in rosters:
            programs = roster.program_rows
            # `Market.program_values` will not do. It is zero for a term that is constant over the
            # programs that have seats today, and the policy may give seats to others.
            centre = current[:, programs].mean(axis=1, keepdims=True)
            centre[model.design.layout.place_terms] = 0.0
            interventions[roster.name] = Intervention(
                self._targets(model, roster, eligible[rows.market == roster.name]),
                current[:, programs] - centre,
                [
                    (subsidy, subsidised[subsidy][:, programs] - centre, seats)
                    for subsidy, seats in self.scenarios
                ],
                self.seat_cost,
                self.partial,
            )
        if not any(intervention.targets.any() for intervention in interventions.values()):
            raise InputError("analysis.share is too small to pick one program. Raise it.")
        return Simulation(partial(self._compute, interventions))

    def _targets(self, model: Model, roster: Roster, eligible: Flags) -> Flags:
        """Return (draws, programs): where the policy applies. A `share` is picked in each draw."""
        rng = stream(model.seed, "policy targets", roster.name)
        picked = np.arange(eligible.sum()) < np.floor(self.share * eligible.sum() + 0.5)
        targets = np.zeros((self.draws, len(eligible)), dtype=bool)
        targets[:, eligible] = [rng.permutation(picked) for _ in range(self.draws)]
        return targets

    def _compute(self, interventions: dict[str, Intervention], context: MatchContext) -> Findings:
        design, found = context.model.design, Findings()
        in_dollars = (
            design.salary is not None and not design.salary_varies and context.has_dollars()
        )
        if not in_dollars:
            found.notes.append("Welfare is not given: it needs one positive value of a dollar.")
        simulated = context.simulate(outcomes, {name: (i,) for name, i in interventions.items()})
        stacked = Draws.joined(
            [part.map(lambda row: row[..., None]) for part in simulated.values()]
        )
        by_market = {
            name: self._table(context, part, in_dollars) for name, part in simulated.items()
        }
        table = self._table(context, stacked.map(_over_markets), in_dollars)
        markets = pd.concat(by_market, names=["market"]).reset_index("market")
        found.tables = {"": table, "markets": markets.reset_index(drop=True)}
        if stacked.fixed[:, :, OUTCOMES.index(("general", "change in unmatched"))].any():
            found.warnings.append(
                "The policy changes who is matched at all. The model puts no value on being "
                "unmatched, so welfare counts only residents who are matched either way."
            )
        return found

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


def _subsidised_values(model: Model, dollars: float) -> Floats:
    """Return (terms, programs): utility's program factors if every program paid `dollars` more.

    Every term that reads the salary column is evaluated again. The control stays as it is.
    """
    design, tables = model.design, model.tables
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
    values = {term.name: term.program.values for term in [*design.terms, *changed]}
    return np.array([values[name] for name in design.utility])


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
