"""Random jobs of the match model.

The base cells are, by ``what``: a resident at a program of her market or unmatched, which counts 1
or 0, a program's empty seats, and a bracket of the survey of incomes.
"""

from functools import partial

import numpy as np
import pandas as pd

from tests.disclosure.drafts import Draft, few, files, pick, some_of

_EDGES = [0, 80, 110, 140, 180, 250, 900]


def _market(rng, market, clean, has_outside, is_tiny):
    count = 3 if is_tiny else 8
    programs = pd.DataFrame({"market": market, "program": [f"P{k}" for k in range(count)]}).assign(
        capacity=rng.integers(2, 5, count) if is_tiny else rng.integers(13, 20, count) + 35 * clean,
        salary=rng.normal(4, 0.5, count).round(3),
        rural=np.arange(count) % 2,
        town=np.arange(count) * 2 // 3,
    )
    programs = programs.assign(latitude=40.5 + programs["town"], longitude=-90.5 + programs["town"])
    if not clean and not is_tiny:
        for k in rng.choice(count, rng.integers(3), replace=False):
            programs.loc[k, "capacity"] = few(rng)
    seats = programs["capacity"].to_numpy().copy()
    unmatched = has_outside * (120 if clean else pick(rng, few(rng), few(rng), 15, 40))
    size = seats.sum() - pick(rng, 0, 1, 2) * (not is_tiny) + unmatched
    residents = pd.DataFrame({"market": market, "score": rng.normal(size=size).round(5)}).assign(
        foreign=rng.permutation(np.arange(size) % 2),
        degree=rng.choice(["md", "do"], size),
        papers=rng.gamma(2, size=size).round(3),
        home=rng.uniform(0, 5, size).round(2),
    )
    residents["rank"] = (-residents["score"] + rng.normal(size=size)).rank().astype(int)
    utility = 1.5 * programs["salary"] - 0.5 * programs["rural"] + 0.3 * rng.normal(size=count)
    chosen, stays_out = np.full(size, "", dtype=object), rng.permutation(size) < unmatched
    for resident in (k for k in np.argsort(residents["rank"]) if not stays_out[k]):
        best = np.argmax(np.where(seats > 0, utility + rng.gumbel(size=count), -np.inf))
        chosen[resident], seats[best] = f"P{best}", seats[best] - 1
    return residents.assign(program=chosen), programs.assign(empty=seats)


def _cells(residents, programs, has_outside, survey):
    own = residents.rename(columns={"program": "chosen"}).reset_index(names="resident")
    pairs = own.merge(programs.drop(columns="empty"), on="market")
    parts = [pairs.assign(what="matched", n=1 * (pairs["chosen"] == pairs["program"]))]
    parts += [own.assign(what="unmatched", n=1 * (own["chosen"] == ""))] * has_outside
    parts.append(programs.assign(what="empty", n=programs["empty"]))
    parts.append(survey.groupby("lower").size().rename("n").reset_index().assign(what="survey"))
    labels = ["market", "foreign", "rural", "lower"]
    parts = [part.astype({c: str for c in labels if c in part}) for part in parts]
    cells = pd.concat(parts, ignore_index=True).drop(columns="chosen")
    return cells.assign(is_people=cells["what"].isin(["matched", "unmatched"]))


def _survey(rng, clean):
    counts = rng.integers(15, 50, len(_EDGES) - 1)
    if not clean:
        counts[pick(rng, 0, -1)] = few(rng)
    bracket = np.repeat(np.arange(len(counts)), counts)
    edges, experience = np.array(_EDGES), (bracket + 3 * rng.normal(size=len(bracket))).round(2)
    return pd.DataFrame(
        {"lower": edges[bracket], "upper": edges[bracket + 1], "experience": experience}
    )


def _analyses(rng, seed, clean, markets, has_priority, has_others):
    def scope():
        return {"markets": pick(rng, None, None, markets, markets[-1:])}

    def describe(where):
        residents = "score + foreign" + " + C(degree)" * (where != "degree == 'md'")
        traits = {"residents": residents, "programs": "salary + rural"}
        keys = {"kind": "describe", "residents_where": where, **traits, **scope()}
        # The rare degree may be absent from the markets chosen.
        return keys | ({"markets": markets} if where == "degree != 'other'" else {})

    def fit(by):
        return {"kind": "fit", "bins": 2 if clean else pick(rng, 2, 3, 6), "by": by, "draws": 4}

    regression = {"kind": "regression", "outcomes": "papers", "terms": "salary", "missing": "drop"}
    policy = {"kind": "policy", "draws": 2, "partial": False, "seats": pick(rng, [1], [1, 2])}
    analyses = [
        describe(None),
        describe(pick(rng, "degree == 'md'", *["degree != 'other'"] * 2 * has_others)),
        *[fit(None)] * (not clean),  # two sets of bins can differ by a few residents
        fit(pick(rng, ["foreign"], ["degree"])),
        regression | {"residuals_by": pick(rng, "program", "degree", "market")} | scope(),
        policy | {"where": pick(rng, "rural == 1", "program == 'P0'", "program != 'P1'")} | scope(),
        {"kind": "tuition", "draws": 2, **scope()},
        {"kind": "interval_regression", "data": "survey.csv", "terms": "experience"},
    ]
    if seed == 0:  # these have no figure about people
        analyses += [{"kind": "dollars", "draws": 2}, {"kind": "slices", "steps": 1, "draws": 2}]
        analyses.append({"kind": "bootstrap", "replicates": 4, "draws": 2})
        analyses += [{"kind": "scale_profile", "factors": [1], "draws": 2}] * (not has_priority)
    return some_of(rng, seed, analyses)


def _draw(has_priority, rng, seed, clean):
    has_outside, markets = seed % 4 in (0, 1), ["2011", "2012", "2013"]
    is_tiny = [not clean and rng.random() < 0.3, False, False]
    drawn = [_market(rng, m, clean, has_outside, t) for m, t in zip(markets, is_tiny, strict=True)]
    residents, programs = (pd.concat(side, ignore_index=True) for side in zip(*drawn, strict=True))
    if not clean:
        some = rng.permutation(len(residents))
        residents.loc[some[: pick(rng, 0, few(rng), 25)], "degree"] = "other"
        residents.loc[some[len(some) - pick(rng, 0, few(rng)) :], "papers"] = np.nan
        if rng.random() < 0.3:
            last = residents.index[residents["market"] == markets[-1]]
            residents.loc[last, "foreign"] = 1 * (rng.permutation(len(last)) < few(rng))
    survey = _survey(rng, clean)

    has_pairs = seed % 4 == 0
    spec = {"utility": "salary + rural" + " + abs(home - town)" * has_pairs}
    spec |= {"salary": "salary", "salary_unit": 10000} | (
        {"outside_option": "1"} if has_outside else {}
    )
    estimate = {"holdout": pick(rng, [], [], markets[-1:])}
    job = {"model": "match", "data": files("residents", "programs"), "spec": spec}
    if has_priority:
        spec["priority"] = "rank"
    else:
        spec["human_capital"] = "score"
        start = {"human_capital:score": 1.0, "utility:salary": 1.5, "utility:rural": -0.5}
        estimate |= {"start": start, "budget": 0, "draws": 4, "standard_errors": False}
        estimate["two_step"] = False
        job["moments"] = {"families": ["sorting"], "weight_replicates": 100}
    job["estimate"], has_others = estimate, bool((residents["degree"] == "other").any())
    job["analysis"] = _analyses(rng, seed, clean, markets, has_priority, has_others)
    tables = {"residents": residents, "programs": programs.drop(columns="empty"), "survey": survey}
    return Draft(job, tables, _cells(residents, programs, has_outside, survey))


by_moments, by_priority = partial(_draw, False), partial(_draw, True)
