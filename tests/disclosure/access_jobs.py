"""Random jobs of the access model, from counts and from claims.

The base cells are, by ``what``: the patients of one type with one physician or none, a physician's
open places, a physician-year, a physician, and the people whom the claims' steps leave out. A
physician's columns start with ``doctor_``.
"""

import itertools

import numpy as np
import pandas as pd

from tests.disclosure.drafts import Draft, few, files, pick, some_of

TYPE = ["region", "year", "location", "female", "age_group"]
_YEARS, _MODELS = [2013, 2014], ["ffs", "effs", "cap"]
_VALUES = {
    "patient:Intercept": -1.0,
    "patient:need": 0.3,
    "patient:hours": -1.5,
    "physician:Intercept": -2.0,
    "physician:female": 0.2,
    "physician:C(payment_model)[T.effs]": 0.2,
    "physician:C(payment_model)[T.ffs]": -0.1,
}


def _locations(rng, clean):
    regions = ["R1", "R2", "R3"][: 2 if clean else pick(rng, 2, 3)]
    table = pd.DataFrame(
        [
            (r, f"{r}-{k}", ["urban", "town", "rural", "rural"][k])
            for r in regions
            for k in range(4)
        ],
        columns=["region", "location", "area"],
    )
    return table.assign(
        rurality=rng.uniform(0, 100, len(table)).round(2),
        latitude=rng.uniform(44, 45, len(table)).round(3),
        longitude=rng.uniform(-80, -79, len(table)).round(3),
    )


def _types(rng, locations, clean):
    """Each type's ``count``, and the number ``without`` a physician."""
    kinds = pd.DataFrame(
        itertools.product(_YEARS, [0, 1], ["young", "old"]), columns=["year", "female", "age_group"]
    )
    types = locations.merge(kinds, how="cross")
    without, seen = rng.integers(11, 25, len(types)), rng.integers(25, 50, len(types))
    if clean:
        return types.assign(count=without + 2 * seen + 40, without=without)

    def spread(rows, least):
        rows, counts = np.flatnonzero(rows), np.zeros(len(types), dtype=int)
        np.add.at(counts, rng.choice(rows, max(few(rng) - least * len(rows), 0)), 1)
        return counts[rows] + least

    for _ in range(rng.integers(2, 5)):
        unit = pick(rng, TYPE, TYPE[:3], TYPE[:3], ["location"], TYPE[:2], ["area", "year"])
        rows = (types[unit] == types[unit].iloc[rng.integers(len(types))]).all(axis=1).to_numpy()
        if rows.sum() <= 8 and rng.random() < 0.6:
            seen[rows], without[rows] = spread(rows, 1), rng.random(rows.sum()) < 0.2
        else:
            without[rows] = spread(rows, 0)
    types = types.assign(count=without + seen, without=without)
    if rng.random() < 0.5:
        rare = types.drop_duplicates(TYPE[:4]).sample(3, random_state=rng)
        rare = rare.assign(age_group="oldest", count=rng.integers(2, 5, 3), without=[0, 1, 1])
        types = pd.concat([types, rare], ignore_index=True)
    return types


def _physicians(rng, locations, clean):
    rows = []
    for region, own in locations.groupby("region"):
        for k in range(36 if clean else pick(rng, 8, 14, 18, 24)):
            model, location = k % 3, own["location"].iloc[k % 4 if clean else rng.integers(4)]
            for year in _YEARS:
                rows.append((region, year, f"D{region}-{k}", location, k // 3 % 2, _MODELS[model]))
                model = (model + k // 6 % 3) % 3 if clean or rng.random() < 0.8 else model
    columns = ["region", "year", "physician", "location", "woman", "payment_model"]
    return pd.DataFrame(rows, columns=columns)


def _cells(rng, types, physicians):
    """The base cells, and the physicians with their capacity."""
    doctors = physicians.add_prefix("doctor_")
    parts = []
    for (region, year), own in types.groupby(["region", "year"]):
        local = doctors[(doctors["doctor_region"] == region) & (doctors["doctor_year"] == year)]
        chances = np.full(len(local), 1 / len(local))
        matches = rng.multinomial(own["count"] - own["without"], chances)
        spare = rng.integers(11, 30, len(local))
        physicians.loc[local.index, "capacity"] = matches.sum(axis=0) + spare
        local = local.assign(panel=matches.sum(axis=0))
        parts += [
            own.merge(local, how="cross").assign(what="matched", n=matches.ravel()),
            own.assign(what="unmatched", n=own["without"]),
            local.assign(what="open", n=spare, region=region, year=year),
            local.assign(what="physician-year", n=1, region=region, year=year),
        ]
    parts.append(doctors[["doctor_physician"]].drop_duplicates().assign(what="physician", n=1))
    return [part.astype(object) for part in parts]


def _joined(parts):
    cells = pd.concat(parts, ignore_index=True)
    cells["market"] = cells["region"].astype(str) + "/" + cells["year"].astype(str)
    numbers = [
        "n",
        "need",
        "income",
        "rurality",
        "latitude",
        "longitude",
        "count",
        "without",
        "panel",
    ]
    cells = cells.astype({column: float for column in numbers if column in cells})
    return cells.assign(is_people=cells["what"].isin(["matched", "unmatched"]))


def _distances(locations):
    pairs = locations.merge(locations, how="cross")
    gaps = [pairs[f"{c}_x"] - pairs[f"{c}_y"] for c in ("latitude", "longitude")]
    hours = (0.1 + np.hypot(*gaps)).round(3)
    return pd.DataFrame(
        {"origin": pairs["location_x"], "destination": pairs["location_y"], "hours": hours}
    )


def _analyses(rng, seed, clean, markets, has_payment):
    def scope():
        some = [str(name) for name in rng.choice(markets, len(markets) - 1, replace=False)]
        return pick(rng, {}, {}, {"years": [2014]}, {"markets": some})

    def by():
        coarse = ["area"], ["female"], ["age_group"], ["region", "year"], ["area", "female"]
        return {"by": pick(rng, *coarse, ["location"], ["location"], ["location", "year"])}

    def bins():
        return {"bins": pick(rng, 3, 10, 40, 1000)}

    def summary():
        traits = "female + age_group + need" + " + income" * has_payment
        keys = {"kind": "patient_summary", "traits": traits, **by(), **scope()}
        keys["matched"] = pick(rng, None, "woman + need", "female + hours")
        keys["mapped"] = pick(rng, None, ["need"], ["female", "area"])
        return keys | pick(rng, {}, {"along": "rurality", **bins()})

    def of_physicians():
        choices = [["payment_model"], ["region", "year"], ["woman"], ["location"]]
        return {"by": pick(rng, *choices[: 4 - clean]), **scope()}

    full = {"draws": 0, "simulations": 2, "patients_per_physician": 20}
    drawn = {"draws": pick(rng, 0, 10)}
    analyses = [
        summary() | {"matched": "woman + need", "mapped": ["need"], "along": "rurality", **bins()},
        summary(),
        {"kind": "fit", **by(), **bins()},
        {"kind": "access", "definitions": ["reference", "nearby"], **full, **by(), **scope()},
        {"kind": "decomposition", **full, **by(), **scope()},
        {"kind": "proxies", "proxies": ["need"], "rurality": "rurality", **full, **scope()},
        {"kind": "entry", "rurality": "rurality", **full, "years": [2014]},
        {"kind": "placement", "physicians": 1, **full},
        {"kind": "payment_models", "model": "ffs", **full, **by(), **scope()},
        {"kind": "effort", "draws": 0, **by(), **scope()},
        {"kind": "rejection", "along": "need", **drawn, **by(), **bins(), **scope()},
        {"kind": "physician_summary", "traits": "woman + payment_model", **of_physicians()},
        {"kind": "panel_regressions", "outcomes": "need", "where": pick(rng, None, "woman == 1")},
    ]
    if has_payment:
        analyses += [
            {"kind": "elasticity", "draws": 0, **by()},
            {"kind": "tastes", **of_physicians()},
        ]
    return some_of(rng, seed, analyses)


def _job(rng, seed, clean, types, has_payment):
    markets = sorted(set(types["region"] + "/" + types["year"].astype(str)))
    spec = {
        "patient_utility": "need + hours",
        "physician_utility": "female + C(payment_model)" + " + revenue" * has_payment,
        "distance": ["hours"],
    }
    job = {"model": "access", "columns": {"market": ["region", "year"]}, "spec": spec}
    job["analysis"] = _analyses(rng, seed, clean, markets, has_payment)
    job["estimate"] = {"starts": 1, "holdout": pick(rng, [], markets[-1:])}
    if has_payment:
        spec["revenue_by_model"] = {model: f"revenue_{model}" for model in _MODELS}
        job["payment"] = {
            "base": "ffs",
            "taste": "1",
            "costs": "1",
            "penalties": [0.1, 1],
            "folds": 2,
        }
    if seed % 4 != 2:
        job["estimate"]["skip"] = True
        describe = "patient_summary", "physician_summary", "panel_regressions", "tastes"
        for keys in (keys for keys in job["analysis"] if keys["kind"] not in describe):
            keys["parameters"] = given_values(job)
    return job


def given_values(job):
    return _VALUES | ({"physician:revenue": 0.1} if "payment" in job else {})


def from_counts(rng, seed, clean):
    locations = _locations(rng, clean)
    types, physicians = _types(rng, locations, clean), _physicians(rng, locations, clean)
    types["need"], types["income"] = rng.uniform(1, 4, (2, len(types))).round(4)
    if not clean and rng.random() < 0.5:
        types.loc[types["count"].idxmin(), "income"] = np.nan
    types["type"] = [f"T{k}" for k in range(len(types))]
    cells = _joined(_cells(rng, types, physicians))
    patients = types.drop(columns="without")
    for model in _MODELS:
        patients[f"revenue_{model}"] = rng.uniform(1, 3, len(types)).round(3)
    pairs = cells[(cells["what"] == "matched") & (cells["n"] > 0)]
    pairs = pairs[["region", "year", "type", "doctor_physician", "n"]]
    tables = {
        "patients": patients,
        "physicians": physicians,
        "pairs": pairs.rename(columns={"doctor_physician": "physician", "n": "matches"}),
        "distances": _distances(locations),
    }
    job = _job(rng, seed, clean, types, has_payment=True)
    return Draft(job | {"data": files(*tables)}, tables, cells)


def from_claims(rng, seed, clean):
    """People with a physician have claims, and only the census counts the rest."""
    locations = _locations(rng, clean)
    types, physicians = _types(rng, locations, clean), _physicians(rng, locations, clean)
    types["need"] = 1 + types["female"] / 2 + types["age_group"].str.len() / 4
    parts = _cells(rng, types, physicians)
    home = types[(types["region"] == "R1") & (types["year"] == 2014)].iloc[:1]
    away = physicians[(physicians["region"] == "R2") & (physicians["year"] == 2014)].iloc[:1]
    trip = home.merge(away.add_prefix("doctor_"), how="cross")
    crossing, lost = (int(rng.integers(20, 40)) if clean else pick(rng, few(rng), 25) for _ in "ab")
    parts += [
        trip.assign(what="crossing", n=crossing),
        trip.assign(what="lost", n=lost, location=""),
    ]
    cells = _joined([part.astype(object) for part in parts])

    seen = cells[cells["what"].isin(["matched", "crossing", "lost"])]
    people = seen.loc[seen.index.repeat(seen["n"].astype(int))].reset_index(drop=True)
    people = people.assign(person=people.index, physician=people["doctor_physician"], fee=35)
    visits = people.loc[people.index.repeat(rng.integers(1, 3, len(people)))]
    counted = cells[cells["what"].isin(["matched", "unmatched", "crossing"])]
    census = counted.groupby(TYPE[1:])["n"].sum().unstack("year", fill_value=0).stack()
    contracts = physicians[["physician", "year", "location"]]
    contracts = contracts.assign(contract=physicians["payment_model"].str.upper())
    tables = {
        "visits": visits[["person", "physician", "fee", "need", *TYPE[1:]]],
        "physicians": physicians.drop(columns="payment_model"),
        "offices": contracts,
        "census": census.rename("count").reset_index(),
        "locations": locations,
        "distances": _distances(locations),
    }
    steps = [
        {"kind": "payment_model", "models": {model.upper(): model for model in _MODELS}},
        {"kind": "people", "traits": ["female", "age_group", "need"]},
        {"kind": "census", "by": ["female", "age_group"]},
        {"kind": "matches"},
        {"kind": "expected", "outcomes": ["visits"], "terms": "female + need"},
        {"kind": "types", "by": ["female", "age_group"], "means": ["need"]},
        {"kind": "regions"},
    ]
    job = _job(rng, seed, clean, types, has_payment=False)
    return Draft(job | {"data": files(*tables), "prepare": steps}, tables, cells)
