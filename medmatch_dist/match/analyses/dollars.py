"""Preferences in dollars of salary: Tables 7 and 8."""

from functools import partial
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.match.analyses.base import OnMarkets, dollar_term
from medmatch_dist.match.analyses.bench import Bench, Draws
from medmatch_dist.match.market import Market
from medmatch_dist.match.model import Model
from medmatch_dist.match.rows import Rows
from medmatch_dist.match.shards import Shocks
from medmatch_dist.match.utilities import utility_matrix
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation

_QUARTILES = ("lowest quartile", "second quartile", "third quartile", "highest quartile")
Categories = dict[tuple[str, str], Flags]


class Dollars(AtParameters, OnMarkets):
    title = "Preferences in dollars"
    captions: ClassVar = {
        "": Caption(
            "Salary that a resident would give up for the stated change: one standard deviation "
            "across programs, or 1 for an indicator."
        ),
        "distribution": Caption(
            "Mean utility net of salary, in dollars, against the average program of the market. "
            "The last row is its standard deviation over residents and programs."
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
        at = rows.positions["program"]
        traits = {
            name: values[at[counted]] for name, values in model.design.columns["program"].items()
        }
        traits.pop(model.design.terms[salary].program.name)
        if self.by is not None:
            traits = rows.keep(counted).values(self.by, "analysis.by", every_level=True)
        categories: Categories = {}
        for name, values in traits.items():
            for label, members in _categories(values).items():
                categories[name, label] = np.zeros(len(rows), dtype=bool)
                categories[name, label][counted] = members
        changes = {
            term.name: _change(term.program.values[at[offered]]) for term in model.design.terms
        }
        return Simulation(partial(self._run, changes, categories, offered))

    def _run(
        self, changes: dict[str, float], categories: Categories, offered: Flags, bench: Bench
    ) -> Findings:
        if not bench.has_dollars():
            return Findings()
        markets, salary = self.chosen(bench.model), bench.model.design.salary
        found = bench.simulate(_net_utility, {market.name: (salary,) for market in markets})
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
        values = _values(bench, changes)
        tables = {
            "": values,
            "distribution": labels.join(bench.in_dollars(Draws.joined(statistics)).summary()),
        }
        figure = {"kind": "intervals", "table": "", "caption": "Dollars, with 95% intervals."}
        return Findings(tables, [figure] if len(values) else [])


def _net_utility(market: Market, point: Floats, shocks: Shocks, draw: int, salary: int) -> Floats:
    """Each program's mean over residents, and last the variance. A resident's own mean is zero."""
    utility, offered = utility_matrix(market, point, shocks, salary), market.capacity > 0
    utility -= utility.mean(axis=1, where=offered, keepdims=True)
    return np.append(utility.mean(axis=0), np.mean(utility**2, where=offered))


def _change(values: Floats) -> float:
    return 1.0 if np.isin(values, (0, 1)).all() else float(values.std(ddof=1))


def _categories(values: Floats) -> dict[str, Flags]:
    """Equal values share a quartile, so some may be empty and are left out."""
    if np.isin(values, (0, 1)).all():
        groups = {"yes": values == 1, "no": values == 0}
    else:
        quartile = np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
        groups = {label: quartile == k for k, label in enumerate(_QUARTILES)}
    return {label: members for label, members in groups.items() if members.any()}


def _values(bench: Bench, changes: dict[str, float]) -> pd.DataFrame:
    """The run's willingness to pay, with its errors and intervals, for each term's change."""
    design = bench.model.design
    assert design.salary is not None
    point = pd.Series(bench.point, design.parameters)
    worth = point.pop(f"utility:{design.utility[design.salary]}")
    point = point[~point.index.str.startswith("human_capital")]
    table = pd.DataFrame({"estimate": bench.model.sections.spec.salary_unit * point / worth})
    if bench.is_estimate and "willingness_to_pay" in bench.result.tables:
        table = bench.result.tables["willingness_to_pay"].set_index("name")
    change = pd.Series([changes[name.split(":", 1)[1]] for name in table.index], table.index, float)
    table = table.reindex(columns=["estimate", "std_error", "lower", "upper"]).mul(change, axis=0)
    table.insert(0, "change", change)
    return table.reset_index(names="name")
