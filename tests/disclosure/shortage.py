"""Random jobs of the shortage model, and their figures. A base cell is a market in one year."""

import numpy as np
import pandas as pd

from tests.disclosure.drafts import Draft, few, files, pick, some_of
from tests.disclosure.ledger import Ledger

_NORMAL_95 = 1.959963984540054
_OWN = "indicator wants"  # the estimator of `compare` that is the job's own
_SUMS = "expected_demand", "expected_supply", "people_demanded", "people_supplied"


def draw(rng, seed, clean):
    count, years = int(rng.integers(40, 56)), [2007, 2010, 2013][: pick(rng, 2, 2, 3)]
    places = pd.DataFrame({"market": [f"H{k:02}" for k in range(count)]}).assign(
        area=rng.permutation(np.arange(count) % 4),
        coast=rng.permutation(np.arange(count) % 2),
        state=rng.integers(count // 2, size=count),
        latitude=rng.uniform(30, 45, count).round(3),
        longitude=rng.uniform(-120, -75, count).round(3),
    )
    markets = places.merge(pd.DataFrame({"year": years}), how="cross")
    size = len(markets)
    markets["w"], markets["xd"], markets["xs"] = rng.normal(size=(3, size)).round(4)
    demand = 200 - 20 * markets["w"] + 30 * markets["xd"] + 18 * rng.normal(size=size)
    supply = 200 + 12 * markets["w"] + 25 * markets["xs"] + 15 * rng.normal(size=size)
    in_logs, has_logit = seed % 3 == 2, seed % 4 in (0, 3)
    markets["fte"] = np.minimum(demand, supply).round(3)
    if in_logs:
        markets["fte"] = np.exp(markets["fte"] / 50).round(3)

    answers, silent = rng.integers(14, 40, size), rng.integers(11, 20, size) * has_logit
    if not clean:
        for row in rng.choice(size, rng.integers(1, 6), replace=False):
            answers[row] = few(rng)
        if rng.random() < 0.3:
            answers[markets["market"] == "H00"] = [few(rng) for _ in years]
    least = 1 if clean else pick(rng, 1, 1, 3)
    rows = np.repeat(np.arange(size), answers + silent)
    people = markets.loc[rows, ["market", "year"]].reset_index(drop=True)
    people["responded"] = 1 * (people.groupby(rows).cumcount() < answers[rows])
    people["age"] = rng.normal(size=len(rows)).round(2)
    level = (0.5 + 0.004 * (demand - supply)).to_numpy()
    people["wants"] = (level[rows] + 0.4 * rng.normal(size=len(rows))).round(4)
    survey = {"means": ["wants"], "least": least}
    if has_logit:
        survey["response"] = "age"
    else:
        people = people.drop(columns="responded")
    if is_weighted := rng.random() < 0.5:
        people["weight"] = rng.uniform(0.5, 2, len(rows)).round(2)

    def groups(*choices):
        return {"kind": "groups", "by": pick(rng, *choices)}

    analyses = [
        {"kind": "describe", "mapped": pick(rng, None, "fte", "w")},
        groups(["area"], ["area", "year"], ["coast", "year"]),
        groups(["state"], ["market"], ["state", "year"], ["coast"]) | {"latitude": "latitude"},
        {
            "kind": "compare",
            "models": [_OWN, "maddala_nelson"],
            "map_where": pick(rng, None, f"year == {years[-1]}"),
            "holdout": pick(rng, None, f"year == {years[0]} and coast == 1"),
        },
    ]
    analyses[2]["longitude"] = "longitude"
    job = {
        "model": "shortage",
        "data": files("markets", "respondents"),
        "spec": {
            "quantity": "log(fte)" if in_logs else "fte",
            "demand": "w + xd",
            "supply": "w + xs",
            "indicators": ["wants"],
        },
        "survey": survey,
        "estimate": {"starts": 12},
        "analysis": some_of(rng, seed, analyses),
    }
    is_kept = pd.Series(answers >= least).groupby(markets["market"]).transform("all")
    cells = markets.assign(n=answers, what=np.where(is_kept, "kept", "dropped"))
    if not has_logit:  # otherwise the means rest on the logit's weights
        weights = people["weight"] if is_weighted else np.ones(len(rows))
        cells["wants"] = np.bincount(rows, weights * people["wants"]) / np.bincount(rows, weights)
    else:
        cells = pd.concat([cells, markets.assign(n=silent, what="silent")], ignore_index=True)
    cells = cells.assign(is_people=True, year=cells["year"].astype(str))
    return Draft(job, {"markets": markets, "respondents": people}, cells)


def read(draft, result, file):
    cells, in_logs = draft.cells, draft.job["spec"]["quantity"] != "fte"
    sums = {
        name: cells[name].to_numpy() for name in ("fte", "w", "xd", "xs", "wants") if name in cells
    }
    ledger = Ledger(cells, result.tables, sums | {"log(fte)": np.log(sums["fte"])})
    figures = _Figures(ledger, in_logs)
    figures.estimate()
    for keys in draft.job["analysis"]:
        getattr(figures, keys["kind"])(keys["name"], keys)
    return ledger


class _Figures:
    def __init__(self, ledger, in_logs):
        self.ledger, self.in_logs, self.kept = ledger, in_logs, ledger.where(what="kept")

    def market(self, row):
        cells = self.kept & self.ledger.where(market=row["market"], year=row["year"])
        row.about(cells, "respondents")
        return cells

    def parts(self, variable, cells):
        every = np.eye(len(cells), dtype=bool)[cells]
        return [(variable, each, each) for each in every]

    def sums(self, row, cells, model="", in_people=False):
        """The columns that add up. `model` names an estimator other than the job's own.

        A table that is `in_people` has the figures in people under the plain columns' names.
        """
        row.neutral("markets")
        in_logs = self.in_logs and not in_people
        row.total("quantity", "log(fte)" if in_logs else "fte", cells)
        row.total("people", "fte", cells)
        if self.in_logs and cells.sum() == 1:
            row.total("quantity" if in_people else "people", "log(fte)", cells, np.log)
            if in_logs:
                row.total("quantity", "fte", cells, np.exp)
        elif in_logs:  # a sum and a product
            row.spread("quantity", self.parts("fte", cells), strict=False)
        for column in "in_shortage", "shortage_probability":
            row.total(column, f"{model} probability", cells)
        for column, variable in zip(_SUMS, _SUMS[2:] * 2 if in_people else _SUMS, strict=True):
            row.total(column, f"{model} {variable}", cells)
        units = [("excess_demand", "", _SUMS[:2]), ("excess_people", "people_", _SUMS[2:])]
        for column, prefix, sides in units:
            unit = "excess_people" if in_people else column
            ends, excess = (f"{prefix}lower", f"{prefix}upper"), f"{model} {unit}"
            row.total(column, excess, cells)
            row.total(sides, excess, cells, np.subtract)
            row.total(ends, excess, cells, lambda lower, upper: (lower + upper) / 2)
            if self.ledger.cells.market[cells].duplicated().any():
                # A market's years have covariances, so this is no sum over the cells.
                row.neutral(f"{prefix}unobserved_sd")
                continue
            row.total(f"{prefix}unobserved_sd", f"{excess} variance", cells, np.square)
            row.total((*ends, f"{prefix}std_error"), f"{excess} variance", cells, _variance)

    def by_market(self, name):
        for row in self.ledger.rows(name):
            self.sums(row, self.market(row))

    def by_group(self, name, **keys):
        for row in self.ledger.rows(name):
            cells = self.kept & self.ledger.named(row["group"])
            self.sums(row.about(cells, "respondents"), cells, **keys)

    def estimate(self):
        ledger = self.ledger
        for name in "markets", "shortage", "shortage_map":
            self.by_market(name)
        self.by_group("totals")
        for row in ledger.rows("maxima")[:1]:
            self.sums(row, self.kept)
        total = ledger.tables["totals"].iloc[-1]
        unit, observed = (
            ("excess_people", "people") if self.in_logs else ("excess_demand", "quantity")
        )
        ledger.fact("the report's excess demand", f" {unit}", self.kept, total[unit])
        ledger.fact("the report's quantity", "fte", self.kept, total[observed])
        ledger.figures[-2].pattern, ledger.figures[-1].pattern = (
            "Excess demand is #",
            "against .*?#",
        )
        for row in ledger.rows("response_weights"):
            invited = ledger.where(year=row["year"])
            answered = invited & ~ledger.where(what="silent")
            row.about(invited, "invited").count("respondents", answered, of=invited)
            row.share("response_rate", answered, invited)
        for row in ledger.rows("response_model"):
            row.about(ledger.where(year=row["year"]), "observations")
        ledger.no_people("parameters", "covariance", "standard_errors", "elasticities")
        ledger.no_people("likelihood_ratio", "rival_maxima", "lasting_shares")

    def describe(self, name, keys):
        for row in self.ledger.rows(name):
            row.about(self.kept).extreme("min", "max")
            row.total("mean", row["variable"], self.kept, lambda mean: mean * self.kept.sum())
            row.spread("sd", self.parts(row["variable"], self.kept))
        for row in self.ledger.rows(f"{name}_map"):
            cells = self.market(row)
            row.total("value", keys.get("mapped", "wants"), cells)
            if self.in_logs and keys.get("mapped") == "fte":
                row.total("value", "log(fte)", cells, np.log)

    def groups(self, name, keys):
        self.by_group(name)
        self.by_group(f"{name}_people", in_people=True)
        self.by_market(f"{name}_markets")
        self.by_market(f"{name}_map")

    def compare(self, name, keys):
        ledger = self.ledger
        for row in ledger.rows(f"{name}_totals"):
            cells = self.kept & ledger.named(row["group"])
            self.sums(row.about(cells, "respondents"), cells, row["model"].replace(_OWN, ""))
        years = ledger.among("year", keys.get("map_where", "").split()[-1:])
        for row in ledger.rows(f"{name}_map"):
            cells, model = self.kept & years & ledger.where(market=row["market"]), row["model"]
            row.about(cells, "respondents")
            for unit in "excess_demand", "excess_people":
                variable = f"{model.replace(_OWN, '')} {unit}"
                row.total(unit, variable, cells, lambda mean, cells=cells: mean * cells.sum())
        others = "coefficients", "elasticities", "tests", "correlation_tests", "forecasts"
        ledger.no_people(name, *(f"{name}_{suffix}" for suffix in others))


def _variance(lower, upper, std_error):
    """The variance of what is not observed, which is the rest of an interval's width."""
    return ((upper - lower) / 2 / _NORMAL_95) ** 2 - std_error**2
