"""The same programs over several years. Utilities are written by hand, and not from formulas.

The design is that of extended.py, with 8 years of 100 programs. A program keeps its seats, its size
and its area, and nine tenths of the variance of its pay lasts. The programs' column `common` is
2 pay + size + xi, and no formula reads it.
"""

import numpy as np
import pandas as pd

from tests.match.extended import GUMBEL_SD, HOME, IDIOSYNCRATIC, PAY, Economy
from tests.match.known_utility import SPREAD
from tests.match.reference import serial_dictatorship


def economy(
    seed,
    lasting=0.9,
    *,
    priority=False,
    years=8,
    programs=100,
    by_area=0.0,
    by_hospital=0.0,
    fading=0.0,
    replaced=0.0,
    instrument=False,
    pay_follows=0.0,
    pay_lasts=0.9,
    filled=0.95,
    areas=12,
):
    """`lasting`, `by_area` and `by_hospital` are shares of the variance of xi.

    The rest has a correlation of `fading` from one year to the next. Each year, the share
    `replaced` of the programs make way for new ones. With an `instrument`, pay is lower at programs
    that are better in a way that no column shows. `pay_follows` is the correlation of the lasting
    parts of pay and quality. A hospital has four programs.
    """
    rng = np.random.default_rng(seed)
    spec = {"utility": f"pay + size + {HOME}", "salary": "pay", "salary_unit": 10000}
    truth = {PAY: 2.0, "utility:size": 1.0, f"utility:{HOME}": 1.5}
    if instrument:
        spec["instruments"], truth["utility:control(pay)"] = ["grant"], -2.0
    if priority:
        spec["priority"] = "rank"
        truth |= {IDIOSYNCRATIC: GUMBEL_SD, SPREAD: 1.0}
    else:
        spec["human_capital"] = "x1 + x2"
        truth = {"human_capital:x1": 0.9, "human_capital:x2": -0.7} | truth

    ever = programs * years
    seats, area = rng.integers(3, 12, ever), rng.integers(areas, size=ever)
    hospital = np.arange(ever) // 4
    size, own, passing, *of_pay = rng.normal(size=(5, ever))
    of_pay = np.sqrt(1 - pay_follows**2) * np.array(of_pay) + pay_follows * np.outer(
        [0.8, 0.6], own
    )
    shared = np.sqrt(lasting) * own + np.sqrt(by_area) * rng.normal(size=areas)[area]
    shared += np.sqrt(by_hospital) * rng.normal(size=ever)[hospital]
    present, made = np.arange(programs), []
    for year in range(years):
        if year:
            leaving = rng.choice(programs, round(replaced * programs), replace=False)
            present[leaving] = present.max() + 1 + np.arange(len(leaving))
            passing = fading * passing + np.sqrt(1 - fading**2) * rng.normal(size=ever)
        xi = (shared + np.sqrt(max(1 - lasting - by_area - by_hospital, 0)) * passing)[present]
        grant, residual = np.sqrt(pay_lasts) * of_pay[:, present]
        grant, residual = (grant, residual) + np.sqrt(1 - pay_lasts) * rng.normal(
            size=(2, programs)
        )
        pay = 5 + 0.4 * grant + 0.3 * residual
        common = 2 * pay + size[present] + xi - instrument * 2 * 0.3 * residual
        count = round(filled * seats[present].sum())
        x1, x2, noise = rng.normal(size=(3, count))
        order, home = np.argsort(0.7 * x2 - 0.9 * x1 - noise), rng.integers(areas, size=count)
        utility = common + 1.5 * np.equal.outer(home, area[present])
        if priority:
            utility += rng.gumbel(size=utility.shape)
        ids = np.array([f"p{j:04d}" for j in present], dtype=object)
        people = {"resident": [f"r{i:05d}" for i in range(count)], "rank": np.argsort(order) + 1}
        people |= {"x1": x1, "x2": x2, "home": home}
        people["program"] = ids[serial_dictatorship(utility, order, seats[present])]
        places = {"program": ids, "capacity": seats[present], "pay": pay, "grant": grant}
        places |= {"size": size[present], "area": area[present], "hospital": hospital[present]}
        places["common"] = common
        tables = [pd.DataFrame({"market": 2001 + year, **columns}) for columns in (people, places)]
        made.append([tables[0], tables[1].sort_values("program")])
    tables = (pd.concat(parts, ignore_index=True) for parts in zip(*made, strict=True))
    return Economy(*tables, spec, truth)
