"""The examples' matches, from utilities that are written out for every resident and program."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.example.models import DISTANCE, IDIOSYNCRATIC
from medmatch_dist.match.solvers.stable import stable_match

_EARTH_RADIUS = 6371.0088  # km


def true_match(
    rng: np.random.Generator,
    residents: pd.DataFrame,
    programs: pd.DataFrame,
    truth: Mapping[str, float],
    quality: Floats,
) -> tuple[Ints, Floats]:
    """Return each resident's program, or -1, and her human capital.

    `quality` is the programs' standard normal unobservable, and the others are drawn here.
    """
    x, z = _resident_terms(residents), _utility_terms(residents, programs)
    mean, spread = np.zeros(len(residents)), np.ones(len(residents))
    quality = truth.get("program_sd:unobserved", 1.0) * quality
    utility, staying_out = np.tile(quality, (len(residents), 1)), np.zeros(len(residents))
    for name, value in truth.items():
        part, term = name.split(":", 1)
        if part == "human_capital":
            mean += value * x[term]
        elif part == "human_capital_sd":
            spread[x["degree"] == term] = value
        elif part == "utility":
            utility += value * z[term]
        elif part == "outside":
            staying_out += value * x[term]
        elif part == "taste_sd" and name != IDIOSYNCRATIC:
            utility += value * rng.standard_normal((len(residents), 1)) * z[term]
    human_capital = mean + spread * rng.standard_normal(len(residents))
    capacity = programs.capacity.to_numpy()
    if "outside:Intercept" in truth:  # it is one more program, with a seat for everyone
        utility = np.column_stack([utility, staying_out])
        capacity = np.append(capacity, len(residents))
    if IDIOSYNCRATIC in truth:
        utility += rng.gumbel(scale=truth[IDIOSYNCRATIC] * np.sqrt(6) / np.pi, size=utility.shape)
    match = stable_match(utility, human_capital, capacity)
    return np.where(match < len(programs), match, -1), human_capital


def outside_intercept(
    residents: pd.DataFrame, programs: pd.DataFrame, truth: Mapping[str, float]
) -> float:
    """Return a value of staying out that some residents prefer: that of the median program."""
    terms = _utility_terms(residents, programs)
    observed = sum(truth.get(f"utility:{name}", 0.0) * values for name, values in terms.items())
    return round(float(np.quantile(observed, 0.5)), 1)


def _resident_terms(residents: pd.DataFrame) -> dict[str, Any]:
    x = {name: residents[name].to_numpy() for name in residents}
    x |= {f"C(degree)[T.{level}]": x["degree"] == level for level in ("do", "foreign")}
    return x | {"Intercept": np.ones(len(residents))}


def _utility_terms(residents: pd.DataFrame, programs: pd.DataFrame) -> dict[str, Any]:
    """Return every term that an example's utility can have. They broadcast over the pairs."""
    z = {name: programs[name].to_numpy()[None, :] for name in programs.select_dtypes("number")}
    z["log(beds)"] = np.log(z["beds"])
    z["rural:rural_born"] = z["rural"] * residents.rural_born.to_numpy()[:, None]
    for home in ("birth_state", "school_state"):
        homes = residents[home].to_numpy(str)[:, None]
        z[f"same(state, {home})"] = programs.state.to_numpy(str) == homes
    if "home_lat" in residents:
        start = _unit_vectors(residents[["home_lat", "home_lon"]])
        chord = np.linalg.norm(start[:, None] - _unit_vectors(programs[["lat", "lon"]]), axis=2)
        z[DISTANCE] = np.log1p(2 * _EARTH_RADIUS * np.arcsin(chord / 2))
    return z


def _unit_vectors(degrees: pd.DataFrame) -> Floats:
    """Return (rows, 3): the points of a unit sphere at these latitudes and longitudes."""
    north, east = np.radians(degrees.to_numpy()).T
    flat = np.cos(north)
    return np.column_stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)])
