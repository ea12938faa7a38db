"""Synthetic counts of matches, with Tables 5 and 6 of the paper as the truth at its size.

The geography, the patients' and physicians' traits and the regions' effects are invented. Counts
are independent Poisson draws around the equilibrium, and the margins are their sums.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.access.solver.equilibrium import equilibrium
from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.streams import stream

MODELS = "ffs", "effs", "cap"
AGES = "0-14", "15-34", "35-49", "50-64", "65+"
_AGE_SHARES = np.array([0.161, 0.235, 0.205, 0.22, 0.179])
_MOST_HOURS = 2.5  # of travel, beyond which a pair is unavailable
_PAID, _AGE = "C(payment_model, ref='ffs')", "C(age_group, ref='15-34')"


class Shape(NamedTuple):
    """The size of an example. All but `years` have one number for each region."""

    years: range
    people: tuple[int, ...]
    locations: tuple[int, ...]
    physicians: tuple[int, ...]


class Example(NamedTuple):
    """Tables and settings, keyed as in a job file, with the parameters that generated them."""

    tables: dict[str, pd.DataFrame]
    sections: dict[str, dict[str, Any]]
    truth: dict[str, float]


SHAPES = {
    "small": Shape(range(2011, 2015), (30_000, 24_000, 18_000), (7, 6, 5), (19, 15, 12)),
    "paper": Shape(
        range(2004, 2015),
        (58_100, 149_300, 107_400, 294_300, 183_500),
        (12, 13, 22, 24, 25),
        (42, 88, 59, 173, 127),
    ),
}


def _levels(column: str, values: dict[str, float]) -> dict[str, float]:
    return {f"C({column})[T.{level}]": value for level, value in values.items()}


def _ages(*values: float) -> dict[str, float]:
    return _levels("age_group", dict(zip((AGES[0], *AGES[2:]), values, strict=True)))


_TRUTH = {
    "paper": (
        {
            "Intercept": -0.750,
            "visits": 0.842,
            "comorbid": -0.050,
            "female": 0.326,
            **_ages(0.017, -0.044, -0.012, -0.168),
            "over_50:visits": 0.190,
            "female:visits": -0.365,
            **_levels("payment_model", {"cap": -0.608, "effs": -0.152}),
            "C(payment_model)[T.cap]:visits": 0.381,
            "C(payment_model)[T.effs]:visits": 0.080,
            "female_doctor": -0.837,
            "female_doctor:female": 0.851,
            "walk_in": -0.031,
            "hours": -5.613,
            "hours:log_density": -1.676,
            "I(hours ** 2)": 0.839,
            "I(hours ** 2):log_density": 0.313,
            **_levels("region", {"R2": -0.5, "R3": -0.2, "R4": -0.9, "R5": -0.4}),
        },
        {
            "Intercept": -2.394,
            "revenue": 0.088,
            "taste:revenue": 0.012,
            "visits": 3.321,
            "comorbid": -2.132,
            "female": -0.289,
            **_ages(-0.216, -0.744, -1.220, -2.318),
            **_levels("payment_model", {"cap": 0.504, "effs": 0.555}),
            "experience": -0.109,
            "share_of_years": 0.161,
        },
    ),
    "small": (
        {
            "Intercept": -0.5,
            "visits": 0.8,
            "female_doctor": -0.8,
            "female_doctor:female": 0.85,
            "hours": -4.0,
        },
        {
            "Intercept": -2.5,
            "revenue": 0.3,
            "visits": 1.5,
            "comorbid": -1.0,
            **_levels("payment_model", {"cap": 0.5, "effs": 0.55}),
        },
    ),
}
_FORMULAS = {
    "paper": (
        f"visits + comorbid + female + {_AGE} + over_50:visits + female:visits + {_PAID} + "
        f"{_PAID}:visits + female_doctor + female_doctor:female + walk_in + hours + "
        "hours:log_density + I(hours ** 2) + I(hours ** 2):log_density + C(region)",
        f"revenue + taste:revenue + visits + comorbid + female + {_AGE} + {_PAID} + experience + "
        "share_of_years",
    ),
    "small": (
        "visits + female_doctor + female_doctor:female + hours",
        f"revenue + visits + comorbid + {_PAID}",
    ),
}


def make_example(size: str, seed: int, exact: bool = False) -> Example:
    """Draw an example. With `exact`, the counts are the expected ones, which are not whole."""
    parts = []
    for region in _regions(size, seed):
        for year in SHAPES[size].years:
            parts.append(region.market(year, size, exact))
        parts[-1]["distances"] = region.distances()
    tables = {
        name: pd.concat([part[name] for part in parts if name in part], ignore_index=True)
        for name in parts[-1]
    }
    spec = {
        "patient_utility": _FORMULAS[size][0],
        "physician_utility": _FORMULAS[size][1],
        "distance": ["hours"],
        "place": ["log_density"],
        "revenue_unit": 100,
        "revenue_by_model": {model: f"revenue_{model}" for model in MODELS},
    }
    truth = {
        f"{part}:{name}": value
        for part, values in zip(("patient", "physician"), _TRUTH[size], strict=True)
        for name, value in values.items()
    }
    return Example(tables, {"spec": spec}, truth)


def make_extra_tables(size: str, seed: int) -> dict[str, pd.DataFrame]:
    """The locations' coordinates, which only maps need."""
    parts = [region.coordinates() for region in _regions(size, seed)]
    return {"locations": pd.concat(parts, ignore_index=True)}


def _regions(size: str, seed: int) -> Iterator["_Region"]:
    for number, sizes in enumerate(zip(*SHAPES[size][1:], strict=True), 1):
        yield _Region(f"R{number}", *sizes, stream(seed, "access example", f"R{number}"))


def position_in_degrees(hours_away: Floats, region: int) -> Floats:
    """Latitudes and longitudes, from the hours of travel north and east of a region's city."""
    city = np.array([47.0 + 1.5 * (region % 2), -92.0 + 3.0 * region])
    return np.round(city + hours_away * [0.6, 0.9], 4)


class _Region:
    """A city, towns and villages, with physicians who stay for all years."""

    def __init__(
        self, name: str, people: int, locations: int, physicians: int, rng: np.random.Generator
    ) -> None:
        self._name, self._rng = name, rng
        self._locations = np.array([f"{name}-{k:02d}" for k in range(1, locations + 1)])
        weights = np.arange(1, locations + 1) ** -1.7
        self._people = people * weights / weights.sum()
        coordinates = rng.normal(size=(locations, 2)) * 0.55 * (np.arange(locations) > 0)[:, None]
        self._hours = np.round(0.12 + np.linalg.norm(coordinates[:, None] - coordinates, axis=2), 3)
        self._position = position_in_degrees(coordinates, int(name[1:]))
        self._density = np.round(0.25 * np.log(self._people / 20_000), 3)
        self._office = np.sort(
            rng.choice(locations, physicians, p=weights**0.85 / sum(weights**0.85))
        )
        self._doctors = pd.DataFrame(
            {
                "physician": [f"{name}-D{k:03d}" for k in range(1, physicians + 1)],
                "location": self._locations[self._office],
                "female_doctor": rng.binomial(1, 0.3, physicians),
                "walk_in": rng.binomial(1, 0.3, physicians),
                "experience": rng.uniform(0, 0.75, physicians).round(3),
                "share_of_years": rng.choice([0.5, 0.8, 1.0], physicians, p=[0.1, 0.1, 0.8]),
                "taste": rng.normal(size=physicians).round(3),
                "payment_model": rng.choice(MODELS, physicians, p=[0.3, 0.3, 0.4]),
            }
        )
        self._capacity = 1390 * rng.lognormal(-0.1, 0.45, physicians)

    def coordinates(self) -> pd.DataFrame:
        degrees = {"latitude": self._position[:, 0], "longitude": self._position[:, 1]}
        return pd.DataFrame({"location": self._locations, **degrees})

    def distances(self) -> pd.DataFrame:
        origin, destination = np.nonzero(self._hours <= _MOST_HOURS)
        routes = {"origin": self._locations[origin], "destination": self._locations[destination]}
        return pd.DataFrame({**routes, "hours": self._hours[origin, destination]})

    def market(self, year: int, size: str, exact: bool) -> dict[str, pd.DataFrame]:
        """Move on to the next year, and return that year's three tables."""
        rng, (types, home, people) = self._rng, self._types(size)
        self._next_year()
        doctors, hours = self._doctors.copy(), self._hours[np.ix_(home, self._office)]
        utilities = [_utility(truth, types, doctors, hours) for truth in _TRUTH[size]]
        utilities[0][hours > _MOST_HOURS] = -np.inf
        found = equilibrium(utilities[0], utilities[1], people, self._capacity)
        cells = found.matches, found.unmatched_patients, found.unfilled_capacity
        matches, unmatched, unfilled = cells if exact else map(rng.poisson, cells)
        types.insert(1, "count", unmatched + matches.sum(axis=1))
        doctors.insert(1, "capacity", unfilled + matches.sum(axis=0))
        doctors.insert(0, "region", self._name)
        row, column = np.nonzero(matches)
        pairs = pd.DataFrame(
            {
                "type": types["type"].to_numpy()[row],
                "physician": doctors["physician"].to_numpy()[column],
                "matches": matches[row, column],
            }
        )
        tables = {"patients": types[types["count"] > 0], "physicians": doctors, "pairs": pairs}
        for name, table in tables.items():
            if name != "pairs":
                table.insert(0, "year", year)
            table.insert(0, "market", f"{self._name}-{year}")
        return tables

    def _types(self, size: str) -> tuple[pd.DataFrame, Any, Floats]:
        """The patients' table, each type's location, and each type's expected number of people."""
        rng, visit_levels = self._rng, range(2 if size == "paper" else 1)
        grid = itertools.product(
            range(len(self._locations)), range(5), range(2), range(2), visit_levels
        )
        home, age, female, comorbid, high = np.array(list(grid)).T
        sick = np.array([0.06, 0.06, 0.14, 0.26, 0.5])[age]
        people = self._people[home] * _AGE_SHARES[age] * np.where(comorbid, sick, 1 - sick) / 2
        usual = np.array([2.0, 2.6, 3.2, 3.9, 5.0])[age] + 0.7 * female + 2.8 * comorbid
        visits = usual * rng.lognormal(0.3 * (high - np.mean(visit_levels)), 0.08, len(home))
        fees = 0.294 * visits * rng.lognormal(0, 0.05, len(home))
        table = pd.DataFrame(
            {
                "type": [f"T{k:04d}" for k in range(1, len(home) + 1)],
                "region": self._name,
                "location": self._locations[home],
                "area": np.where(home == 0, "urban", np.where(home < 3, "semiurban", "rural")),
                "log_density": self._density[home],
                "rurality": np.round(
                    np.clip(12 - 30 * self._density + 25 * self._hours[0], 0, 100)
                )[home],
                "age_group": np.array(AGES)[age],
                "over_50": 1 * (age > 2),
                "female": female,
                "comorbid": comorbid,
                "visits": np.round(visits / 5, 3),
                "revenue_ffs": np.round(fees, 3),
                "revenue_effs": np.round(1.09 * fees + 0.17, 3),
                "revenue_cap": np.round(0.35 * fees + np.array([0.7, 1, 1.2, 1.6, 2.3])[age], 3),
            }
        )
        kept = people / len(visit_levels) >= 3
        return table[kept].reset_index(drop=True), home[kept], people[kept] / len(visit_levels)

    def _next_year(self) -> None:
        """Physicians gain experience, and choose their payment model again by a logit.

        They tend to keep their model, and those with a taste for revenue favour one that pays more.
        """
        doctors, rng = self._doctors, self._rng
        value_of_revenue = (4 + 4 * doctors["taste"].to_numpy())[:, None] * np.array(
            [0, 0.23, 0.47]
        )
        same = doctors["payment_model"].to_numpy()[:, None] == np.array(MODELS)
        utility = (
            value_of_revenue + np.array([0, -0.5, -0.9]) + 1.5 * same + rng.gumbel(size=same.shape)
        )
        doctors["payment_model"] = np.array(MODELS)[utility.argmax(axis=1)]
        doctors["experience"] = (doctors["experience"] + 0.025).round(3)


def _utility(
    truth: dict[str, float], types: pd.DataFrame, doctors: pd.DataFrame, hours: Floats
) -> Floats:
    """One side's true utilities, read from the parameters' names.

    It does not use the package's formulas, so that recovering the truth tests those too.
    """
    values: dict[str, Any] = {name: column.to_numpy()[:, None] for name, column in types.items()}
    values |= {name: column.to_numpy() for name, column in doctors.items()}
    revenue = sum(values[f"revenue_{m}"] * (values["payment_model"] == m) for m in MODELS)
    values |= {"Intercept": 1.0, "hours": hours, "I(hours ** 2)": hours**2, "revenue": revenue}
    total = np.zeros(hours.shape)
    for name, coefficient in truth.items():
        product: Any = coefficient
        for factor in name.split(":"):
            column, _, level = factor.removeprefix("C(").removesuffix("]").partition(")[T.")
            product = product * (values[column] == level if level else values[factor])
        total += product
    return total
