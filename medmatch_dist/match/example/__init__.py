"""Synthetic markets with known parameters.

Covariates have the means and spreads of Table 1 in Agarwal's *An Empirical Model of the Medical
Match*. What the table leaves out is our choice: the shapes of the distributions, their
correlations, rents and the geography. The matches come from `stable_match` on utilities written
out in full, so they owe nothing to the formulas or the kernels that estimation uses.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.match.example import tables
from medmatch_dist.match.example.matches import outside_intercept, true_match
from medmatch_dist.match.example.models import true_model
from medmatch_dist.match.example.tables import make_incomes
from medmatch_dist.match.example.years import NewPrograms, SamePrograms
from medmatch_dist.runtime.streams import stream

__all__ = ["Example", "make_example", "make_incomes"]

_INSTRUMENT_SHARE = {"small": 0.5, "paper": 0.06}  # of salary's variance. Table 6 has about 0.06
_FILLED = 7.01 / 7.57  # matches over seats


class Example(NamedTuple):
    """Tables, the ``[spec]`` that made them, the true parameters, and any ``[[prepare]]``."""

    residents: pd.DataFrame
    programs: pd.DataFrame
    spec: dict[str, Any]
    truth: dict[str, float]
    prepare: tuple[dict[str, Any], ...] = ()


def make_example(
    size: str, seed: int, endogenous: bool = False, features: Collection[str] = ()
) -> Example:
    """Generate the tables of an example, whose `size` is ``small`` or ``paper``.

    If `endogenous` is set, programs that are better in unobserved ways pay more, and the example
    has an instrument for salary. `features` may hold ``idiosyncratic_tastes``, ``distance``,
    ``outside_option`` and ``priority``. With ``lasting_quality`` the same programs return each
    year, and keep most of their unobserved quality. ``coordinates`` only gives the programs a
    latitude and a longitude, for maps, and changes no match.
    """
    counts, states, spec, truth = true_model(size, endogenous, features)
    towns = tables.make_towns(stream(seed, f"example {size} towns"), states)
    source = NewPrograms(states)
    if "lasting_quality" in features:
        source = SamePrograms(states, stream(seed, f"example {size} programs"), max(counts), towns)
    resident_tables, program_tables = [], []
    for year, count in enumerate(counts, start=2011 - len(counts)):
        rng = stream(seed, f"example {size}", str(year))
        programs = source.programs(rng, count)
        residents = tables.make_residents(rng, round(_FILLED * programs.capacity.sum()), states)
        if endogenous:
            hospitals, residual = source.hospitals(rng, count), source.normal(rng, count, "salary")
            programs = tables.with_instrument(
                programs, hospitals, residual, _INSTRUMENT_SHARE[size]
            )
        if "distance" in features:
            programs[["lat", "lon"]] = source.coordinates(rng, programs.state, towns)
            homes = tables.coordinates(rng, residents.birth_state, towns)
            residents[["home_lat", "home_lon"]] = homes
        elif "coordinates" in features:
            own = stream(seed, f"example {size} coordinates", str(year))
            programs[["lat", "lon"]] = source.coordinates(own, programs.state, towns)
        if "outside_option" in features:
            residents["other_offer"] = (rng.uniform(size=len(residents)) < 0.3).astype(int)
            truth.setdefault("outside:Intercept", outside_intercept(residents, programs, truth))
        quality = source.normal(rng, count, "quality")
        match, human_capital = true_match(rng, residents, programs, truth, quality)
        if "priority" in features:
            residents["rank"] = np.argsort(np.argsort(-human_capital)) + 1
        programs = programs.drop(columns="control(salary)", errors="ignore")
        residents.insert(0, "program", programs.program.reindex(match).to_numpy())
        residents.insert(0, "resident", [f"R{year}-{k:04d}" for k in range(len(residents))])
        for table in (residents, programs):
            table.insert(0, "market", year)
        resident_tables.append(residents)
        program_tables.append(programs)
    if "priority" in features:  # human capital made the ranks, and is no part of that model
        truth = {k: value for k, value in truth.items() if not k.startswith("human_capital")}
    both = (pd.concat(parts, ignore_index=True) for parts in (resident_tables, program_tables))
    # These rates have no outliers. Without winsorising, the step gives the very instrument that
    # generated the salaries.
    prepare = ({"kind": "competitor_rate", "winsorize": 0.0},) if endogenous else ()
    return Example(next(both), next(both), spec, truth, prepare)
