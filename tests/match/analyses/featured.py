"""Two small markets with every feature beyond the paper's, and their utilities written out by hand.

    utility = 2 pay + size + 0.8 same(area, home) + (-0.6 + 0.2 eta) miles + 0.7 tie + xi + e
    outside = 9.5 + foreign + 0.5 debt + e

`miles` comes from a table of distances between areas. `tie` and `available` come from a table of
pairs. One program in each market has no seats.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Moments, Problem, Spec, stable_match
from medmatch_dist.match.model.shards import blocks, shard_unobserved
from medmatch_dist.match.model.unobservables import GUMBEL_TASTES
from medmatch_dist.runtime.pool import Cache

AREAS = ["east", "north", "south", "west", "inland"]
MILES = np.abs(np.subtract.outer([0, 1, 2.5, 3, 4.5], [0, 1, 2.5, 3, 4.5])) + 0.1 * np.arange(5)
GUMBEL_SD = np.pi / np.sqrt(6)
DOLLARS = 5000  # in one unit of utility


class Draw(NamedTuple):
    """Utility without salary, which is -inf at an unavailable pair, and what goes with it."""

    utility: np.ndarray
    staying_out: np.ndarray | None
    ability: np.ndarray

    def match(self, pay, capacity):
        """Each resident's program or -1, and her utility, which is NaN if she has no option."""
        fallback = np.full(len(self.ability), -np.inf)
        if self.staying_out is not None:
            fallback = self.staying_out
        options = np.column_stack([self.utility + 2 * np.asarray(pay), fallback])
        chosen = stable_match(options, self.ability, np.append(capacity, len(options)))
        welfare = np.where(chosen >= 0, options[np.arange(len(options)), chosen], np.nan)
        return np.where(chosen == len(capacity), -1, chosen), welfare


@dataclass(frozen=True)
class Economy:
    """`share` of the pairs are available, and there are `demand` residents for each seat."""

    tastes: bool = True
    outside: bool = False
    priority: bool = False
    share: float = 1.0
    demand: float = 0.8
    programs: int = 12

    @property
    def spec(self):
        spec = {"utility": "pay + size + same(area, home) + miles + tie"}
        spec |= {"salary": "pay", "salary_unit": 10000}
        if self.priority:
            spec["priority"] = "rank"
        else:
            spec |= {"human_capital": "score", "random_coefficients": ["miles"]}
            spec["idiosyncratic_tastes"] = self.tastes
        return spec | ({"outside_option": "foreign + debt"} if self.outside else {})

    @property
    def truth(self):
        terms = {"pay": 2.0, "size": 1.0, "same(area, home)": 0.8, "miles": -0.6, "tie": 0.7}
        truth = {f"utility:{name}": value for name, value in terms.items()}
        if self.priority:
            truth |= {"taste_sd:idiosyncratic": GUMBEL_SD, "program_sd:unobserved": 0.6}
        else:
            truth |= {"human_capital:score": 0.9, "taste_sd:miles": 0.2}
            truth |= {"taste_sd:idiosyncratic": 0.8} if self.tastes else {}
        if self.outside:
            truth |= {"outside:Intercept": 9.5, "outside:foreign": 1.0, "outside:debt": 0.5}
        return truth

    @cached_property
    def tables(self):
        made = [self._market(name) for name in ("m0", "m1")]
        joined = (pd.concat(parts, ignore_index=True) for parts in zip(*made, strict=True))
        distances = pd.MultiIndex.from_product([AREAS, AREAS], names=["origin", "destination"])
        tables = dict(zip(("residents", "programs", "pairs"), joined, strict=True))
        return tables | {"distances": distances.to_frame(index=False).assign(miles=MILES.ravel())}

    @cached_property
    def problem(self):
        return self.problem_with()

    @property
    def sections(self):
        """Markets this small can weight only a few moments, so most parameters are fixed."""
        if self.priority:
            return {"spec": self.spec}
        chosen = ["sorting:score*", "within:score", "sorting:miles"]
        chosen.append("within:index*" if self.tastes else "sorting:program_mean*")
        fixed = {k: value for k, value in self.truth.items() if not k.startswith("utility")}
        moments = {"include": chosen, "weight_replicates": 100}
        return {"spec": self.spec, "moments": moments, "estimate": {"fixed": fixed}}

    def problem_with(self, spec=None, estimate=None, **tables):
        sections = self.sections
        return Problem(
            spec=Spec(**self.spec | (spec or {})),
            moments=Moments(**sections.get("moments", {})),
            estimate=Estimate(**sections.get("estimate", {}) | (estimate or {})),
            **self.tables | tables,
        )

    def analyze(self, kind, draws=3, **keys):
        return self.problem.analyze(kind, self.truth, draws=draws, serial=True, **keys)

    def market(self, name):
        """The market's residents, programs and pairs."""
        three = (self.tables[role] for role in ("residents", "programs", "pairs"))
        return [table[table.market == name].reset_index(drop=True) for table in three]

    def possible(self, name):
        """(residents, programs): whether the program has seats and is available to her."""
        people, places, pairs = self.market(name)
        available = pairs.available.to_numpy().reshape(len(people), -1) == 1
        return available & (places.capacity.to_numpy() > 0)

    def draws(self, name, count=3):
        """Preferences on the very draws of the unobservables that the analyses use."""
        market = next(m for m in self.problem._model.design.markets if m.name == name)
        for shard in blocks(0, "analysis", count):
            drawn = shard_unobserved(market, Cache(0), shard)
            for error, quality, taste, offsets in zip(*drawn[:4], strict=True):
                own = np.zeros((market.residents, market.programs + 1))
                if len(offsets):
                    own += GUMBEL_TASTES.table[offsets[:, None] + np.arange(market.programs + 1)]
                unobserved = (part.astype(float) for part in (error, quality, taste.sum(axis=0)))
                yield self._draw(*self.market(name), *unobserved, own)

    def _draw(self, people, places, pairs, error, quality, taste, own):
        shape, truth = (len(people), len(places)), self.truth
        own = truth.get("taste_sd:idiosyncratic", 0.0) * own
        utility = (
            places["size"].to_numpy()
            + 0.8 * np.equal.outer(people.home.to_numpy(), places.area.to_numpy())
            + (-0.6 + truth.get("taste_sd:miles", 0.0) * taste[:, None]) * miles(people, places)
            + 0.7 * pairs.tie.to_numpy().reshape(shape)
            + truth.get("program_sd:unobserved", 1.0) * quality
            + own[:, :-1]
        )
        utility[pairs.available.to_numpy().reshape(shape) == 0] = -np.inf
        staying_out = (9.5 + people.foreign + 0.5 * people.debt).to_numpy() + own[:, -1]
        ability = -people["rank"] if self.priority else 0.9 * people.score + error
        return Draw(utility, staying_out if self.outside else None, ability.to_numpy(float))

    def _market(self, name):
        rng, count = np.random.default_rng(int(name[1])), self.programs
        capacity = np.append(rng.integers(2, 6, count - 1), 0)
        size = round(self.demand * capacity.sum())
        places = pd.DataFrame({"market": name, "program": [f"p{j:03d}" for j in range(count)]})
        places = places.assign(capacity=capacity, pay=rng.normal(5, 0.5, count))
        places = places.assign(size=rng.normal(size=count), rural=np.arange(count) % 2)
        places["area"] = places["location"] = rng.choice(AREAS, count)
        people = pd.DataFrame({"market": name, "resident": [f"r{i:04d}" for i in range(size)]})
        people = people.assign(score=rng.normal(size=size), debt=rng.normal(size=size))
        people = people.assign(foreign=rng.integers(2, size=size), rank=rng.permutation(size) + 1)
        people["home"] = people["location"] = rng.choice(AREAS, size)
        pairs = people[["market", "resident"]].merge(places[["market", "program"]])
        pairs["tie"] = 1 * (rng.uniform(size=len(pairs)) < 0.2)
        pairs["available"] = 1 * (rng.uniform(size=len(pairs)) < self.share)
        error, taste = rng.normal(size=(2, size))
        own = rng.gumbel(size=(size, count + 1)) / GUMBEL_SD
        draw = self._draw(people, places, pairs, error, rng.normal(size=count), taste, own)
        people["program"] = places.program.reindex(draw.match(places.pay, capacity)[0]).to_numpy()
        return people, places, pairs


def miles(people, places):
    """(residents, programs)."""
    index = pd.Index(AREAS)
    return MILES[np.ix_(index.get_indexer(people.home), index.get_indexer(places.area))]
