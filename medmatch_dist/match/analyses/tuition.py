"""Implicit tuition under competitive salaries (section 8.3): Tables 9 and 10."""

from functools import partial
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.analyses.base import OnMarkets, dollar_term
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.data.market import Market
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.model import Model
from medmatch_dist.match.simulation.shards import Shocks
from medmatch_dist.match.simulation.utilities import human_capital, utility_matrix
from medmatch_dist.match.solvers.competitive import Method, Optimal, equilibria
from medmatch_dist.stats.regression import regress
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation

_EXTREMES: tuple[Optimal, Optimal] = ("worker", "program")
_PERCENTILES = (5, 25, 75, 95)
_STATISTICS = ("mean", "median", "standard deviation", *(f"{p}th percentile" for p in _PERCENTILES))
Terms = dict[str, Floats]


class Tuition(AtParameters, OnMarkets):
    """Finds what residents would implicitly pay for their training if salaries were competitive.

    Each draw solves an assignment game whose surplus is utility without the salary term. See
    docs/analyses.md.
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
    }

    kind: Literal["tuition"] = "tuition"
    method: Method = "flow"
    controls: str | None = None

    def plan(self, model: Model) -> Simulation:
        salary = model.design.terms[dollar_term(model, self.kind)]
        rows = Rows.of(model.tables, self.rosters(model), "programs")
        own = model.design.columns["program"]
        controls = {k: v[rows.positions["program"]] for k, v in own.items() if k != salary.name}
        if self.controls is not None:
            controls = rows.values(self.controls, "analysis.controls")
        return Simulation(partial(self._compute, rows, controls))

    def _compute(self, rows: Rows, controls: Terms, context: MatchContext) -> Findings:
        if not context.has_dollars():
            return Findings()
        model, markets = context.model, self.chosen(context.model)
        solved = context.simulate(
            _solve, {m.name: (model.design.salary, self.method) for m in markets}
        )
        unpacked = [_prices_and_payments(solved[m.name], m.programs) for m in markets]
        prices, paid = zip(*unpacked, strict=True)
        pooled = Draws.joined(prices)
        parts = [_distribution(context, draws) for draws in paid]
        by_market = pd.concat(parts, keys=list(solved), names=["market"])
        ids = np.concatenate([roster.program_ids for roster in self.rosters(model)])
        seats = np.concatenate([market.capacity for market in markets])
        programs = pd.DataFrame({"market": rows.market, "program": ids, "seats": seats})
        programs = programs.join(context.in_dollars(pooled.map(lambda row: row[0])).summary())
        found = Findings(
            {
                "": _distribution(context, Draws.joined(paid)),
                "markets": by_market.reset_index("market").reset_index(drop=True),
                "programs": programs[seats > 0].reset_index(drop=True),
            }
        )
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
        if full := [m.name for m in markets if m.residents >= m.capacity.sum()]:
            found.warnings.append(
                f"Market {listing(full)} has no empty seat, so the level of tuition rests on what "
                "residents could do elsewhere, which the data do not show. Any residents beyond "
                "the seats are left out, lowest human capital first. Worker-optimal tuition is a "
                "lower bound, and program-optimal tuition is not an upper one."
            )
        return found


def _solve(
    market: Market, point: Floats, shocks: Shocks, draw: int, salary: int, method: Method
) -> Floats:
    """Solve one draw's assignment game on a worker, in units of utility.

    Footnote 5 of the appendix puts everyone to work, by making each resident's worst program just
    acceptable. With an empty seat anywhere, that choice changes no tuition: a resident's
    alternative is then always another program, however valuable her output makes working.

    Returns:
        One vector: each program's lowest tuition, then each program's number of residents, and
        then the most that each resident could be charged.
    """
    surplus, seats = utility_matrix(market, point, shocks, salary), market.capacity.sum()
    if market.residents > seats:
        surplus = surplus[np.argsort(-human_capital(market, point, shocks), kind="stable")[:seats]]
    surplus -= surplus.min(axis=1, where=market.capacity > 0, initial=np.inf, keepdims=True)
    # A resident would be indifferent between her worst program and none. The margin makes her work.
    margin = 1e-6 * (surplus.max() or 1.0)
    surplus += margin
    lowest, highest = equilibria(surplus, market.capacity, method, _EXTREMES)
    filled = np.bincount(lowest.assignment, minlength=market.programs)
    own, alternative = (np.arange(len(surplus)), highest.assignment), highest.payoff
    if len(surplus) < seats and np.count_nonzero(filled < market.capacity) == 1:
        # The residents of the only program with room have no other free seat to move to. At the
        # other programs' prices their best alternative can be below zero, the value of their worst
        # program. `highest.payoff` stops at zero, so the alternative is computed again here.
        net = np.where(market.capacity > 0, surplus - highest.tuition, -np.inf)
        net[own] = -np.inf
        alternative = np.where(np.isfinite(best := net.max(axis=1)), best, alternative)
    charged = surplus[own] - alternative
    return np.concatenate(
        [np.where(lowest.tuition < margin / 2, 0, lowest.tuition), filled, charged]
    )


def _prices_and_payments(solved: Draws, programs: int) -> tuple[Draws, Draws]:
    """Split the vectors of `_solve` into two arrays for each draw.

    The first is (2, programs): the lowest tuition, and the number of residents. The second is
    (2, residents): the tuitions paid in the worker-optimal and the program-optimal equilibrium.
    Its two rows list the residents in different orders.
    """

    def paid(row: Floats) -> list[Floats]:
        tuition, filled, charged = np.split(row, [programs, 2 * programs])
        return [np.repeat(tuition, filled.astype(np.int64)), charged]

    return solved.map(lambda row: row[: 2 * programs].reshape(2, -1)), solved.map(paid)


def _distribution(context: MatchContext, paid: Draws) -> pd.DataFrame:
    """Tabulate the distribution of tuition over residents, in dollars, at both extremes."""

    def statistics(row: Floats) -> list[list[float]]:
        return [[p.mean(), np.median(p), p.std(), *np.percentile(p, _PERCENTILES)] for p in row]

    labels = [(f"{extreme}-optimal", name) for extreme in _EXTREMES for name in _STATISTICS]
    table = pd.DataFrame(labels, columns=["equilibrium", "statistic"])
    return table.join(context.in_dollars(paid.map(statistics)).summary())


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
