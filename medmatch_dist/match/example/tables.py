"""The examples' covariates: programs, residents, their places, and physicians' incomes."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.streams import stream

_TOWNS = 8  # in each state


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


def make_programs(rng: np.random.Generator, count: int, states: int) -> pd.DataFrame:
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


def make_hospitals(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """Generate a hospital for each program, with its rate in $10,000."""
    area = rng.integers(count // 5, size=count)
    wider = area % 9
    local = 0.5 * rng.standard_normal(9)[wider] + 0.6 * rng.standard_normal(count)[area]
    rate = _log_normal(local + np.sqrt(0.39) * rng.standard_normal(count), 8.5, 2.5).round(4)
    fte = np.ceil(_log_normal(rng.standard_normal(count), 40, 30))
    return pd.DataFrame({"area": area, "wider": wider, "rate": rate, "fte": fte})


def with_instrument(
    programs: pd.DataFrame, hospitals: pd.DataFrame, residual: Floats, share: float
) -> pd.DataFrame:
    """Add the hospitals, and set salaries from the competitors' rate (equations 4 and 7).

    The instrument explains `share` of salary's variance. The rest comes from the standard normal
    `residual`, and is the column ``control(salary)``, which also enters utility.
    """
    count = len(programs)
    area, wider, rate, fte = (values.to_numpy() for _, values in hospitals.items())
    instrument = np.empty(count)
    for j in range(count):
        others = np.arange(count) != j
        near = others & (area == area[j])
        rivals = near if near.sum() >= 3 else others & (wider == wider[j])
        instrument[j] = np.average(rate[rivals], weights=fte[rivals])
    control = 0.3239 * np.sqrt(1 - share) * residual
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


def make_residents(rng: np.random.Generator, count: int, states: int) -> pd.DataFrame:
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


def make_towns(rng: np.random.Generator, states: int) -> Floats:
    """Return (states, towns, 2): latitudes and longitudes, scattered about each state's centre."""
    centres = rng.uniform((31, -120), (47, -75), (states, 1, 2))
    return np.round(centres + rng.uniform(-2, 2, (states, _TOWNS, 2)), 3)


def coordinates(rng: np.random.Generator, states: pd.Series, towns: Floats) -> Floats:
    """Return (rows, 2): a town in each row's state. Someone born abroad lives in any state."""
    anywhere = rng.integers(len(towns), size=len(states))
    state = [k if s == "abroad" else int(s[1:]) - 1 for s, k in zip(states, anywhere, strict=True)]
    return towns[state, rng.integers(_TOWNS, size=len(states))]
