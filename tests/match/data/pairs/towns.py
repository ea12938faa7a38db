"""Two small markets among six towns, with a table of distances and a table of pairs.

Travel is not symmetric, so a table that was read the wrong way round gives other values. Ids repeat
across the markets, and the program p7 has no seats.
"""

from functools import cache

import numpy as np
import pandas as pd

from medmatch_dist.data.table import Table
from medmatch_dist.match import Columns, Moments, Problem, Spec
from medmatch_dist.match.data.design import build_design
from medmatch_dist.match.data.sample import read_sample
from medmatch_dist.match.data.terms import Tables

TOWNS = ["01", "02", "03", "04", "05", "06"]
BANDS = ["far", "mid", "near"]


def travel(origin, destination):
    """The cost of a journey. Going up costs more than going down."""
    rise = int(destination) - int(origin)
    return 10.0 * abs(rise) + 3.0 * (rise > 0)


def band(origin, destination):
    return BANDS[2 - min(abs(int(destination) - int(origin)) // 2, 2)]


def tables():
    """Return the four tables by the names of `Problem`'s arguments."""
    return {role: table.copy() for role, table in _tables().items()}


@cache
def _tables():
    rng, residents, programs = np.random.default_rng(0), [], []
    for market in "a", "b":
        ids, capacity = [f"p{j}" for j in range(8)], [4, 4, 5, 3, 4, 5, 4, 0]
        sites, homes = np.array([0, 1, 2, 3, 4, 5, 0, 2]), np.arange(24) % 6
        programs.append(
            pd.DataFrame({"market": market, "program": ids, "capacity": capacity}).assign(
                pay=rng.normal(5, 1, 8),
                size=rng.normal(size=8),
                kind=["city", "rural"] * 4,
                state=np.array(["NY", "NJ", "CT"])[sites // 2],
                location=np.array(TOWNS)[sites],
                east=sites + 1,
                lat=40.0 + sites,
                lon=-3.0 - sites**2 / 7,
            )
        )
        residents.append(
            pd.DataFrame({"market": market, "resident": [f"r{i:02d}" for i in range(24)]}).assign(
                program=rng.permutation(np.repeat(ids, capacity))[:24],
                score=rng.normal(size=24),
                degree=rng.choice(["DO", "MD"], 24),
                home=np.array(["NY", "NJ", "CT"])[homes // 2],
                location=np.array(TOWNS)[homes],
                born=homes + 1,
                home_lat=40.0 + homes,
                home_lon=-3.0 - homes**2 / 7,
            )
        )
    residents, programs = (pd.concat(parts, ignore_index=True) for parts in (residents, programs))
    distances = pd.DataFrame(
        [(a, b, travel(a, b), band(a, b)) for a in TOWNS for b in TOWNS],
        columns=["origin", "destination", "miles", "band"],
    )
    both = residents.drop(columns="program").merge(programs, on="market")
    pairs = both[["market", "resident", "program"]].assign(
        cost=list(map(travel, both.location_x, both.location_y)),
        fit=rng.normal(size=len(both)),
        tie=rng.choice(["alumna", "none", "visited"], len(both)),
    )
    return {"residents": residents, "programs": programs, "distances": distances, "pairs": pairs}


def restricted():
    """Return the tables with a column ``available``. Unavailable pairs have blank covariates."""
    data = tables()
    pairs = data["pairs"]
    own = pairs[["market", "resident"]].merge(data["residents"], how="left").program
    is_open = (pairs.program == own) | (np.random.default_rng(1).uniform(size=len(pairs)) < 0.6)
    pairs.loc[~is_open, ["cost", "fit", "tie"]] = None
    return data | {"pairs": pairs.assign(available=1 * is_open)}


def _spec(utility, keys):
    return Spec(**{"human_capital": "score", "utility": f"pay + {utility}"} | (keys or {}))


def problem(utility, data=None, *, spec=None, **keywords):
    """So few programs can weight only a few moments."""
    include = ["sorting:score x *", "sorting:program_mean(*)", "within:score", "peer:*"]
    moments = Moments(weight_replicates=100, program_traits="east", include=include)
    return Problem(**data or tables(), spec=_spec(utility, spec), moments=moments, **keywords)


def designed(utility, data=None, *, spec=None, columns=None):
    """Return the tables and the design, without the time that a whole `Problem` takes."""
    read = {r: Table.from_frame(t, f"{r}.csv") for r, t in (data or tables()).items()}
    both, spec = (read.pop("residents"), read.pop("programs")), _spec(utility, spec)
    sample = read_sample(*both, columns or Columns(), spec, read)
    joined = Tables(*both, "market", choices=sample.choices)
    return joined, build_design(joined, sample, spec, Moments())


def stored(joined, design, name):
    """Return a term's value at every pair, as {(market, resident, program): value}."""
    values = {}
    for market in design.markets + design.held_out:
        roster = design.rosters[market.name]
        everyone = np.arange(market.residents)[:, None], np.arange(market.programs)
        matrix = market.term_value(design.utility.index(name), *everyone)
        for i, resident in enumerate(joined.residents.text("resident")[roster.resident_rows]):
            for j, program in enumerate(roster.program_ids):
                values[market.name, resident, program] = matrix[i, j]
    return values
