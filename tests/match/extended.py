"""Synthetic markets beyond the paper's model. Utilities are written by hand, not from formulas.

The design is four markets of 160 programs with 3 to 11 seats, of which 95% could be filled:

    human capital = 0.9 x1 - 0.7 x2 + a standard normal
    utility       = 2 pay + size + a taste for home or against distance + xi + scale * Gumbel

Pay is in $10,000 with a standard deviation of 0.5, so a taste of 1.5 for home is worth $7,500.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.match.reference import serial_dictatorship

HOME, DISTANCE = "same(area, home)", "log1p(distance(lat, lon, home_lat, home_lon))"
IDIOSYNCRATIC, PAY = "taste_sd:idiosyncratic", "utility:pay"
GUMBEL_SD = np.pi / np.sqrt(6)


class Economy(NamedTuple):
    """The two tables, the keys of a right specification, and the true parameters."""

    residents: pd.DataFrame
    programs: pd.DataFrame
    spec: dict
    truth: dict

    @property
    def dollars(self):
        """The true willingness to pay for each parameter of utility."""
        pay = f"utility:{self.spec['salary']}"
        names = [n for n in self.truth if not n.startswith("human") and n != pay]
        return {name: 10000 * self.truth[name] / self.truth[pay] for name in names}


def kilometres(lat, lon, other_lat, other_lon):
    """By the angle between two unit vectors, which is not the formula that the package uses."""

    def unit(north, east):
        north, east = np.radians(north), np.radians(east)
        return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])

    a, b = unit(lat, lon)[:, :, None], unit(other_lat, other_lon)[:, None, :]
    return 6371.0088 * 2 * np.arcsin(np.linalg.norm(a - b, axis=0) / 2)


def economy(
    seed,
    scale=0.5,
    *,
    distance=False,
    outside=False,
    priority=False,
    markets=4,
    programs=160,
    filled=0.95,
    wrong=None,
):
    """With `priority` the order is a column, and the spread of xi is still 1 in `truth`.

    `wrong` breaks an assumption and keeps the variances: "normal tastes" or "skewed merit".
    """
    rng = np.random.default_rng(seed)
    place = DISTANCE if distance else HOME
    spec = {"utility": f"pay + size + {place}", "salary": "pay", "salary_unit": 10000}
    truth = {PAY: 2.0, "utility:size": 1.0, f"utility:{place}": -0.5 if distance else 1.5}
    truth[IDIOSYNCRATIC] = scale * GUMBEL_SD
    if priority:
        spec["priority"] = "rank"
        truth["program_sd:unobserved"] = 1.0
    else:
        spec |= {"human_capital": "x1 + x2", "idiosyncratic_tastes": True}
        truth = {"human_capital:x1": 0.9, "human_capital:x2": -0.7} | truth
    if outside:
        spec["outside_option"] = "foreign"
        truth |= {"outside:Intercept": 9.0, "outside:foreign": 1.5}
    made = [_market(rng, f"m{k}", programs, filled, truth, scale, wrong) for k in range(markets)]
    tables = (pd.concat(parts, ignore_index=True) for parts in zip(*made, strict=True))
    return Economy(*tables, spec, truth)


def _market(rng, name, count, filled, truth, scale, wrong):
    capacity = rng.integers(3, 12, count)
    people = round(filled * capacity.sum())
    towns = pd.DataFrame({"lat": rng.uniform(36, 43, 60), "lon": rng.uniform(-9, 3, 60)})
    sites, homes = rng.integers(60, size=count), rng.integers(60, size=people)
    programs = pd.DataFrame(
        {
            "market": name,
            "program": [f"p{j:03d}" for j in range(count)],
            "capacity": capacity,
            "pay": rng.normal(5, 0.5, count),
            "size": rng.normal(size=count),
            "area": sites % 12,
            "lat": towns.lat.to_numpy()[sites],
            "lon": towns.lon.to_numpy()[sites],
        }
    )
    residents = pd.DataFrame(
        {
            "market": name,
            "resident": [f"r{i:04d}" for i in range(people)],
            "x1": rng.normal(size=people),
            "x2": rng.normal(size=people),
            "foreign": 1 * (rng.uniform(size=people) < 0.3),
            "home": homes % 12,
            "home_lat": towns.lat.to_numpy()[homes],
            "home_lon": towns.lon.to_numpy()[homes],
        }
    )
    unseen = rng.normal(size=people)
    if wrong == "skewed merit":
        unseen = (rng.gumbel(size=people) - np.euler_gamma) / GUMBEL_SD
    merit = (0.9 * residents.x1 - 0.7 * residents.x2).to_numpy() + unseen
    residents["rank"] = np.argsort(np.argsort(-merit)) + 1
    quality = 2 * programs.pay.to_numpy() + programs["size"].to_numpy() + rng.normal(size=count)
    if f"utility:{HOME}" in truth:
        near = truth[f"utility:{HOME}"] * np.equal.outer(homes % 12, sites % 12)
    else:
        apart = kilometres(residents.home_lat, residents.home_lon, programs.lat, programs.lon)
        near = truth[f"utility:{DISTANCE}"] * np.log1p(apart)
    utility = quality + near
    if "outside:Intercept" in truth:
        staying_out = truth["outside:Intercept"] + truth["outside:foreign"] * residents.foreign
        utility, capacity = np.column_stack([utility, staying_out]), np.append(capacity, people)
    tastes = rng.gumbel(size=utility.shape)
    if wrong == "normal tastes":
        tastes = GUMBEL_SD * rng.normal(size=utility.shape)
    utility = utility + scale * tastes
    match = serial_dictatorship(utility, np.argsort(-merit), capacity)
    match[match == count] = -1
    residents["program"] = np.where(match >= 0, programs.program.to_numpy()[match], None)
    return residents, programs
