"""How often the warnings about an order of choice and its seats come, rightly and wrongly.

Unless a design says otherwise, it has one market of 200 programs with 1 to 3 seats, all filled, and
the true coefficient is 1.5. With --mir, a folder of the reference data, Spain's choices are added.
With --dropping, it compares ways to leave out residents who lack a value.
"""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from tests.match.likelihood import faults
from tests.match.likelihood.faults import market, turned, with_extra_seats

large = partial(market, programs=80, seats=(3, 11), filled=0.95)
SOUND = {
    "full": market,
    "97% filled": partial(market, filled=0.97),
    "80% filled": partial(market, filled=0.8),
    "20% filled": partial(market, filled=0.2),
    "30% filled, large effects": partial(market, filled=0.3, spread=3.0),
    "95% filled, large effects": partial(market, filled=0.95, spread=3.0),
    "20 programs": partial(market, programs=20, seats=(2, 6), filled=0.9),
    "one seat each": partial(market, seats=(1, 1), filled=0.95),
    "choice sets": partial(market, programs=100, filled=0.95, available=0.3),
    "outside option": partial(market, filled=1.2, outside=True),
    "a strong taste for home": partial(market, filled=0.9, tastes="strong home"),
    "four markets": partial(market, programs=50, filled=0.9, markets=4),
    "normal tastes": partial(large, tastes="normal"),
    "a random coefficient": partial(large, tastes="random"),
    "home left out": partial(large, tastes="hidden home"),
    "tastes change with rank": partial(large, tastes="by rank"),
    "effects with heavy tails": partial(market, filled=0.95, effects="heavy"),
    "skewed effects": partial(market, filled=0.95, effects="skewed"),
}


def spoilt(spoil, amount, make=market, **design):
    return lambda seed: spoil(make(seed, **design), amount, seed)


def reverse(make):
    return lambda seed: turned(make(seed))


quota = partial(market, seats=(4, 4), quota=0.25)
FAULTY = {
    "1 extra seat": spoilt(with_extra_seats, 1),
    "3 extra seats": spoilt(with_extra_seats, 3),
    "10 extra seats": spoilt(with_extra_seats, 10),
    "10 extra seats, 80% filled": spoilt(with_extra_seats, 10, filled=0.8),
    "10 extra programs of one seat": spoilt(faults.with_extra_programs, 10),
    "20% of residents removed": spoilt(faults.without_residents, 0.2),
    "reversed": reverse(market),
    "reversed, 80% filled": reverse(partial(market, filled=0.8)),
    "reversed, normal tastes": reverse(partial(large, tastes="normal")),
    "reversed, with 10 extra seats": reverse(spoilt(with_extra_seats, 10)),
    "a quota of 1 seat in 4": quota,
    "the same, reversed": reverse(quota),
    "a quota of a quarter of 1 to 3 seats": partial(market, quota=0.25),
}


def study(name, make, seeds):
    """Print the count of each warning, and the mean of the first coefficient."""
    counts, slopes = Counter(), []
    for seed in range(seeds):
        made = make(seed)
        result = mended = right = made.fit()
        counts[faults.fault(result)] += 1
        if faults.fault(result) == "seats":
            flags = faults.named(made, result)
            counts["named"] += flags.sum()
            counts["wrongly named"] += (made.programs.capacity == made.programs.open)[flags].sum()
            mended = faults.as_advised(made, result).fit()
            counts["warned again"] += faults.fault(mended) is not None
        if (made.programs.capacity != made.programs.open).any():
            right = made.with_seats(made.programs.open).fit()
        slopes.append([each.parameters.estimate.iloc[0] for each in (result, mended, right)])
    found = ", ".join(f"{key or 'none'} {count}" for key, count in counts.items() if count)
    means = "{:.2f} as given, {:.2f} as advised, {:.2f} with the open seats"
    print(f"{name}: {found}. {means.format(*np.mean(slopes, axis=0))}", flush=True)


def held_until_her_turn(made, gone):
    """Leave these residents out, but close each program only when it really filled."""
    people, places = made.residents, made.programs
    last = people.groupby("program")["rank"].max().reindex(places.program).to_numpy()
    closing = np.where(made.taken() == places.capacity, last, np.inf)
    pairs = people[~gone].merge(
        places[["program"]].assign(last=closing), "cross", suffixes=("_", "")
    )
    pairs = pairs[["resident", "program"]].assign(available=1 * (pairs["rank"] <= pairs["last"]))
    return made._replace(residents=people[~gone], pairs=pairs)


def dropping(seeds):
    """A fifth of the residents lack their home. Print each method's change in the estimates."""
    rows = []
    for seed in range(seeds):
        made = market(seed, programs=150, seats=(1, 5), filled=0.95, tastes="home")
        people = made.residents
        gone = np.random.default_rng([seed, 1]).random(len(people)) < 0.2
        holed = made._replace(residents=people.assign(home=people.home.mask(gone)))
        whole = made.fit().parameters.estimate
        for name, result in {
            'missing = "drop"': holed.fit(missing="drop"),
            "seat held until her turn": held_until_her_turn(made, gone).fit(),
            "rows removed by hand": made._replace(residents=people[~gone]).fit(),
        }.items():
            change = (result.parameters.estimate - whole).drop("taste_sd:idiosyncratic")
            rows.append({"method": name, **change, "warned": faults.fault(result) is not None})
    print(pd.DataFrame(rows).groupby("method").agg(["mean", "sem"]).round(3).T.to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sound", type=int, default=30, help="data sets of each sound design")
    parser.add_argument("--faulty", type=int, default=15, help="data sets of each faulty design")
    parser.add_argument("--dropping", type=int, default=0, help="data sets with missing values")
    parser.add_argument("--mir", type=Path)
    arguments = parser.parse_args()
    for designs, seeds in (SOUND, arguments.sound), (FAULTY, arguments.faulty):
        for name, make in designs.items() if seeds else ():
            study(name, make, seeds)
    if arguments.mir:
        spain = faults.spain(arguments.mir)
        study("Spain", lambda _: spain, 1)
        study("Spain, reversed", lambda _: turned(spain), 1)
        study("Spain, 14 extra seats", partial(with_extra_seats, spain, 14), 5)
    if arguments.dropping:
        dropping(arguments.dropping)


if __name__ == "__main__":
    main()
