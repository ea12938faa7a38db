"""Preferences in dollars of salary: Tables 7 and 8."""

from functools import partial
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.errors import listing
from medmatch_dist.match.analyses.base import OnMarkets, dollar_term
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.data.market import Market
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.model import Model
from medmatch_dist.match.simulation.shards import Shocks
from medmatch_dist.match.simulation.utilities import utility_matrix
from medmatch_dist.stats.regression import demeaned
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation

_QUARTILES = ("lowest quartile", "second quartile", "third quartile", "highest quartile")
Categories = dict[tuple[str, str], Flags]  # the programs in each (trait, category)


class Dollars(AtParameters, OnMarkets):
    """Values each utility term, and groups of programs, in dollars. See docs/analyses.md."""

    title = "Preferences in dollars"
    captions: ClassVar = {
        "": Caption(
            "Salary that a resident would give up for the stated change: one standard deviation "
            "across the programs of a market, or 1 for an indicator."
        ),
        "distribution": Caption(
            "Mean utility net of salary, in dollars, against the average program of the market. "
            "Quartiles are taken within each market. The last row is the standard deviation over "
            "residents and programs."
        ),
    }

    kind: Literal["dollars"] = "dollars"
    by: str | None = None
    where: str | None = None

    def plan(self, model: Model) -> Simulation:
        salary = dollar_term(model, self.kind)
        rows = Rows.of(model.tables, self.rosters(model), "programs")
        offered = np.concatenate([market.capacity > 0 for market in self.chosen(model)])
        counted = offered & rows.meeting(self.where, "analysis.where")
        program_rows = rows.positions["program"]
        traits = {
            name: values[program_rows[counted]]
            for name, values in model.design.columns["program"].items()
        }
        traits.pop(model.design.terms[salary].program.name)
        if self.by is not None:
            traits = rows.keep(counted).values(self.by, "analysis.by", every_level=True)
        market = np.unique(rows.market, return_inverse=True)[1]
        categories: Categories = {}
        notes = []
        for name, values in traits.items():
            groups = _categories(values, market[counted])
            for label, members in groups.items():
                categories[name, label] = np.zeros(len(rows), dtype=bool)
                categories[name, label][counted] = members
            ungrouped = ~np.any([np.zeros(len(values)), *groups.values()], axis=0)
            if ungrouped.any():
                notes.append(
                    f"{name} does not vary in market "
                    f"{listing(np.unique(rows.market[counted][ungrouped]))}, so "
                    f"{ungrouped.sum()} programs are in none of its quartiles."
                )
        changes = {
            term.name: _typical_change(term.program.values[program_rows[offered]], market[offered])
            for term in model.design.terms
        }
        return Simulation(partial(self._compute, changes, categories, offered, notes))

    def _compute(
        self,
        changes: dict[str, float],
        categories: Categories,
        offered: Flags,
        notes: list[str],
        context: MatchContext,
    ) -> Findings:
        if not context.has_dollars():
            return Findings()
        markets, salary = self.chosen(context.model), context.model.design.salary
        found = context.simulate(_net_utility, {market.name: (salary,) for market in markets})
        means = Draws.joined([found[m.name].map(lambda row: row[:-1]) for m in markets])
        variances = Draws.joined([found[m.name].map(lambda row: row[-1:]) for m in markets])
        pairs = [market.residents * np.count_nonzero(market.capacity) for market in markets]
        statistics = [
            means.map(lambda row: [row[members].mean() for members in categories.values()]),
            variances.map(lambda row: [np.sqrt(np.average(row, weights=pairs))]),
        ]
        labels = pd.DataFrame(
            [(*key, int(members.sum())) for key, members in categories.items()]
            + [("all", "standard deviation", int(offered.sum()))],
            columns=["trait", "category", "programs"],
        )
        values = _willingness_to_pay(context, changes)
        tables = {
            "": values,
            "distribution": labels.join(context.in_dollars(Draws.joined(statistics)).summary()),
        }
        figure = {"kind": "intervals", "table": "", "caption": "Dollars, with 95% intervals."}
        return Findings(tables, [figure] if len(values) else [], notes=list(notes))


def _net_utility(market: Market, point: Floats, shocks: Shocks, draw: int, salary: int) -> Floats:
    """Summarise utility without salary in one draw, on a worker.

    Each resident's mean over the programs with seats is subtracted first. The result holds each
    program's mean over residents and then, as its last entry, the variance over all pairs.
    """
    utility, offered = utility_matrix(market, point, shocks, salary), market.capacity > 0
    utility -= utility.mean(axis=1, where=offered, keepdims=True)
    return np.append(utility.mean(axis=0), np.mean(utility**2, where=offered))


def _typical_change(values: Floats, market: Ints) -> float:
    """Return the change to value: 1 for an indicator, or else a standard deviation.

    The standard deviation is within markets, pooled over them, because residents compare only the
    programs of one market. A trait of the market itself, which can enter utility only through a
    same() term, gets its overall standard deviation.
    """
    if np.isin(values, (0, 1)).all():
        return 1.0
    deviations = demeaned(values[:, None], market)
    if not deviations.any():
        return float(values.std(ddof=1))
    return float(np.sqrt(np.sum(deviations**2) / (len(values) - len(np.unique(market)))))


def _categories(values: Floats, market: Ints) -> dict[str, Flags]:
    """Group the programs by an indicator's two values, or else by the quartiles of each market.

    Equal values share a quartile, so some may be empty and are left out. A market in which all
    values are equal has no quartiles.
    """
    if np.isin(values, (0, 1)).all():
        groups = {"yes": values == 1, "no": values == 0}
    else:
        quartile = np.full(len(values), -1)
        for code in np.unique(market):
            own = values[market == code]
            if np.ptp(own) > 0:
                quartile[market == code] = np.searchsorted(np.quantile(own, [0.25, 0.5, 0.75]), own)
        groups = {label: quartile == k for k, label in enumerate(_QUARTILES)}
    return {label: members for label, members in groups.items() if members.any()}


def _willingness_to_pay(context: MatchContext, changes: dict[str, float]) -> pd.DataFrame:
    """Multiply the run's willingness to pay, with its errors and intervals, by each change."""
    design = context.model.design
    assert design.salary is not None
    point = pd.Series(context.point, design.parameters)
    salary_coefficient = point.pop(f"utility:{design.utility[design.salary]}")
    point = point[~point.index.str.startswith("human_capital")]
    table = pd.DataFrame(
        {"estimate": context.model.sections.spec.salary_unit * point / salary_coefficient}
    )
    if context.is_estimate and "willingness_to_pay" in context.result.tables:
        table = context.result.tables["willingness_to_pay"].set_index("name")
    change = pd.Series([changes[name.split(":", 1)[1]] for name in table.index], table.index, float)
    table = table.reindex(columns=["estimate", "std_error", "lower", "upper"]).mul(change, axis=0)
    table.insert(0, "change", change)
    return table.reset_index(names="name")
