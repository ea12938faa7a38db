"""Synthetic jobs with any number of tiny markets, or with a category of any number of levels."""

import numpy as np
import pandas as pd

from medmatch_dist.access.solver.equilibrium import equilibrium

MATCH_PROGRAMS = 3000  # 999 levels give 2,000 moments, which fewer could not weight


def _choices(rng, markets, programs, levels):
    """Programs of three seats, and residents who choose in turn, with tastes of their own."""
    size, people = markets * programs, 5 * programs // 2
    offers = pd.DataFrame(
        {
            "market": np.repeat(np.arange(markets), programs),
            "program": np.arange(size),
            "capacity": 3,
            "pay": rng.normal(size=size),
            "area": np.arange(size) % levels,
        }
    )
    residents = []
    for market, own in offers.groupby("market"):
        score, seats = rng.normal(size=people), own["capacity"].to_numpy().copy()
        common, chosen = own["pay"].to_numpy() + 0.5 * rng.normal(size=programs), []
        for _ in range(people):
            best = np.argmax(np.where(seats > 0, common + rng.gumbel(size=programs), -np.inf))
            seats[best] -= 1
            chosen.append(market * programs + best)
        score = score[np.argsort(-score - rng.normal(size=people))]
        columns = {"market": market, "program": chosen, "score": score, "rank": range(people)}
        residents.append(pd.DataFrame(columns))
    return {"residents": pd.concat(residents), "programs": offers}


def match(rng, markets, levels, term):
    tables = _choices(rng, markets, 6 if markets > 1 else MATCH_PROGRAMS, levels)
    return tables, f'[spec]\nhuman_capital = "score"\nutility = "pay{term}"\n'


def priority(rng, markets, levels, term):
    tables = _choices(rng, markets, 6 if markets > 1 else 2000, levels)
    return tables, f'[spec]\npriority = "rank"\nutility = "pay{term}"\n'


def access(rng, markets, levels, term):
    types, doctors = (4, 3) if markets > 1 else (2000, 10)
    patients = pd.DataFrame(
        {
            "market": np.repeat(np.arange(markets), types),
            "type": np.arange(markets * types),
            "count": 300,
            "need": rng.normal(size=markets * types),
            "area": np.arange(markets * types) % levels,
        }
    )
    physicians = pd.DataFrame(
        {
            "market": np.repeat(np.arange(markets), doctors),
            "physician": np.arange(markets * doctors),
            "capacity": 300 * types // doctors,
        }
    )
    pairs = patients[["market", "type", "need"]].merge(physicians[["market", "physician"]])
    pairs["hours"], means = rng.uniform(0, 2, len(pairs)), []
    for _, own in pairs.groupby("market"):
        hours, need = (own[name].to_numpy().reshape(types, doctors) for name in ("hours", "need"))
        sizes = np.full(types, 300.0), np.full(doctors, 300.0 * types // doctors)
        means.append(equilibrium(1 - hours, 0.5 * need - np.log(types / doctors), *sizes).matches)
    pairs["matches"] = rng.binomial(np.ravel(means).astype(int), 0.9)
    tables = {"patients": patients, "physicians": physicians, "pairs": pairs.drop(columns="need")}
    return tables, f'[spec]\npatient_utility = "hours{term}"\nphysician_utility = "need"\n'


def shortage(rng, markets, levels, term):
    size = markets if markets > 1 else 6000
    beds, rent, demand, supply, noise = rng.normal(size=(5, size))
    demand, supply = 20 + 2 * beds + demand, 20 - 2 * rent + supply
    columns = {"market": range(size), "beds": beds, "rent": rent, "area": np.arange(size) % levels}
    table = pd.DataFrame(columns | {"staff": np.minimum(demand, supply)})
    keys = f'quantity = "staff"\ndemand = "beds{term}"\nsupply = "rent"\nindicators = ["hiring"]\n'
    return {"markets": table.assign(hiring=demand - supply + noise)}, f"[spec]\n{keys}"


KINDS = {kind.__name__: kind for kind in (match, priority, access, shortage)}


def write_job(folder, kind, markets=1, levels=1):
    """Write a job with many tiny markets, or else with one set of rows and a category."""
    tables, keys = KINDS[kind](
        np.random.default_rng(0), markets, levels, " + C(area)" * (levels > 1)
    )
    folder.mkdir(parents=True, exist_ok=True)
    for role, table in tables.items():
        table.to_csv(folder / f"{role}.csv", index=False)
    files = "".join(f'{role} = "{role}.csv"\n' for role in tables)
    model = "match" if kind == "priority" else kind
    (folder / "job.toml").write_text(f'model = "{model}"\n[data]\n{files}{keys}')
    return folder / "job.toml"
