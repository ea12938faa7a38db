"""The figures of a match job, in terms of the base cells of `match_jobs`."""

import re
from functools import partial

import numpy as np

from tests.disclosure.ledger import Ledger

_NO_PEOPLE = """parameters covariance ratios willingness_to_pay moments dropped_moments search
overidentification sensitivity first_step idiosyncratic_test shared_quality"""


def read(draft, result, file):
    cells = draft.cells
    sums = {"score": (cells["n"] * cells["score"]).fillna(0).to_numpy()}
    ledger = Ledger(cells, result.tables, sums)
    figures = _Figures(ledger, draft, result)
    figures.estimate()
    for keys in draft.job["analysis"]:
        markets = (
            ledger.among("market", keys["markets"]) if "markets" in keys else ~figures.held_out
        )
        if hasattr(figures, keys["kind"]):
            getattr(figures, keys["kind"])(keys["name"], keys, markets)
        else:
            assert keys["kind"] in ("dollars", "slices", "scale_profile", "bootstrap")
            ledger.no_people(*result.analyses[keys["name"]]["tables"])
    return ledger


class _Figures:
    def __init__(self, ledger, draft, result):
        self.ledger, self.draft, self.result = ledger, draft, result
        self.matched, self.unmatched = ledger.where(what="matched"), ledger.where(what="unmatched")
        self.all, self.empty = self.matched | self.unmatched, ledger.where(what="empty")
        self.held_out = ledger.cells["market"].isin(draft.job["estimate"]["holdout"]).to_numpy()

    def meeting(self, condition):
        """The cells that meet a condition such as "degree != 'md'", or all if there is none."""
        if condition is None:
            return self.ledger.where()
        column, sign, value = condition.replace("'", "").split()
        return self.ledger.where(**{column: value}) == (sign == "==")

    def program(self, row):
        return self.ledger.where(market=row["market"], program=row["program"])

    def estimate(self):
        ledger = self.ledger
        for row in ledger.rows("markets"):
            here = ledger.where(market=row["market"])
            row.about(here & self.all, "residents").neutral("programs")
            row.count("unmatched", here & self.unmatched, of=here & self.all)
            row.tally("seats", here & (self.matched | self.empty))
            row.tally("empty_seats", here & self.empty)
        for row in ledger.rows("desirability"):
            row.about(self.program(row) & self.matched, "residents").neutral(*row.values)
        ledger.sentence("# residents and", self.all & ~self.held_out)
        ledger.no_people(*_NO_PEOPLE.split())

    def indicator(self, trait):
        """The cells in which a trait is 1, or None if it is an amount."""
        if level := re.fullmatch(r"C\((\w+)\)\[(?:T\.)?(\w+)\]", trait):
            return self.ledger.where(**{level[1]: level[2]})
        return {"foreign": self.ledger.where(foreign=1), "(unmatched)": self.unmatched}.get(trait)

    def summary(self, row, prefix, markets, chosen):
        count, mean, sd = (prefix + column for column in ("count", "mean", "sd"))
        trait, people = row["trait"], self.all & markets & chosen
        if row["side"] == "residents":
            row.about(people, count)
            if (cells := self.indicator(trait)) is None:
                row.mean(mean, trait, people)
            else:
                row.share(mean, people & cells, people)
                row.share_sd(sd, people & cells, people)
            return
        total, matched = partial(np.multiply, row[count]), self.matched & markets
        if trait == "(seats)":
            row.tally(mean, matched | self.empty & markets, to=total)
        elif trait == "(matches)":
            row.count(mean, matched, to=total)
            programs = self.ledger.cells[markets & self.empty].to_dict("records")
            each = [self.program(program) & matched for program in programs]
            row.spread(sd, [(None, cells, cells) for cells in each])

    def describe(self, name, keys, markets):
        ledger, chosen = self.ledger, self.meeting(keys.get("residents_where"))
        for row in ledger.rows(f"{name}_summary"):
            self.summary(row, "last_", ledger.where(market=row["last_market"]), chosen)
            row.named.add("last_sd")
            self.summary(row, "", markets, chosen)
        people = self.matched & markets & chosen
        for suffix in "within", "sorting", "geography":
            for row in ledger.rows(f"{name}_{suffix}"):
                row.about(people, "observations")
        cells = ledger.cells
        peers = (cells["n"] * people).groupby([cells["market"], cells["program"]]).transform("sum")
        for row in ledger.rows(f"{name}_peers"):
            row.about(people & (peers != 1).to_numpy(), "observations")
        if ledger.rows(f"{name}_peers"):
            ledger.sentence("leaves out # rows", people & (peers == 1).to_numpy())
        for row in ledger.rows(f"{name}_density"):
            row.window("matches", "density")
        ledger.no_people(f"{name}_wages")

    def bins(self, keys):
        """Each cell's bin, by its resident's middle rank within her market and category."""
        residents = self.draft.tables["residents"]
        if "priority" in self.draft.job["spec"]:
            index = -residents["rank"]
        else:
            index = residents["score"] * self.result.parameters["estimate"]["human_capital:score"]
        groups = index.groupby([residents[column] for column in ["market", *keys.get("by", [])]])
        bins = ((groups.rank() - 0.5) * keys["bins"] / groups.transform("size")).astype(int) + 1
        return self.ledger.cells["resident"].map(bins).to_numpy()

    def fit(self, name, keys, markets):
        ledger, bins = self.ledger, self.bins(keys)
        for row in [*ledger.rows(f"{name}_bins"), *ledger.rows(f"{name}_unmatched")]:
            people = self.all & ledger.where(market=row["market"]) & (bins == row["bin"])
            people &= ledger.named(row.values.get("category", "all"))
            row.about(people, "residents").neutral("bin")
            row.count("matches", people & self.matched, of=people)
            if "unmatched" in row.values:
                row.count("unmatched", people & self.unmatched, of=people)
                row.share("observed", people & self.unmatched, people)
                row.share(("simulated", "sd", "gap"), people & self.unmatched, people, _observed)
            else:
                row.mean("observed", "quality", people & self.matched)
                row.mean(("simulated", "sd", "gap"), "quality", people & self.matched, _observed)
        for row in ledger.rows(f"{name}_pairs"):
            people = self.matched & ledger.where(market=row["market"])
            row.about(people, "matches").mean("observed", row["term"], people)
        ledger.no_people(name, f"{name}_moments", f"{name}_regressions")

    def regression(self, name, keys, markets):
        ledger, matched = self.ledger, self.matched & markets
        people = matched & ledger.cells[keys["outcomes"]].notna().to_numpy()
        for row in ledger.rows(name):
            row.about(people, "observations")
        ledger.sentence("leaves out # rows", matched & ~people)
        ledger.fact("residuals add up to 0", "residual", people, 0.0)
        for row in [*ledger.rows(f"{name}_residuals"), *ledger.rows(f"{name}_map")]:
            group = people & ledger.where(**{keys["residuals_by"]: row["group"]})
            row.about(group, "rows").mean("residual", "residual", group)

    def places(self, name, markets):
        """Only the residents are observed. The other columns are of programs, or simulated."""
        for row in self.ledger.rows(f"{name}_map"):
            here = markets & self.ledger.where(latitude=row["latitude"])
            row.about(here & self.matched, "residents").neutral(*row.values)
            row.tally("seats", here & (self.matched | self.empty))

    def policy(self, name, keys, markets):
        ledger, chosen = self.ledger, markets & self.meeting(keys["where"])
        for row in [*ledger.rows(name), *ledger.rows(f"{name}_markets")]:
            here = chosen & ledger.among(
                "market", [row["market"]] if "market" in row.values else []
            )
            for column in "estimate", "lower", "upper":
                if row["statistic"] == "observed matches":
                    row.count(column, here & self.matched)
                elif row["statistic"] == "seats":
                    row.tally(column, here & (self.matched | self.empty))
        self.places(name, markets)

    def tuition(self, name, keys, markets):
        for row in self.ledger.rows(f"{name}_programs"):
            row.about(self.program(row) & self.matched).neutral(*row.values)
            row.tally("seats", self.program(row) & (self.matched | self.empty))
        self.places(name, markets)
        self.ledger.no_people(name, f"{name}_markets", f"{name}_imbalance")

    def interval_regression(self, name, keys, markets):
        ledger, everyone = self.ledger, self.ledger.where(what="survey")
        for row in ledger.rows(name):
            row.about(everyone, "observations")
        for row in ledger.rows(f"{name}_brackets"):
            people = everyone & ledger.where(lower=int(row["lower"]))
            row.count("rows", people)
            row.share("share", people, everyone)
        ledger.no_people(f"{name}_prediction")


def _observed(simulated, sd, gap):
    return simulated + sd * gap
