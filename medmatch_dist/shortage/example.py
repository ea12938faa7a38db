"""Synthetic markets for anaesthetists, shaped like Table 2 of the paper. The truth is invented."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import root
from scipy.special import expit

from medmatch_dist.runtime.streams import stream

INDICATORS = "wants_to_hire", "could_do_more", "hours_rose", "would_not_add_hours"
_INDICATOR_INTERCEPTS = np.array([0.48, 0.37, 0.49, 0.60])
_INDICATOR_SLOPE, _INDICATOR_SD = 2.5, 0.1
_REGIONS = {"small": 150, "paper": 180}
# The latitude and longitude of each area's south-western corner, and of its north-eastern one.
_AREA_CORNERS = {
    "Midwest": ((37, -103), (48, -82)),
    "Northeast": ((39, -80), (45, -70)),
    "South": ((30, -103), (37, -78)),
    "West": ((33, -122), (48, -104)),
}

# The true coefficients. The size "paper" has more terms, and those of `_BOTH` are on both sides.
_DEMAND = {"log(wage)": -120.0, "log(surgeries)": 70.0, "log(population)": 60.0}
_SUPPLY = {"log(wage)": 70.0, "part_time": -300.0, "log(population)": 125.0}
_MORE_DEMAND = {"log(income)": 20.0, "nurses_opt_out": -80.0, "nurses_other": -50.0}
_MORE_SUPPLY = {"female": -80.0, "urban": 50.0}
_BOTH = {"unemployment": (-4.0, 2.0), "C(year)[T.2013]": (8.0, -4.0)}
_SDS = 18.0, 15.0
# The intercepts make both sides 225 when every term is at its usual value.
_USUAL = {
    "log(wage)": np.log(141),
    "log(surgeries)": np.log(105),
    "log(population)": np.log(1.15e6),
    "log(income)": np.log(26_000),
    "nurses_opt_out": 0.034,
    "nurses_other": 0.163,
    "part_time": 0.06,
    "female": 0.21,
    "urban": 0.93,
    "unemployment": 3.5,
    "C(year)[T.2013]": 0.5,
}


class Example(NamedTuple):
    """Synthetic tables, with a specification for them and the truth behind them.

    Attributes:
        tables, sections: Keyed as in a job file.
        truth: The parameters by name.
        excess: Each market's true excess demand.
    """

    tables: dict[str, pd.DataFrame]
    sections: dict[str, dict[str, Any]]
    truth: dict[str, float]
    excess: np.ndarray


def make_example(size: str, seed: int, slope: float = _INDICATOR_SLOPE) -> Example:
    """Simulate the markets. The size ``"paper"`` has more terms, four indicators and a survey.

    `slope` is the indicators' response to excess demand for each 1,000 people.
    """
    rng, is_paper = stream(seed, "shortage example"), size == "paper"
    table, terms = _markets(_REGIONS[size], rng)
    equations = [dict(_DEMAND), dict(_SUPPLY)]
    if is_paper:
        for k, more in enumerate([_MORE_DEMAND, _MORE_SUPPLY]):
            equations[k] |= more | {name: pair[k] for name, pair in _BOTH.items()}
    truth: dict[str, float] = {}
    sides = []
    for part, equation, sd in zip(("demand", "supply"), equations, _SDS, strict=True):
        intercept = round(225 - sum(b * _USUAL[name] for name, b in equation.items()), 1)
        truth |= {f"{part}:{name}": b for name, b in ({"Intercept": intercept} | equation).items()}
        mean = intercept + sum(b * terms[name] for name, b in equation.items())
        sides.append(mean + sd * rng.normal(size=len(table)))
    excess = sides[0] - sides[1]
    table.insert(2, "fte", np.minimum(*sides).round(3))

    count = len(INDICATORS) if is_paper else 1
    indicators, intercepts = list(INDICATORS[:count]), _INDICATOR_INTERCEPTS[:count]
    # The noise is scaled so that the error of the indicators' mean has the stated sd.
    noise = _INDICATOR_SD * np.sqrt(count) * rng.normal(size=(len(table), count))
    per_thousand = 1000 * excess / table["population"].to_numpy()
    table[indicators] = (intercepts + slope * per_thousand[:, None] + noise).round(5)
    truth |= {
        "sd:demand": _SDS[0],
        "sd:supply": _SDS[1],
        "indicator:Intercept": float(intercepts.mean().round(6)),
        "indicator:slope": slope,
        "sd:indicator": _INDICATOR_SD,
    }

    formulas = [" + ".join(name.removesuffix("[T.2013]") for name in each) for each in equations]
    spec = {
        "quantity": "fte",
        "demand": formulas[0],
        "supply": formulas[1],
        "indicators": indicators,
        "population": "population",
        "population_unit": 1000,
    }
    if not is_paper:
        used = ["market", "year", "fte", "wage", "surgeries", "population", "part_time", "area"]
        return Example({"markets": table[[*used, *indicators]]}, {"spec": spec}, truth, excess)
    means = ["wage", "part_time", "female", "urban", "elasticity", *INDICATORS]
    tables = {"markets": table.drop(columns=means), "respondents": _respondents(table, means, rng)}
    survey = {"means": means, "workforce": "workforce"}
    return Example(tables, {"spec": spec, "survey": survey}, truth, excess)


def make_extra_tables(size: str, seed: int) -> dict[str, pd.DataFrame]:
    """Fuller versions of the two tables of the size ``"paper"``, with the same truth.

    ``regions`` is the markets with a latitude and a longitude. ``invited`` has everyone who was
    asked to answer the survey, and no weights, so that a job has to build them.
    """
    if size != "paper":
        return {}
    example, rng = make_example(size, seed), stream(seed, "shortage example, extra tables")
    markets, answers = example.tables["markets"], example.tables["respondents"]
    corners = np.array([_AREA_CORNERS[area] for area in markets["area"][: _REGIONS[size]]])
    places = np.tile(rng.uniform(corners[:, 0], corners[:, 1]).round(2), (2, 1))
    return {
        "regions": markets.assign(latitude=places[:, 0], longitude=places[:, 1]),
        "invited": _invited(answers, example.sections["survey"]["means"], rng),
    }


def _invited(answers: pd.DataFrame, means: list[str], rng: np.random.Generator) -> pd.DataFrame:
    """The respondents, and twice as many who did not answer.

    Older and academic physicians answer more often, and the older ones report more shortage. The
    answers are then shifted so that, with a logit's weights, each market's means are as they were.
    """
    silent = answers.loc[answers.index.repeat(2), ["market", "year"]]
    table = pd.concat([answers.drop(columns="weight"), silent], ignore_index=True)
    responded = np.arange(len(table)) < len(answers)
    older = rng.random(len(table)) < np.where(responded, 0.55, 0.35)
    academic = rng.random(len(table)) < np.where(responded, 0.3, 0.15)
    terms = np.column_stack([np.ones(len(table)), older, academic])
    is_first_year = (table["year"] == table["year"].min()).to_numpy()[:, None]
    terms = np.hstack([terms * is_first_year, terms * ~is_first_year])
    logit = root(lambda b: (responded - expit(terms @ b)) @ terms, np.zeros(terms.shape[1]))
    weights = 1 / expit(terms @ logit.x)[responded]
    market = answers.groupby(["market", "year"]).ngroup().to_numpy()

    def market_means(values: np.ndarray, by: np.ndarray) -> np.ndarray:
        return (np.bincount(market, by * values) / np.bincount(market, by))[market]

    for name in means:
        true = market_means(answers[name].to_numpy(), answers["weight"].to_numpy())
        values = answers[name].to_numpy() + 0.2 * older[responded] * (name in INDICATORS)
        table.loc[responded, name] = (values - market_means(values, weights) + true).round(5)
    flags = {"responded": responded, "older": older, "academic": academic}
    table = table.assign(**{name: each.astype(int) for name, each in flags.items()})
    return table.sort_values(["year", "market"], kind="stable", ignore_index=True)


def _markets(regions: int, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The regions' covariates in two years, and the values of every term that a formula has."""
    count = 2 * regions
    people = np.tile(np.clip(4.2e5 + rng.lognormal(13.35, 0.95, regions), None, 1.02e7), 2)
    part_time, has_opted_out = rng.beta(0.75, 11.5, count), np.tile(rng.random(regions) < 0.2, 2)
    nurses = rng.gamma(1.1, 0.18, count)
    surgeries = 105 * people / 1.15e6 * rng.lognormal(0, 0.35, count)
    wage_premium = 0.15 * np.log(surgeries / people * 1.15e6 / 105) + 0.8 * (part_time - 0.06)
    table = pd.DataFrame(
        {
            "market": np.tile([f"H{k:03d}" for k in range(1, regions + 1)], 2),
            "year": np.repeat([2007, 2013], regions),
            "area": np.tile(rng.choice(["Midwest", "Northeast", "South", "West"], regions), 2),
            "wage": (141 * np.exp(wage_premium + rng.normal(0, 0.125, count))).round(2),
            "surgeries": surgeries.round(2),
            "population": people.round(),
            "income": rng.lognormal(np.log(26_000), 0.3, count).round(),
            "nurses_opt_out": (nurses * has_opted_out).round(4),
            "nurses_other": (nurses * ~has_opted_out).round(4),
            "unemployment": rng.gamma(5.1, 0.68, count).round(2),
            "part_time": part_time.round(4),
            "female": rng.beta(2.2, 8.2, count).round(4),
            "urban": rng.beta(2.2, 0.17, count).round(4),
            "elasticity": (0.6 * rng.beta(1.9, 1.3, count)).round(4),
            "workforce": (people / 7000).round(),
        }
    )
    terms = {name: column.to_numpy() for name, column in table.items()}
    terms |= {
        f"log({name})": np.log(terms[name])
        for name in ("wage", "surgeries", "population", "income")
    }
    return table, terms | {"C(year)[T.2013]": 1.0 * (terms["year"] == 2013)}


def _respondents(table: pd.DataFrame, means: list[str], rng: np.random.Generator) -> pd.DataFrame:
    """Answers are on a continuous scale, so that their weighted means are the markets' values."""
    sizes = 5 + rng.poisson(0.15 * table["workforce"].to_numpy())
    market = np.repeat(np.arange(len(table)), sizes)
    weights = (
        rng.lognormal(0, 0.3, len(market)) * (table["workforce"].to_numpy() / sizes)[market]
    ).round(3)
    answers = table.loc[market, ["market", "year"]].reset_index(drop=True).assign(weight=weights)
    for name in means:
        sd = 0.4 if name in INDICATORS else 0.1
        noise = rng.normal(size=len(market)) * (20 if name == "wage" else sd)
        noise -= (np.bincount(market, weights * noise) / np.bincount(market, weights))[market]
        answers[name] = (table[name].to_numpy()[market] + noise).round(5)
    return answers
