"""Variants of the design in extended.py, in which each program's true common utility is kept.

The programs' column `common` is 2 pay + size + xi. No formula reads it.
"""

import numpy as np
import pandas as pd

from tests.match.extended import DISTANCE, GUMBEL_SD, HOME, IDIOSYNCRATIC, PAY, Economy, kilometres
from tests.match.reference import serial_dictatorship

SPREAD = "program_sd:unobserved"


def economy(
    seed,
    *,
    priority=True,
    markets=1,
    programs=120,
    seats=(3, 11),
    filled=0.95,
    scale=1.0,
    spread=1.0,
    normal=False,
    distance=False,
    outside=False,
    endogenous=False,
):
    """`scale` is the Gumbel scale, and `spread` the standard deviation of xi.

    With `normal` the idiosyncratic tastes are normal, with the same variance. With `endogenous`
    pay is lower at programs that are better in a way that no column shows.
    """
    rng, place = np.random.default_rng(seed), DISTANCE if distance else HOME
    spec = {"utility": f"pay + size + {place}", "salary": "pay", "salary_unit": 10000}
    truth = {PAY: 2.0, "utility:size": 1.0, f"utility:{place}": -0.5 if distance else 1.5}
    if endogenous:
        spec["instruments"] = ["grant"]
        truth["utility:control(pay)"] = -2.0
    if scale:
        truth[IDIOSYNCRATIC] = scale * GUMBEL_SD
    if outside:
        spec["outside_option"] = "foreign"
        truth |= {"outside:Intercept": 9.0, "outside:foreign": 1.5}
    if priority:
        spec["priority"], truth[SPREAD] = "rank", spread
    else:
        spec |= {"human_capital": "x1 + x2", "idiosyncratic_tastes": scale > 0}
        truth = {name: value / spread for name, value in truth.items()}
        truth = {"human_capital:x1": 0.9, "human_capital:x2": -0.7} | truth

    def market(name):
        capacity = rng.integers(seats[0], seats[1] + 1, programs)
        count = round(filled * capacity.sum())
        lat, lon = rng.uniform(36, 43, 60), rng.uniform(-9, 3, 60)
        sites, homes = rng.integers(60, size=programs), rng.integers(60, size=count)
        grant, residual, size, xi = rng.normal(size=(4, programs))
        pay = 5 + 0.4 * grant + 0.3 * residual
        common = 2 * pay + size + spread * xi - endogenous * 2 * 0.3 * residual
        x1, x2, noise = rng.normal(size=(3, count))
        order, foreign = np.argsort(0.7 * x2 - 0.9 * x1 - noise), 1 * (rng.random(count) < 0.3)
        utility = common + 1.5 * np.equal.outer(homes % 12, sites % 12)
        if distance:
            apart = kilometres(lat[homes], lon[homes], lat[sites], lon[sites])
            utility = common - 0.5 * np.log1p(apart)
        options = capacity
        if outside:
            utility = np.column_stack([utility, 9 + 1.5 * foreign])
            options = np.append(capacity, count)
        draw = rng.normal if normal else rng.gumbel
        utility = utility + draw(0, scale * (GUMBEL_SD if normal else 1), utility.shape)
        match = serial_dictatorship(utility, order, options)
        match[match == programs] = -1
        ids = np.array([f"p{j:04d}" for j in range(programs)], dtype=object)
        people = {"resident": [f"r{i:05d}" for i in range(count)], "rank": np.argsort(order) + 1}
        people |= {"x1": x1, "x2": x2, "foreign": foreign, "home": homes % 12}
        people |= {"home_lat": lat[homes], "home_lon": lon[homes]}
        people["program"] = np.where(match >= 0, ids[match], None)
        places = {"program": ids, "capacity": capacity, "pay": pay, "grant": grant, "size": size}
        places |= {"area": sites % 12, "lat": lat[sites], "lon": lon[sites], "common": common}
        return [pd.DataFrame({"market": name, **columns}) for columns in (people, places)]

    made = [market(f"m{k}") for k in range(markets)]
    tables = (pd.concat(parts, ignore_index=True) for parts in zip(*made, strict=True))
    return Economy(*tables, spec, truth)


def true_dollars(made):
    """Each program's common utility less its market's average over seats, in dollars."""
    programs = made.programs
    by_market = programs.assign(total=programs.common * programs.capacity).groupby("market")
    average = by_market.total.transform("sum") / by_market.capacity.transform("sum")
    return (programs.common - average).to_numpy() * 10000 / 2
