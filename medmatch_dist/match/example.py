"""Synthetic markets with known parameters.

Covariates have the means and spreads of Table 1 in Agarwal's *An Empirical Model of the Medical
Match*. What the table leaves out is our choice: the shapes of the distributions, their
correlations, rents and the geography. The matches come from `stable_match` on utilities written
out in full, so they owe nothing to the formulas or the kernels that estimation uses.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from medmatch_dist.arrays import Floats
from medmatch_dist.match.solvers.stable import stable_match
from medmatch_dist.runtime.streams import stream


class Example(NamedTuple):
    """Tables, the ``[spec]`` that made them, the true parameters, and any ``[[prepare]]``."""

    residents: pd.DataFrame
    programs: pd.DataFrame
    spec: dict[str, Any]
    truth: dict[str, float]
    prepare: tuple[dict[str, Any], ...] = ()


class _Size(NamedTuple):
    """One size of example: the programs in each market, the number of states, and the model."""

    programs: tuple[int, ...]
    states: int
    spec: dict[str, Any]
    truth: dict[str, float]


_SHARED_SPEC = {
    "human_capital_sd_by": "degree",
    "human_capital_sd_reference": "md",
    "positive": "log_nih",
    "relative_to": "log(beds)",
    "salary": "salary",
    "salary_unit": 10000,
}
_SIZES = {
    "small": _Size(
        programs=(130, 150, 170, 190),
        states=12,
        spec={
            "human_capital": "log_nih + mcat + C(degree, ref='md')",
            "utility": "salary + log(beds) + rural + rural:rural_born + same(state, birth_state)",
            "random_coefficients": ["log(beds)"],
            **_SHARED_SPEC,
        },
        truth={
            "human_capital:log_nih": 0.5,
            "human_capital:mcat": 0.25,
            "human_capital:C(degree)[T.do]": -0.5,
            "human_capital:C(degree)[T.foreign]": -1.2,
            "human_capital_sd:do": 0.8,
            "human_capital_sd:foreign": 1.6,
            "utility:salary": 2.5,
            "utility:log(beds)": 1.5,
            "utility:rural": -0.8,
            "utility:rural:rural_born": 1.0,
            "utility:same(state, birth_state)": 1.0,
            "taste_sd:log(beds)": 1.0,
        },
    ),
    # Column 2 of the online appendix's Table D.1. It does not print the four marked values.
    "paper": _Size(
        programs=(436, 434, 431, 430, 428, 427, 427, 428),
        states=50,
        spec={
            "human_capital": "log_nih + mcat + us_born_foreign + C(degree, ref='md')",
            "utility": (
                "salary + log(beds) + log_nih_major + log_nih_minor + no_nih_major + no_nih_minor"
                " + case_mix + wage_index + rent + rural + university + community_university"
                " + rural:rural_born + same(state, school_state) + same(state, birth_state)"
            ),
            "random_coefficients": ["log(beds)", "log_nih_major", "case_mix"],
            **_SHARED_SPEC,
        },
        truth={
            "human_capital:log_nih": 0.1153,
            "human_capital:mcat": 0.0814,
            "human_capital:us_born_foreign": 0.1503,
            "human_capital:C(degree)[T.do]": -0.7,  # ours
            "human_capital:C(degree)[T.foreign]": -2.5,  # ours
            "human_capital_sd:do": 0.8845,
            "human_capital_sd:foreign": 3.6190,
            "utility:salary": 2.3099,
            "utility:log(beds)": 2.5652,
            "utility:log_nih_major": 0.0876,
            "utility:log_nih_minor": 1.0351,
            "utility:no_nih_major": -0.5,  # ours
            "utility:no_nih_minor": -1.0,  # ours
            "utility:case_mix": 4.9815,
            "utility:wage_index": -5.5213,
            "utility:rent": 5.9901,
            "utility:rural": 1.6925,
            "utility:university": 3.6464,
            "utility:community_university": -1.1552,
            "utility:rural:rural_born": 0.2746,
            "utility:same(state, school_state)": 2.2682,
            "utility:same(state, birth_state)": 1.4650,
            "taste_sd:log(beds)": 4.1294,
            "taste_sd:log_nih_major": 0.9814,
            "taste_sd:case_mix": 4.6807,
        },
    ),
}
# Column 4 of the long appendix's Table B.1, where it differs from the example above.
_PAPER_INSTRUMENTED = {
    "human_capital:log_nih": 0.1191,
    "human_capital:mcat": 0.0797,
    "human_capital:us_born_foreign": 0.2083,
    "human_capital_sd:do": 0.9321,
    "human_capital_sd:foreign": 3.5549,
    "utility:salary": 0.4983,
    "utility:log(beds)": 1.6392,
    "utility:log_nih_major": -0.0474,
    "utility:log_nih_minor": 1.3589,
    "utility:case_mix": 7.9283,
    "utility:wage_index": -5.1235,
    "utility:rent": 7.1745,
    "utility:rural": 1.2727,
    "utility:university": 3.6610,
    "utility:community_university": -1.7033,
    "utility:rural:rural_born": 0.2484,
    "utility:same(state, school_state)": 2.2592,
    "utility:same(state, birth_state)": 1.4643,
    "taste_sd:log(beds)": 3.8453,
    "taste_sd:log_nih_major": 1.1229,
    "taste_sd:case_mix": 3.2150,
    "utility:rate": -0.0966,
    "utility:control(salary)": 2.4889,
}
_INSTRUMENTED = {"small": {"utility:control(salary)": 2.5}, "paper": _PAPER_INSTRUMENTED}
_INSTRUMENT_SHARE = {"small": 0.5, "paper": 0.06}  # of salary's variance. Table 6 has about 0.06
_FILLED = 7.01 / 7.57  # matches over seats


def make_example(size: str, seed: int, endogenous: bool = False) -> Example:
    """Generate the tables of an example, whose `size` is ``small`` or ``paper``.

    If `endogenous` is set, programs that are better in unobserved ways pay more, and the example
    has an instrument for salary.
    """
    chosen = _SIZES[size]
    spec, truth = dict(chosen.spec), dict(chosen.truth)
    if endogenous:
        truth |= _INSTRUMENTED[size]
        if "utility:rate" in truth:
            spec["utility"] += " + rate"
        spec["instruments"] = ["competitor_rate"]
    resident_tables, program_tables = [], []
    for year, count in enumerate(chosen.programs, start=2011 - len(chosen.programs)):
        rng = stream(seed, f"example {size}", str(year))
        programs = _programs(rng, count, chosen.states)
        residents = _residents(rng, round(_FILLED * programs.capacity.sum()), chosen.states)
        if endogenous:
            programs = _with_instrument(rng, programs, _INSTRUMENT_SHARE[size])
        match = _true_match(rng, residents, programs, truth)
        programs = programs.drop(columns="control(salary)", errors="ignore")
        residents.insert(0, "program", programs.program.to_numpy()[match])
        residents.insert(0, "resident", [f"R{year}-{k:04d}" for k in range(len(residents))])
        for table in (residents, programs):
            table.insert(0, "market", year)
        resident_tables.append(residents)
        program_tables.append(programs)
    tables = (pd.concat(parts, ignore_index=True) for parts in (resident_tables, program_tables))
    # These rates have no outliers. Without winsorising, the step gives the very instrument that
    # generated the salaries.
    prepare = ({"kind": "competitor_rate", "winsorize": 0.0},) if endogenous else ()
    return Example(next(tables), next(tables), spec, truth, prepare)


def make_incomes(seed: int) -> pd.DataFrame:
    """Generate physicians' bracketed incomes, after the long appendix's Tables F.8 and F.9 (2)."""
    rng, count = stream(seed, "example incomes"), 698
    experience = np.minimum(np.rint(rng.gamma(2.7, 5.1, count)), 35)
    female = rng.uniform(size=count) < 0.3083
    mean = 11.9014 + 0.0124 * experience - 0.0004 * experience**2 - 0.2617 * female
    cuts = np.array([np.nan, *range(100_000, 300_001, 50_000), np.nan])
    bracket = np.searchsorted(cuts[1:-1], np.exp(mean + 0.41 * rng.standard_normal(count)))
    columns = {
        "lower": cuts[bracket],
        "upper": cuts[bracket + 1],
        "experience": experience,
        "female": female,
        "weight": np.ceil(_log_normal(rng.standard_normal(count), 87, 40)),
    }
    return pd.DataFrame(columns).astype("Int64")


def _log_spread(mean: float, sd: float) -> float:
    """Return the standard deviation of the log of a log-normal with this `mean` and `sd`."""
    return float(np.sqrt(np.log1p((sd / mean) ** 2)))


def _log_normal(normal: Floats, mean: float, sd: float) -> Floats:
    """Turn standard normal draws into log-normal ones with this `mean` and `sd`."""
    spread = _log_spread(mean, sd)
    return mean * np.exp(spread * normal - spread**2 / 2)


def _states(rng: np.random.Generator, count: int, states: int) -> np.ndarray:
    """Draw `count` states' names. Earlier states are more populous."""
    shares = 1 / (np.arange(states) + 5)
    return rng.choice([f"S{k + 1:02d}" for k in range(states)], count, p=shares / shares.sum())


def _programs(rng: np.random.Generator, count: int, states: int) -> pd.DataFrame:
    """Generate one market's programs.

    Two hidden factors, how academic and how urban a program is, make the traits correlated. Salary
    and rent are in $10,000. Log NIH funding is centred among the funded, and zero for the rest.
    """
    academic, urban = rng.standard_normal((2, count))

    def normal(on_academic: float = 0.0, on_urban: float = 0.0) -> Floats:
        """Draw a standard normal that has these correlations with the two factors."""
        own = np.sqrt(1 - on_academic**2 - on_urban**2) * rng.standard_normal(count)
        return on_academic * academic + on_urban * urban + own

    no_major, no_minor = normal(0.4) < ndtri(0.35), normal() < ndtri(0.46)
    setting = normal(0.5)
    columns = {
        "program": [f"P{k:03d}" for k in range(count)],
        "capacity": np.maximum(1, np.rint(_log_normal(normal(0.3, 0.2), 7.57, 2.77))).astype(int),
        "salary": 4.6394 + 0.3239 * normal(on_urban=0.4),
        "beds": np.rint(_log_normal(normal(0.6, 0.2), 418.41, 273.17)).astype(int),
        "log_nih_major": np.where(no_major, 0, _log_spread(88.35, 91.62) * normal(on_urban=0.3)),
        "log_nih_minor": np.where(no_minor, 0, _log_spread(99.04, 92.46) * normal(on_urban=0.3)),
        "no_nih_major": no_major.astype(int),
        "no_nih_minor": no_minor.astype(int),
        "case_mix": 1.57 + 0.22 * normal(0.6),
        "wage_index": _log_normal(normal(on_urban=0.8), 1.01, 0.14),
        "rent": _log_normal(normal(on_urban=0.8), 1.0, 0.25),
        "rural": (normal(0.3, 0.5) < ndtri(0.14)).astype(int),
        "university": (setting > ndtri(0.88)).astype(int),
        "community_university": ((setting > ndtri(0.34)) & (setting <= ndtri(0.88))).astype(int),
        "state": _states(rng, count, states),
    }
    return pd.DataFrame(columns).round(4)


def _with_instrument(
    rng: np.random.Generator, programs: pd.DataFrame, share: float
) -> pd.DataFrame:
    """Add hospitals' rates, and set salaries from the competitors' rate (equations 4 and 7).

    Each program is its own hospital, and rates are in $10,000. The instrument explains `share` of
    salary's variance. The rest is the column ``control(salary)``, which also enters utility.
    """
    count = len(programs)
    area = rng.integers(count // 5, size=count)
    wider = area % 9
    local = 0.5 * rng.standard_normal(9)[wider] + 0.6 * rng.standard_normal(count)[area]
    rate = _log_normal(local + np.sqrt(0.39) * rng.standard_normal(count), 8.5, 2.5).round(4)
    fte = np.ceil(_log_normal(rng.standard_normal(count), 40, 30))
    instrument = np.empty(count)
    for j in range(count):
        others = np.arange(count) != j
        near = others & (area == area[j])
        rivals = near if near.sum() >= 3 else others & (wider == wider[j])
        instrument[j] = np.average(rate[rivals], weights=fte[rivals])
    control = 0.3239 * np.sqrt(1 - share) * rng.standard_normal(count)
    slope = 0.3239 * np.sqrt(share) / 1.7  # the instrument's standard deviation is about 1.7
    return programs.assign(
        salary=(4.6394 + slope * (instrument - 8.5) + control).round(4),
        hospital=[f"H{k:03d}" for k in range(count)],
        area=[f"A{k:02d}" for k in area],
        wider_area=[f"D{k}" for k in wider],
        rate=rate,
        fte=fte.astype(int),
        **{"control(salary)": control},
    )


def _residents(rng: np.random.Generator, count: int, states: int) -> pd.DataFrame:
    """Generate one market's residents.

    A school's log NIH funding and median MCAT are centred among MDs, and zero for the rest.
    """
    degree = rng.choice(["md", "do", "foreign"], count, p=[0.45, 0.14, 0.41])
    foreign, md = degree == "foreign", degree == "md"
    us_born_foreign = foreign & (rng.uniform(size=count) < 0.09 / 0.41)
    us_born = ~foreign | us_born_foreign
    funding, other = rng.standard_normal((2, count))
    birth_state = _states(rng, count, states)
    school_state = np.where(rng.uniform(size=count) < 0.5, birth_state, _states(rng, count, states))
    columns = {
        "degree": degree,
        "log_nih": np.where(md, _log_spread(84.08, 83.96) * funding, 0),
        "mcat": np.where(md, 2.20 * (0.6 * funding + 0.8 * other), 0),
        "us_born_foreign": us_born_foreign.astype(int),
        "rural_born": (us_born & (rng.uniform(size=count) < 0.10 / 0.68)).astype(int),
        "birth_state": np.where(us_born, birth_state, "abroad"),
        "school_state": np.where(foreign, "abroad", school_state),
    }
    return pd.DataFrame(columns).round(4)


def _true_match(
    rng: np.random.Generator,
    residents: pd.DataFrame,
    programs: pd.DataFrame,
    truth: dict[str, float],
) -> np.ndarray:
    """Draw the unobservables of equations 1 to 3, and return the stable match at `truth`."""
    x = {name: residents[name].to_numpy() for name in residents}
    x |= {f"C(degree)[T.{level}]": x["degree"] == level for level in ("do", "foreign")}
    z = {name: programs[name].to_numpy()[None, :] for name in programs}
    z["log(beds)"] = np.log(z["beds"])
    z["rural:rural_born"] = z["rural"] * x["rural_born"][:, None]
    for home in ("birth_state", "school_state"):
        z[f"same(state, {home})"] = z["state"].astype(str) == x[home].astype(str)[:, None]

    mean, spread = np.zeros(len(residents)), np.ones(len(residents))
    utility = np.tile(rng.standard_normal(len(programs)), (len(residents), 1))
    for name, value in truth.items():
        part, term = name.split(":", 1)
        if part == "human_capital":
            mean += value * x[term]
        elif part == "human_capital_sd":
            spread[x["degree"] == term] = value
        elif part == "utility":
            utility += value * z[term]
        else:
            utility += value * rng.standard_normal((len(residents), 1)) * z[term]
    human_capital = mean + spread * rng.standard_normal(len(residents))
    return stable_match(utility, human_capital, programs.capacity.to_numpy())
