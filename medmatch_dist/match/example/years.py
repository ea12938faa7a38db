"""Where each year's programs come from: they are all new, or the same ones return."""

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.example import tables

LASTING = 0.9  # the share that lasts, of the variance of unobserved quality and of salary's own


class NewPrograms:
    """Everything is drawn afresh from the year's own stream. Only the ids recur."""

    def __init__(self, states: int) -> None:
        self._states = states

    def programs(self, rng: np.random.Generator, count: int) -> pd.DataFrame:
        return tables.make_programs(rng, count, self._states)

    def hospitals(self, rng: np.random.Generator, count: int) -> pd.DataFrame:
        return tables.make_hospitals(rng, count)

    def coordinates(self, rng: np.random.Generator, states: pd.Series, towns: Floats) -> Floats:
        return tables.coordinates(rng, states, towns)

    def normal(self, rng: np.random.Generator, count: int, name: str) -> Floats:
        """Return a standard normal for each program. `name` is ``quality`` or ``salary``."""
        return rng.standard_normal(count)


class SamePrograms(NewPrograms):
    """Each year has the first of one list of programs. Only salary and quality change."""

    def __init__(self, states: int, rng: np.random.Generator, most: int, towns: Floats) -> None:
        self._programs = tables.make_programs(rng, most, states)
        self._hospitals = tables.make_hospitals(rng, most)
        self._coordinates = tables.coordinates(rng, self._programs.state, towns)
        self._lasting = {name: rng.standard_normal(most) for name in ("quality", "salary")}

    def programs(self, rng: np.random.Generator, count: int) -> pd.DataFrame:
        salary = self._programs.salary
        change = np.sqrt(1 - LASTING) * salary.std() * rng.standard_normal(count)
        paid = salary.mean() + np.sqrt(LASTING) * (salary[:count] - salary.mean()) + change
        return self._programs[:count].assign(salary=paid.round(4))

    def hospitals(self, rng: np.random.Generator, count: int) -> pd.DataFrame:
        return self._hospitals[:count]

    def coordinates(self, rng: np.random.Generator, states: pd.Series, towns: Floats) -> Floats:
        return self._coordinates[: len(states)]

    def normal(self, rng: np.random.Generator, count: int, name: str) -> Floats:
        own = rng.standard_normal(count)
        return np.sqrt(LASTING) * self._lasting[name][:count] + np.sqrt(1 - LASTING) * own
