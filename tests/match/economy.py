"""Small economies for tests. Their utilities are written out by hand, and not from formulas."""

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Problem, Spec, stable_match

SPEC = {
    "human_capital": "score + C(degree)",
    "human_capital_sd_by": "degree",
    "human_capital_sd_reference": "do",
    "utility": "salary + log(beds) + rural:rural_born + same(state, birth_state)",
    "random_coefficients": ["log(beds)"],
}
TRUTH = {
    "human_capital:score": 0.8,
    "human_capital:C(degree)[T.md]": 0.6,
    "human_capital_sd:md": 1.3,
    "utility:salary": 1.0,
    "utility:log(beds)": 1.5,
    "utility:rural:rural_born": 0.8,
    "utility:same(state, birth_state)": 1.0,
    "taste_sd:log(beds)": 1.0,
}
SALARY, SCORE, TASTE = "utility:salary", "human_capital:score", "taste_sd:log(beds)"
DOLLARS = {
    "salary": "salary",
    "salary_unit": 10000,
}  # the keys of SPEC that value utility in dollars


def covariates(rng, market, n_residents, capacity):
    count = len(capacity)
    programs = pd.DataFrame(
        {
            "market": market,
            "program": [f"p{j:03d}" for j in range(count)],
            "capacity": capacity,
            "salary": rng.normal(5, 1, count),
            "beds": rng.integers(50, 900, count),
            "rural": rng.permutation(count) % 3 // 2,
            "state": rng.permutation(np.resize(list("ABC"), count)),
        }
    )
    residents = pd.DataFrame(
        {
            "market": market,
            "resident": [f"r{i:04d}" for i in range(n_residents)],
            "score": rng.normal(30, 1, n_residents),
            "degree": rng.permutation(np.resize(["md", "do"], n_residents)),
            "rural_born": rng.permutation(n_residents) % 3 // 2,
            "birth_state": rng.permutation(np.resize(list("ABCD"), n_residents)),
        }
    )
    return residents, programs


def preferences(rng, residents, programs, truth=TRUTH):
    """Yield utility (residents, programs) and human capital, each time under new unobservables."""
    score, md = residents.score.to_numpy(), (residents.degree == "md").to_numpy()
    merit = truth["human_capital:score"] * score + truth["human_capital:C(degree)[T.md]"] * md
    spread = np.where(md, truth["human_capital_sd:md"], 1)
    home = np.equal.outer(residents.birth_state.to_numpy(), programs.state.to_numpy())
    log_beds = np.log(programs.beds.to_numpy())
    mean_utility = (
        truth["utility:salary"] * programs.salary.to_numpy()
        + truth["utility:log(beds)"] * log_beds
        + truth["utility:rural:rural_born"] * np.outer(residents.rural_born, programs.rural)
        + truth["utility:same(state, birth_state)"] * home
    )
    while True:
        human_capital = merit + spread * rng.normal(size=len(residents))
        taste = truth["taste_sd:log(beds)"] * rng.normal(size=len(residents))
        utility = np.outer(taste, log_beds)
        utility += mean_utility
        utility += rng.normal(size=len(programs))
        yield utility, human_capital


def true_match(rng, residents, programs, truth=TRUTH):
    utility, human_capital = next(preferences(rng, residents, programs, truth))
    return stable_match(utility, human_capital, programs.capacity)


def tables(seed=0, shapes=((90, 0.85), (70, 1.0)), truth=TRUTH):
    """A market for each (programs, residents per seat). Some programs have no seat, or one."""
    rng = np.random.default_rng(seed)
    people, places = [], []
    for number, (count, demand) in enumerate(shapes):
        capacity = rng.integers(0, 9, count)
        residents, programs = covariates(
            rng, f"m{number}", round(demand * capacity.sum()), capacity
        )
        match = true_match(rng, residents, programs, truth)
        residents["program"] = np.where(match >= 0, programs.program.to_numpy()[match], None)
        people.append(residents)
        places.append(programs)
    return pd.concat(people, ignore_index=True), pd.concat(places, ignore_index=True)


def problem(data=None, spec=None, moments=None, seed=0, **estimate):
    """A problem with few draws. `spec` and `estimate` hold the keys that differ from the usual."""
    settings = Estimate(**{"draws": 30, "replicates": 200, "generations": 2} | estimate)
    spec = Spec(**SPEC | (spec or {}))
    return Problem(*(data or tables()), spec, moments=moments, estimate=settings, seed=seed)


def fit(*arguments, **keywords):
    """The estimate of `problem` with these arguments, computed in this process."""
    return problem(*arguments, **keywords).fit(serial=True)


JOB = """\
model = "match"
[data]
residents = "residents.csv"
programs = "programs.csv"
[spec]
human_capital = "score + C(degree)"
human_capital_sd_by = "degree"
utility = "salary + log(beds) + rural:rural_born + same(state, birth_state)"
random_coefficients = ["log(beds)"]
salary = "salary"
salary_unit = 10000
[estimate]
draws = 50
replicates = 200
generations = 2
"""


def write_job(folder):
    folder.mkdir()
    residents, programs = tables()
    residents.to_csv(folder / "residents.csv", index=False)
    programs.to_csv(folder / "programs.csv", index=False)
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


def blocking_pairs(utility, human_capital, capacity, assignment, slack=0.0):
    """Section 3.1's definition, pair by pair. `slack` ignores gains as small as rounding error."""
    pairs = []
    for j, seats in enumerate(capacity):
        members = human_capital[assignment == j]
        assert len(members) <= seats
        for i, own in enumerate(assignment):
            wants = utility[i, j] > (utility[i, own] + slack if own >= 0 else -np.inf)
            if wants and (len(members) < seats or (members < human_capital[i]).any()):
                pairs.append((i, j))
    return pairs
