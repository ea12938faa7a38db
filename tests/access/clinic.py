"""Small access markets, and plain versions of the paper's equations to test against."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd

import medmatch_dist as mm
from medmatch_dist.access.example import make_example, make_extra_tables


def solve_rows(a, offered, totals):
    """Each row's root of u + sum(min(u a, offered)) = total, by sorting its kinks."""
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.argsort(np.where(a > 0, offered / a, np.inf), axis=1)
    a, offered = (np.take_along_axis(x, order, 1) for x in (a, offered))
    none = np.zeros((len(a), 1))
    taken = np.hstack([none, offered.cumsum(axis=1)])
    slope = 1 + np.hstack([a[:, ::-1].cumsum(axis=1)[:, ::-1], none])
    return ((totals[:, None] - taken) / slope).max(axis=1)


def alternate(a, b, patients, capacity, tolerance=1e-12):
    """Equations 14 and 15. Returns the matches, both sides' unmatched, and the rounds."""
    v = capacity
    for rounds in range(1, 1_000_000):
        u = solve_rows(a, v * b, patients)
        matches = np.minimum(u[:, None] * a, v * b)
        if (np.abs(matches.sum(axis=0) + v - capacity) <= tolerance * capacity).all():
            return matches, u, v, rounds
        v = solve_rows(b.T, (u[:, None] * a).T, capacity)
    raise AssertionError("no convergence")


@cache
def _small_example(seed, exact):
    return make_example("small", seed, exact)


def example(seed=0, exact=False, years=(2013, 2014)):
    """The small example's tables, cut to some years, with its spec and truth."""
    made = deepcopy(_small_example(seed, exact))
    markets = [f"R{k}-{year}" for k in (1, 2, 3) for year in years]
    tables = {
        name: table[table.market.isin(markets)].reset_index(drop=True)
        if "market" in table
        else table
        for name, table in made.tables.items()
    }
    return tables, made.sections["spec"], made.truth


def with_coordinates(tables):
    """The tables with the latitude and longitude of each patient's location."""
    locations = make_extra_tables("small", 0)["locations"]
    return tables | {"patients": tables["patients"].merge(locations, how="left")}


def elderly(years=(2014,), regions=("R2", "R3")):
    """The example with only its oldest patients, for tests that solve many equilibria.

    Each physician keeps her open places, so the counts still come from the true model.
    """
    tables, spec, truth = example(years=years)
    patients = tables["patients"].query("region in @regions and age_group == '65+'")
    pairs = tables["pairs"].merge(patients[["market", "type"]])
    physicians = tables["physicians"].query("region in @regions").set_index(["market", "physician"])
    before, after = (
        t.groupby(["market", "physician"]).matches.sum() for t in (tables["pairs"], pairs)
    )
    physicians["capacity"] -= before.sub(after, fill_value=0).reindex(
        physicians.index, fill_value=0
    )
    kept = {"patients": patients.reset_index(drop=True), "physicians": physicians.reset_index()}
    return tables | kept | {"pairs": pairs}, spec, truth


def problem(tables, spec, payment=None, columns=None, seed=0, **estimate):
    return mm.access.Problem(
        **tables,
        spec=mm.access.Spec(**spec),
        estimate=mm.access.Estimate(**estimate),
        payment=payment and mm.access.Payment(**payment),
        columns=columns and mm.access.Columns(**columns),
        seed=seed,
    )


class Plain:
    """One market of the small example, with its utilities written out."""

    def __init__(self, tables, market, values):
        self.types = tables["patients"].query("market == @market").reset_index(drop=True)
        self.doctors = tables["physicians"].query("market == @market").reset_index(drop=True)
        self.hours = tables["distances"].pivot(
            index="origin", columns="destination", values="hours"
        )
        pairs = tables["pairs"].query("market == @market")
        wide = pairs.pivot(index="type", columns="physician", values="matches")
        self.observed = (
            wide.reindex(index=self.types["type"], columns=self.doctors.physician)
            .fillna(0)
            .to_numpy()
        )
        self.values, self.count = values, self.types["count"].to_numpy(float)

    def patient_utility(self, doctors=None, hours=None):
        doctors, b = self.doctors if doctors is None else doctors, self.values
        if hours is None:
            hours = self.hours.loc[self.types.location, doctors.location].to_numpy()
        visits, female = (self.types[[name]].to_numpy() for name in ("visits", "female"))
        she = doctors.female_doctor.to_numpy()
        utility = b["patient:Intercept"] + b["patient:visits"] * visits + b["patient:hours"] * hours
        utility = utility + she * (
            b["patient:female_doctor"] + b["patient:female_doctor:female"] * female
        )
        return np.nan_to_num(utility, nan=-np.inf)

    def revenue(self, models):
        return self.types[[f"revenue_{model}" for model in models]].to_numpy()

    def physician_utility(self, models, revenue=None):
        b, revenue = self.values, self.revenue(models) if revenue is None else revenue
        effects = np.array([b.get(f"physician:C(payment_model)[T.{model}]", 0) for model in models])
        own = (
            b["physician:visits"] * self.types.visits
            + b["physician:comorbid"] * self.types.comorbid
        )
        return (
            b["physician:Intercept"]
            + b["physician:revenue"] * revenue
            + own.to_numpy()[:, None]
            + effects
        )

    def equilibrium(self, doctors=None, physician_utility=None):
        doctors = self.doctors if doctors is None else doctors
        if physician_utility is None:
            physician_utility = self.physician_utility(doctors.payment_model)
        return mm.access.equilibrium(
            self.patient_utility(doctors), physician_utility, self.count, doctors.capacity
        )

    def matches(self, doctors=None):
        """By equations 14 and 15, with none of the product's code."""
        doctors = self.doctors if doctors is None else doctors
        a = np.exp(self.patient_utility(doctors))
        b = np.exp(self.physician_utility(doctors.payment_model))
        return alternate(a, b, self.count, doctors.capacity.to_numpy(float), 1e-10)[0]

    def care_without_waiting(self, doctors=None, hours=None):
        odds = np.exp(self.patient_utility(doctors, hours)).sum(axis=1)
        return self.count * odds / (1 + odds)

    def care_if_living_in(self, market, location):
        """Full access: the choices of a location in that `Plain` market, with no waiting."""
        hours = market.hours.loc[[location], market.doctors.location].to_numpy()
        return self.care_without_waiting(market.doctors, hours)

    def with_entrants(self, locations, **traits):
        return pd.concat(
            [self.doctors, pd.DataFrame({"location": locations, **traits})], ignore_index=True
        )
