"""Synthetic markets with a known order, and with the faults that real admissions files have.

Utility is 1.5 x, a program effect and a taste. The programs' column `open` has the seats that the
residents in the table could really take.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Problem, Spec
from tests.codes import having

TRUTH = 1.5
_CODES = {
    "reversed": "order-reversed",
    "misfit": "order-does-not-fit",
    "seats": "order-seats-passed-over",
}


class Made(NamedTuple):
    residents: pd.DataFrame
    programs: pd.DataFrame
    spec: dict
    pairs: pd.DataFrame | None = None

    def problem(self, missing="error", **estimate):
        settings = Estimate(standard_errors=False, **estimate)
        tables = self.residents, self.programs, Spec(**self.spec)
        return Problem(*tables, estimate=settings, pairs=self.pairs, missing=missing)

    def fit(self, **keywords):
        return self.problem(**keywords).fit(serial=True)

    def with_seats(self, capacity):
        return self._replace(programs=self.programs.assign(capacity=capacity))

    def taken(self):
        counts = self.residents.groupby(["market", "program"]).size()
        index = pd.MultiIndex.from_frame(self.programs[["market", "program"]])
        return counts.reindex(index, fill_value=0).to_numpy()


def market(
    seed,
    *,
    programs=200,
    seats=(1, 3),
    filled=1.0,
    markets=1,
    spread=1.0,
    effects="normal",
    tastes=None,
    outside=False,
    available=1.0,
    quota=0.0,
):
    """A `quota` is the share of seats that are kept for a group which tends to choose late.

    `tastes` and `effects` name ways in which the model is wrong, except that the tastes "home" and
    "strong home" have their term.
    """
    rng, people, places, pairs = np.random.default_rng(seed), [], [], []
    ids = np.array([f"p{j:04d}" for j in range(programs)], dtype=object)
    for name in (f"m{k}" for k in range(markets)):
        capacity = rng.integers(seats[0], seats[1] + 1, programs)
        reserved = np.floor(quota * capacity + rng.random(programs)).astype(int)
        left = np.array([capacity - reserved, reserved])
        group = np.repeat([0, 1], np.rint(filled * left.sum(axis=1)).astype(int))
        count = len(group)
        group = group[np.argsort(1.5 * group + rng.normal(size=count))]
        x, area, home = (
            rng.normal(size=programs),
            *(rng.integers(8, size=n) for n in (programs, count)),
        )
        effect = {
            "normal": rng.normal(size=programs),
            "heavy": rng.standard_t(5, programs) * np.sqrt(0.6),
            "skewed": -rng.gumbel(size=programs) / 1.283,
        }[effects]
        utility = TRUTH * x + spread * effect + _tastes(rng, tastes, x, home[:, None] == area)
        is_offered = rng.random(utility.shape) < available
        chosen = np.full(count, None)
        for i, own in enumerate(group):
            values = np.where((left[own] > 0) & is_offered[i], utility[i], -np.inf)
            if values.max() > (3 + rng.gumbel() if outside else -np.inf):
                chosen[i] = ids[values.argmax()]
                left[own, values.argmax()] -= 1
        who = {"resident": [f"r{i:05d}" for i in range(count)], "rank": np.arange(count) + 1}
        people.append(
            pd.DataFrame({"market": name, **who, "program": chosen, "home": home, "group": group})
        )
        where = {"program": ids, "capacity": capacity, "open": capacity, "reserved": reserved}
        places.append(pd.DataFrame({"market": name, **where, "x": x, "area": area}))
        if available < 1:
            both = {
                "resident": np.repeat(who["resident"], programs),
                "program": np.tile(ids, count),
            }
            pairs.append(
                pd.DataFrame({"market": name, **both, "available": 1 * is_offered.ravel()})
            )
    spec = {
        "priority": "rank",
        "utility": "x + same(area, home)" if tastes in ("home", "strong home") else "x",
    }
    spec |= {"outside_option": "1"} if outside else {}
    tables = (pd.concat(parts, ignore_index=True) for parts in (people, places))
    return Made(*tables, spec, pd.concat(pairs, ignore_index=True) if pairs else None)


def _tastes(rng, kind, x, is_home):
    count = len(is_home)
    if kind == "normal":
        return rng.normal(0, 1.283, is_home.shape)
    extra = {
        None: 0,
        "home": 1.5 * is_home,
        "strong home": 5 * is_home,
        "hidden home": 2 * is_home,
        "random": rng.normal(0, 0.75, (count, 1)) * x,
        "by rank": np.linspace(0.3, -0.3, count)[:, None] * (x + rng.normal(size=len(x))),
    }[kind]
    return extra + rng.gumbel(size=is_home.shape)


def with_extra_seats(made, count, seed):
    """One seat that was never open is listed at each of `count` programs."""
    extra = np.random.default_rng(seed).permutation(len(made.programs)) < count
    return made.with_seats(made.programs.capacity + extra)


def with_extra_programs(made, count, seed):
    """`count` programs are listed whose only seat was never open."""
    extra = made.programs.sample(count, random_state=seed)
    extra = extra.assign(program="q" + extra.program, capacity=1, open=0)
    return made._replace(programs=pd.concat([made.programs, extra], ignore_index=True))


def without_residents(made, share, seed):
    """Some residents' rows are removed, and their seats are still listed."""
    gone = np.random.default_rng(seed).random(len(made.residents)) < share
    rest = made._replace(residents=made.residents[~gone])
    seats = made.programs.open - made.taken() + rest.taken()
    return rest._replace(programs=made.programs.assign(open=seats))


def turned(made):
    return made._replace(residents=made.residents.assign(rank=-made.residents["rank"]))


def fault(result):
    """Which of the three warnings the result has, if any."""
    found = [name for name, code in _CODES.items() for _ in having(code, result.warnings)]
    assert len(found) <= 1
    return found[0] if found else None


def named(made, result):
    """Flag the programs whose seats the result doubts."""
    doubted = result.diagnostics["seats_passed_over"]
    rows = zip(made.programs.market, made.programs.program, strict=True)
    return np.array([str(program) in doubted.get(name, ()) for name, program in rows])


def as_advised(made, result):
    """Set the capacity of the named programs to their number of residents."""
    return made.with_seats(np.where(named(made, result), made.taken(), made.programs.capacity))


def spain(folder):
    """The real choices of the reference data `mir`, with the terms of jobs/mir."""
    people, places = (pd.read_csv(folder / f"{name}.csv") for name in ("residents", "programs"))
    places = places.assign(market="2025", open=places.capacity)
    utility = "C(spec, ref='psych') + madrid + barcelona + log(open)"
    return Made(people.assign(market="2025"), places, {"priority": "rank", "utility": utility})
