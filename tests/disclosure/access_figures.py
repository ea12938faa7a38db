"""The figures of an access job, in terms of the base cells of `access_jobs`."""

import numpy as np
import pandas as pd

import medmatch_dist as mm
from tests.disclosure.access_jobs import TYPE, given_values
from tests.disclosure.access_physicians import Physicians, read_claims
from tests.disclosure.ledger import Ledger

_ENTRY = "patients_gained access_gained panel patients_stolen revenue revenue_stolen"
_ENTRY += " patients_gained_per_1000_dollars access_gained_patient_mean"


def read(draft, result, file):
    cells = draft.cells
    columns = [name for name in ("need", "income", "rurality") if name in cells]
    sums = {name: (cells["n"] * cells[name]).fillna(0).to_numpy() for name in columns}
    ledger = Ledger(cells, result.tables, sums)
    patients, physicians = _Patients(ledger, draft.job, result, file), Physicians(ledger)
    patients.estimate()
    physicians.payment()
    read_claims(ledger)
    for keys in draft.job["analysis"]:
        reader = patients if hasattr(patients, keys["kind"]) else physicians
        markets = ledger.among("market", keys.get("markets")) & ledger.among(
            "year", keys.get("years")
        )
        getattr(reader, keys["kind"])(keys["name"], keys, markets)
    return ledger


def _rest(share):
    return 1 - share


class _Patients:
    def __init__(self, ledger, job, result, file):
        self.ledger, self.job, self.result, self.file = ledger, job, result, file
        self.matched, self.unmatched = ledger.where(what="matched"), ledger.where(what="unmatched")
        self.all = self.matched | self.unmatched
        self.held_out = ledger.cells["market"].isin(job["estimate"]["holdout"]).to_numpy()
        self.type = ledger.cells[self.all].groupby(TYPE).ngroup()
        self.type = self.type.reindex(ledger.cells.index, fill_value=-1).to_numpy()

    def types(self, cells):
        return [self.type == k for k in np.unique(self.type[cells])]

    def without_by_type(self, cells):
        return [(None, own & self.unmatched, own & self.unmatched) for own in self.types(cells)]

    def bins(self, values, cells, count):
        """The cells of each bin that has any. A value is in the bin of its middle patient."""
        sizes = pd.Series(self.ledger.n[cells]).groupby(values[cells]).sum()
        number = ((sizes.cumsum() - sizes / 2) / sizes.sum() * count).astype(int) + 1
        of_cells = pd.Series(values).map(number).to_numpy()
        return [cells & (of_cells == k) for k in number.unique()]

    def grouped(self, name, markets):
        for row in self.ledger.rows(name):
            cells = self.all & markets & self.ledger.named(row["group"])
            yield row.about(cells, "patients"), cells

    def located(self, name):
        for row in self.ledger.rows(name):
            here = self.ledger.where(market=row["market"], location=row["location"])
            yield row.about(self.all & here, "patients"), self.all & here

    def estimate(self):
        ledger, doctors = self.ledger, self.ledger.where(what="physician-year")
        for row in ledger.rows("markets"):
            here = ledger.where(market=row["market"])
            row.about(here & self.all, "patients")
            row.count("matches", here & self.matched, of=here & self.all)
            row.tally("capacity", here & (self.matched | ledger.where(what="open")))
            row.tally("physicians", here & doctors)
            row.neutral("types", "available_pairs")
        for markets in [ledger.where(), *[~self.held_out] * self.result.is_estimated]:
            ledger.sentence("# patients and", self.all & markets)
            ledger.sentence("patients and # physicians", doctors & markets)
        ledger.no_people("parameters", "covariance", "standard_errors", "search", "waiting")
        ledger.no_people("rival_maxima")

    def trait(self, row, people):
        """A row of summary statistics, of a level or of a number."""
        ledger, name, level = self.ledger, row["variable"], row["level"]
        if level:
            value = {"no": 0, "yes": 1}.get(level, level)
            cells = people & ledger.where(**{name.replace("woman", "doctor_woman"): value})
            row.about(people).count("count", cells, of=people)
            row.share("mean", cells, people)
            return
        cells = people & ledger.cells[name].notna().to_numpy() if name in ledger.cells else people
        row.about(cells).count("count", cells, of=people)
        row.mean("mean", name, cells)
        if name != "hours":
            row.spread("sd", [(name, own & cells, own & cells) for own in self.types(cells)])

    def patient_summary(self, name, keys, markets):
        ledger, everyone = self.ledger, self.all & markets
        for row in ledger.rows(name):
            people = everyone & ledger.named(row["group"])
            if row["variable"] == "patients":
                row.about(people, "count")
            elif row["variable"] == "patient types":
                row.about(people).neutral("count")
            elif row["variable"] == "has a physician":
                side = people & (self.matched if row["level"] == "yes" else self.unmatched)
                row.about(people).count("count", side, of=people)
                row.share("mean", side, people)
                row.spread("sd", self.without_by_type(people))
            else:
                self.trait(row, people)
        for row in ledger.rows(f"{name}_without_care"):
            group = row["group"].replace("female no", "female 0").replace("female yes", "female 1")
            people = everyone & ledger.named(group)
            row.about(people, "patients").count("unmatched", people & self.unmatched, of=people)
            row.share("observed", people & self.unmatched, people)
        for row in ledger.rows(f"{name}_matches"):
            people = everyone & ledger.named(row["group"])
            row.count("unmatched", people & self.unmatched, of=people)
            self.trait(row, people & self.matched)
        if rows := ledger.rows(f"{name}_bins"):
            bins = self.bins(ledger.cells[keys["along"]].to_numpy(), everyone, keys["bins"])
        for row in rows:
            people = bins[row["bin"] - 1] & ledger.cells[row["variable"]].notna().to_numpy()
            row.about(people, "patients").neutral("bin", "value")
            row.mean("mean", row["variable"], people)
        for row, people in self.located(f"{name}_map"):
            row.share("observed", people & self.unmatched, people)
            row.share("mean(female)", people & ledger.where(female=1), people)
            row.mean("mean(need)", "need", people)

    def predictions(self):
        """Each cell's predicted share without care, from an analysis that is not released."""
        at = self.result if self.result.is_estimated else given_values(self.job)
        problem = mm.load_job(self.file).problem
        table = problem.analyze("fit", at, by=TYPE, name="by_type", serial=True).tables["by_type"]
        shares = np.full(len(self.all), np.nan)
        for row in table[table["group"] != "all"].itertuples():
            shares[self.all & self.ledger.named(row.group)] = float(f"{row.predicted:.11g}")
        return shares

    def fit(self, name, keys, markets):
        ledger, predicted = self.ledger, self.predictions()
        ledger.sums["care now"] = np.nan_to_num(ledger.n * (1 - predicted))
        samples = {"estimation": self.all & ~self.held_out, "held out": self.all & self.held_out}
        bins = {
            sample: iter(self.bins(predicted, cells, keys["bins"]))
            for sample, cells in samples.items()
        }
        for row in [*ledger.rows(name), *ledger.rows(f"{name}_bins")]:
            if "group" in row.values:
                people = samples[row["sample"]] & ledger.named(row["group"])
            elif row["patients"] > 0:
                people = next(bins[row["sample"]])
            else:
                continue
            row.about(people, "patients").share("observed", people & self.unmatched, people)
            row.mean("predicted", "care now", people, _rest)
        for row in ledger.rows(f"{name}_accuracy"):
            for column in ("rmse", "r_squared") if row["unit"] == "patient types" else ():
                row.spread(column, self.without_by_type(samples[row["sample"]]))
            if row["unit"] == "patient types":
                self.bias(row, samples[row["sample"]])

    def bias(self, row, people):
        """With the sample's predicted share, the bias gives its observed share."""
        for total in self.ledger.rows(row.table.removesuffix("_accuracy")):
            if total["sample"] == row["sample"] and total["group"] == "all":
                predicted = total["predicted"]
        row.share("bias", people & self.unmatched, people, lambda bias: predicted - bias)

    def access(self, name, keys, markets):
        for suffix, measure in ("", "loss"), ("_surplus", "surplus lost"):
            for row, people in self.grouped(name + suffix, markets):
                row.mean("patient_mean", f"{measure} {row['full_access']}", people)
        for row, people in self.grouped(f"{name}_care", markets):
            row.mean("estimate", f"care {row['state']}", people)
        list(self.located(f"{name}_map"))

    def decomposition(self, name, keys, markets):
        for table in name, f"{name}_supply":
            for row, people in self.grouped(table, markets):
                variable = row["part"].replace("access loss", "loss reference")
                row.mean("patient_mean", variable, people)

    def payment_models(self, name, keys, markets):
        for row, people in self.grouped(name, markets):
            row.mean("patient_mean", f"effect {row['effect']}", people)
        for row, people in self.grouped(f"{name}_levels", markets):
            variable = row["world"].replace("present", "loss reference")
            row.mean("patient_mean", variable, people, _rest)
        list(self.located(f"{name}_map"))

    def effort(self, name, keys, markets):
        for row, people in self.grouped(name, markets):
            if row["measure"] in ("cost faced", "surplus lost"):
                row.mean("estimate", row["measure"], people)
        list(self.grouped(f"{name}_gaps", markets))

    def elasticity(self, name, keys, markets):
        for row, people in self.grouped(name, markets):
            if row["elasticity"] == "choice":
                row.mean("estimate", "elasticity", people & self.matched)

    def rejection(self, name, keys, markets):
        ledger = self.ledger
        for row, people in self.grouped(name, markets):
            row.mean("estimate", row["outcome"], people)
            row.mean(("lower", "upper"), row["outcome"], people, lambda a, b: (a + b) / 2)
        bins = self.bins(ledger.cells[keys["along"]].to_numpy(), self.all & markets, keys["bins"])
        filled = [row for row in ledger.rows(f"{name}_bins") if row["patients"] > 0]
        for row, people in zip(filled, bins, strict=True):
            row.about(people, "patients").neutral("bin")
            row.share("observed", people & self.unmatched, people)
            for column, variable in ("value", keys["along"]), ("declines",) * 2, ("rejected",) * 2:
                row.mean(column, variable, people)

    def proxies(self, name, keys, markets):
        ledger = self.ledger
        for row, people in self.located(f"{name}_locations"):
            here = ledger.where(
                what="physician-year", market=row["market"], doctor_location=row["location"]
            )
            row.tally("physicians_per_1000", here, per=people, to=lambda rate: rate / 1000)
            row.mean("mean_need", "need", people)
            row.mean("patient_mean", "loss reference", people)
            row.neutral("rurality", "nearest_physician")
        ledger.no_people(name)

    def entry(self, name, keys, markets):
        """A new physician's effects are on her whole market, and not on her location's people."""
        places = list(self.located(name))
        for row, _ in places:
            row.neutral("rurality", *_ENTRY.split())
        for table in f"{name}_errors", f"{name}_map":
            for row, _ in self.located(table):
                row.neutral(*(set(row.values) - {"latitude", "longitude"}))
        # A point of the curve rests on the nearest three quarters of the two locations around it.
        rurality = np.array([row["rurality"] for row, _ in places])
        knots = np.unique(rurality)
        gaps = np.abs(knots[:, None] - rurality)
        is_near = gaps < np.sort(gaps, axis=1)[:, [int(0.75 * len(rurality)) - 1]]
        for row in self.ledger.rows(f"{name}_curve"):
            used = [np.interp(row["rurality"], knots, column) > 1e-9 for column in is_near.T]
            row.about(np.array([people for _, people in places])[used].any(axis=0), "patients")

    def placement(self, name, keys, markets):
        for row, _ in self.located(f"{name}_map"):
            row.neutral("physicians")
        self.ledger.no_people(name, f"{name}_gain", f"{name}_curve")
