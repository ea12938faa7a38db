"""Implicit tuition under competitive salaries (section 8.3): Tables 9 and 10."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.analyses import warning_kinds as kinds
from medmatch_dist.match.analyses.base import OnMarkets, dollar_term
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.analyses.one_draw.assignment_game import (
    EXTREMES,
    Game,
    is_restricted,
    solve,
)
from medmatch_dist.match.analyses.one_draw.places import Places
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.people import Residents
from medmatch_dist.match.solvers.competitive import Method
from medmatch_dist.settings import Finite
from medmatch_dist.stats.regression import regress
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation
from medmatch_dist.workflow.maps import Coordinates, WithMap
from medmatch_dist.workflow.people import RowGroups

_PERCENTILES = (5, 25, 75, 95)
_STATISTICS = ("mean", "median", "standard deviation", *(f"{p}th percentile" for p in _PERCENTILES))
Terms = dict[str, Floats]


class Tuition(AtParameters, OnMarkets, WithMap):
    """Finds what residents would implicitly pay for their training if salaries were competitive.

    Implicit tuition is the amount by which a competitive salary would fall short of a resident's
    output. It is reported for the worker-optimal equilibrium, where it is lowest, and the
    program-optimal one, where it is highest. It needs `spec.salary`, with no random coefficient and
    in no other term. It writes these tables:

    - `tuition`: its distribution over residents in both equilibria (the paper's Table 9).
    - `tuition_markets`: the same in each market.
    - `tuition_programs`: each program's worker-optimal tuition.
    - `tuition_imbalance`, if utility has a `same()` term: log worker-optimal tuition regressed on
      the numbers of seats and of residents in the program's place (Table 10).
    - `tuition_map`, if the programs have coordinates: each place's worker-optimal tuition, averaged
      over its seats.
    """

    title = "Implicit tuition"
    captions: ClassVar = {
        "": Caption(
            "Dollars by which a competitive salary would fall short of a resident's output, over "
            "residents. Every competitive equilibrium lies between the two shown."
        ),
        "markets": Caption("The same in each market.", True),
        "programs": Caption("Each program's tuition, in the worker-optimal equilibrium.", True),
        "imbalance": Caption(
            "Log worker-optimal tuition regressed on the seats and residents of a program's "
            "place, with controls and an effect for each market."
        ),
        "map": Caption(
            "Worker-optimal tuition at each place, averaged over its seats in all markets.", True
        ),
    }

    kind: Literal["tuition"] = "tuition"
    method: Method = Field(
        default="flow",
        description=(
            "How to solve each draw's equilibrium. `flow` uses shortest paths over programs. "
            "`highs` solves the two linear programs of the online appendix's E.4 with HiGHS, "
            "adding columns and rows as needed. Both give the same prices."
        ),
    )
    controls: str | None = Field(
        default=None,
        description=(
            "A formula for the controls in the regressions of `tuition_imbalance`. If you leave it "
            "out, they are the program factors of `spec.utility`, apart from salary."
        ),
    )
    extra_output: Finite = Field(
        default=0.0,
        description=(
            "The dollars by which each resident's output exceeds the mean salary of her market's "
            "seats. It applies only with `spec.outside_option`, where output decides who works."
        ),
    )

    def plan(self, model: Model) -> Simulation:
        salary = model.design.terms[dollar_term(model, self.kind)]
        if self.extra_output and not model.design.outside:
            raise InputError(
                "analysis.extra_output needs spec.outside_option. Without one everyone works, and "
                "tuition does not depend on output. Remove the key."
            )
        rows = Rows.of(model.tables, self.rosters(model), "programs")
        own = model.design.columns["program"]
        controls = {k: v[rows.positions["program"]] for k, v in own.items() if k != salary.name}
        if self.controls is not None:
            controls = rows.values(self.controls, "analysis.controls")
        coordinates = self.coordinates(model.tables.programs)
        return Simulation(partial(self._compute, rows, controls, coordinates))

    def _compute(
        self, rows: Rows, controls: Terms, coordinates: Coordinates, context: MatchContext
    ) -> Findings:
        if not context.has_dollars():
            return Findings()
        model, markets = context.model, self.chosen(context.model)
        extra_output = self.extra_output / model.sections.spec.salary_unit
        game = Game(dollar_term(model, self.kind), self.method, extra_output)
        # Each draw is a linear program, which is long enough to be a task of its own.
        solved = context.simulate(solve, {m.name: (game,) for m in markets}, draws_per_task=1)
        unpacked = [_prices_and_payments(solved[m.name], m.programs) for m in markets]
        prices, paid = zip(*unpacked, strict=True)
        pooled, all_paid = Draws.joined(prices), Draws.joined(paid)
        parts = [_distribution(context, draws) for draws in paid]
        by_market = pd.concat(parts, keys=list(solved), names=["market"])
        ids = np.concatenate([market.program_ids for market in markets])
        seats = np.concatenate([market.capacity for market in markets])
        programs = pd.DataFrame({"market": rows.market, "program": ids, "seats": seats})
        programs = programs.join(context.in_dollars(pooled.map(lambda row: row[0])).summary())
        found = Findings(
            {
                "": _distribution(context, all_paid),
                "markets": by_market.reset_index("market").reset_index(drop=True),
                "programs": programs[seats > 0].reset_index(drop=True),
            }
        )
        # A program that is known to be full has as many residents as seats.
        residents = Residents(model.design, markets)
        groups = residents.by_program()
        found.people["programs"] = [RowGroups(residents.people, groups, columns=("seats",))]
        if models := _imbalance_terms(model, markets):
            found.tables["imbalance"] = _imbalance_regressions(pooled, models, controls, rows)
            free = pooled.map(lambda row: np.mean(row[0, seats > 0] <= 0)).fixed.mean()
            found.notes.append(
                f"The regressions leave out the {free:.1%} of programs with no tuition, and no log."
            )
            table = found.tables["imbalance"]
            if len(blank := table["term"][table["estimate"].isna()].unique()):
                found.notes.append(
                    f"There is no estimate of {listing(blank)} in some column: too few programs "
                    "charge tuition, or the other terms and the markets' effects span it."
                )
        found.notes += coordinates.notes
        if places := Places.of(coordinates.points, self.rosters(model), seats > 0):
            _add_map(found, places, seats.astype(float), pooled, context)
            found.people["map"] = [residents.at_places(places.of_program)]
        if model.design.outside:
            self._explain_output(found, all_paid)
        else:
            found.warnings += _full_employment_warnings(markets, paid)
        return found

    def _explain_output(self, found: Findings, paid: Draws) -> None:
        """Say what the game with an outside option assumes, and how many residents work in it."""
        sign = "plus" if self.extra_output > 0 else "less" if self.extra_output else "none"
        dollars = abs(self.extra_output)
        found.warnings.append(kinds.ASSUMED_OUTPUT(extra=sign, dollars=dollars))
        extra = kinds.ASSUMED_OUTPUT.parts["extra"][sign].format(dollars=dollars)
        found.notes.append(
            f"Each resident's output is taken to be the mean salary of her market's seats{extra}. "
            f"The figures are over the {np.mean(~np.isnan(paid.fixed[:, 0])):.1%} of residents who "
            "then prefer a program to the outside option."
        )


def _add_map(
    found: Findings, places: Places, seats: Floats, prices: Draws, context: MatchContext
) -> None:
    total = places.sums(seats)
    means = prices.map(lambda row: places.sums(np.where(seats > 0, row[0], 0) * seats) / total)
    table = places.table.assign(seats=total.astype(np.int64))
    found.tables["map"] = table.join(context.in_dollars(means).summary())
    found.figures.append(
        {"kind": "map", "table": "map", "value": "estimate", "value_label": "Implicit tuition"}
        | {"unit": "dollars", "size": "seats"}
        | {"caption": "Worker-optimal tuition. A point's area is its number of seats."}
    )


def _full_employment_warnings(markets: list[Market], paid: Sequence[Draws]) -> list[CodedWarning]:
    """Name the markets, without an outside option, in which the two figures are not both bounds."""
    full, crowded, unbounded = [], [], []
    for market, draws in zip(markets, paid, strict=True):
        if is_restricted(market):
            crowded += [market.name] * bool(np.isnan(draws.fixed).any())
            unbounded += [market.name] * bool(np.isinf(draws.fixed).any())
        elif market.residents >= market.capacity.sum():
            full.append(market.name)
    named = {
        kinds.NO_EMPTY_SEAT: full,
        kinds.RESIDENTS_LEFT_OUT: crowded,
        kinds.INFINITE_TUITION: unbounded,
    }
    return [kind(markets=listing(names)) for kind, names in named.items() if names]


def _prices_and_payments(solved: Draws, programs: int) -> tuple[Draws, Draws]:
    """Split the vectors of `solve` into two arrays for each draw.

    The first is (2, programs): the lowest tuition, and the number of residents. The second is
    (2, residents): the tuitions paid in the worker-optimal and the program-optimal equilibrium.
    Its two rows list the residents in different orders, and end with NaN for any who do not work.
    """

    def paid(row: Floats) -> list[Floats]:
        tuition, filled, charged = np.split(row, [programs, 2 * programs])
        lowest = np.repeat(tuition, filled.astype(np.int64))
        return [np.append(lowest, charged[len(lowest) :]), charged]

    return solved.map(lambda row: row[: 2 * programs].reshape(2, -1)), solved.map(paid)


def _distribution(context: MatchContext, paid: Draws) -> pd.DataFrame:
    """Tabulate the distribution of tuition over residents, in dollars, at both extremes."""
    labels = [(f"{extreme}-optimal", name) for extreme in EXTREMES for name in _STATISTICS]
    table = pd.DataFrame(labels, columns=["equilibrium", "statistic"])
    statistics = paid.map(lambda row: [_statistics(part[~np.isnan(part)]) for part in row])
    return table.join(context.in_dollars(statistics).summary())


def _statistics(paid: Floats) -> list[float]:
    """Return the `_STATISTICS` of the tuitions that residents pay. Some may be infinite."""
    if not len(paid):
        return [np.nan] * len(_STATISTICS)
    median = float(np.median(paid))
    if np.isfinite(paid).all():
        return [paid.mean(), median, paid.std(), *np.percentile(paid, _PERCENTILES)]
    # NumPy cannot interpolate towards infinity.
    is_unbounded = np.isinf(np.percentile(paid, _PERCENTILES, method="higher"))
    percentiles = np.where(is_unbounded, np.inf, np.percentile(np.nan_to_num(paid), _PERCENTILES))
    return [np.inf, median, np.inf, *percentiles]


def _imbalance_terms(model: Model, markets: list[Market]) -> list[Terms]:
    """Return the regressors of each column of Table 10, or nothing if utility has no same().

    The first column has the log of the seats in a program's place. Each of the next adds the
    residents of that place by one same() term. If there are several, the last adds them all.
    """
    supply: Terms = {}
    demand: Terms = {}
    for t, term in enumerate(model.design.terms):
        if term.place is None:
            continue
        seats, residents = [], []
        for market in markets:
            place, size = market.program_keys[t], market.program_keys[t].max() + 1
            seats.append(np.bincount(place, market.capacity)[place])
            residents.append(np.bincount(market.resident_keys[t], minlength=size)[place])
        log_seats = np.log(np.maximum(np.concatenate(seats), 1))
        if not any(np.array_equal(log_seats, other) for other in supply.values()):
            supply[f"log(seats in {term.place.name})"] = log_seats
        demand[f"log1p(residents in {term.place.name})"] = np.log1p(np.concatenate(residents))
    if not demand:
        return []
    columns = [supply, *(supply | {name: values} for name, values in demand.items())]
    if len(demand) > 1:
        columns.append(supply | demand)
    return columns


def _imbalance_regressions(
    pooled: Draws, models: list[Terms], controls: Terms, rows: Rows
) -> pd.DataFrame:
    """Regress log tuition on each of `models` in every draw, and summarise the slopes.

    Tuition stays in units of utility. In logs, the salary coefficient moves only the intercept.
    """
    market = np.unique(rows.market, return_inverse=True)[1]

    def slopes(terms: Terms, row: Floats) -> list[float]:
        tuition, filled = row
        used = (tuition > 0) & (filled > 0)
        if not used.any():
            return [np.nan] * (len(terms) + 1)
        columns = {name: values[used] for name, values in (controls | terms).items()}
        try:
            fit = regress(np.log(tuition[used]), columns, groups=market[used])
        except InputError:  # too few programs charge anything
            return [np.nan] * (len(terms) + 1)
        known = dict(zip(fit.names, fit.coefficients, strict=True))
        return [*(known.get(name, np.nan) for name in terms), fit.r_squared]

    tables = [
        pd.DataFrame({"column": number, "term": [*terms, "R-squared"]}).join(
            pooled.map(partial(slopes, terms)).summary()
        )
        for number, terms in enumerate(models, 1)
    ]
    return pd.concat(tables, ignore_index=True)
