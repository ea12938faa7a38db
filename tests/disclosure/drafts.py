"""What the generators of jobs share."""

from typing import NamedTuple

import pandas as pd


class Draft(NamedTuple):
    """A job, its input tables by the stem of their file, and the base cells behind them."""

    job: dict
    tables: dict[str, pd.DataFrame]
    cells: pd.DataFrame


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def few(rng):
    """A small count. The ends are common, because two of them can pin each other."""
    return int(pick(rng, 1, 10, *rng.integers(1, 11, 3)))


def some_of(rng, seed, analyses):
    """All the analyses for seed 0, and else about half. Each gets a name of its own."""
    kept = [each for each in analyses if seed == 0 or rng.random() < 0.5] or analyses[:1]
    return [
        {key: value for key, value in each.items() if value is not None}
        | {"name": f"{each['kind']}{k}"}
        for k, each in enumerate(kept, 1)
    ]


def files(*names):
    return {name: f"{name}.csv" for name in names}
