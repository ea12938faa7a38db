"""Regions over several years, whose errors last. Each row on its own follows the model exactly."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.shortage import Estimate, Problem, Spec

SPEC = {"quantity": "q", "demand": "w + xd", "supply": "w + xs", "indicators": ["a"]}
TRUTH = {
    **{"demand:Intercept": 200, "demand:w": -20, "demand:xd": 30},
    **{"supply:Intercept": 200, "supply:w": 12, "supply:xs": 25},
    **{"sd:demand": 18, "sd:supply": 15},
    **{"indicator:Intercept": 0.5, "indicator:slope": 0.004, "sd:indicator": 0.1},
}


class Panel(NamedTuple):
    """The table, and each row's true excess demand. Ten regions make a state."""

    markets: pd.DataFrame
    excess: pd.Series

    def problem(self, spec=None, **estimate):
        settings = Estimate(**{"starts": 5} | estimate)
        return Problem(self.markets, Spec(**SPEC | (spec or {})), estimate=settings)


def panel(seed, regions=60, years=5, lasting=0.7, fading=0.0, by_state=0.0, slope=0.004):
    """`lasting` is the share of each error's variance that stays with its region.

    It may be one for each of demand, supply and the indicator. The rest has a correlation of
    `fading` from year to year.
    """
    rng, region = np.random.default_rng(seed), np.repeat(np.arange(regions), years)

    def series(share, of_state=0.0):
        passing = rng.normal(size=(regions, years))
        for year in range(1, years):
            passing[:, year] *= np.sqrt(1 - fading**2)
            passing[:, year] += fading * passing[:, year - 1]
        own, state = rng.normal(size=(2, regions))
        common = np.sqrt(share) * own[region] + np.sqrt(of_state) * state[region // 10]
        return common + np.sqrt(1 - share - of_state) * passing.ravel()

    w, xd, xs = (series(0.9) for _ in range(3))
    of_demand, of_supply, of_indicator = (series(s, by_state) for s in np.broadcast_to(lasting, 3))
    demand, supply = (
        200 - 20 * w + 30 * xd + 18 * of_demand,
        200 + 12 * w + 25 * xs + 15 * of_supply,
    )
    columns = {
        "market": [f"H{k:03d}" for k in region],
        "state": [f"S{k // 10:02d}" for k in region],
        "year": np.tile(2010 + np.arange(years), regions),
        "q": np.minimum(demand, supply),
        "a": 0.5 + slope * (demand - supply) + 0.1 * of_indicator,
    }
    return Panel(pd.DataFrame(columns | {"w": w, "xd": xd, "xs": xs}), pd.Series(demand - supply))
