"""Synthetic access markets whose counts scatter more than chance explains."""

import numpy as np
import pandas as pd

from medmatch_dist.access import Spec, equilibrium

SPEC = Spec(patient_utility="need + quality + hours", physician_utility="need + young")
TRUTH = {
    "patient:Intercept": 0.0,
    "patient:need": 0.5,
    "patient:quality": 0.4,
    "patient:hours": -1.5,
    "physician:Intercept": -0.5,
    "physician:need": -0.4,
    "physician:young": 0.3,
}
# The standard deviation of the log of a factor on each pair's, type's and physician's matches, and
# of the tastes that the formulas leave out: patients' for each physician, and physicians' for each
# type.
SHOCKS = {
    "none": (0, 0, 0, 0),
    "pairs": (0.5, 0, 0, 0),
    "types": (0, 0.3, 0, 0),
    "physicians": (0, 0, 0.3, 0),
    "all three": (0.3, 0.2, 0.2, 0),
    "omitted tastes": (0, 0, 0, 0.25),
}


def shocked_tables(seed, shocks, types=60, physicians=30, years=1):
    """One region with a market in each year. Types and physicians keep their shocks in all years.

    The factors have a mean of 1, so that the variance of a count grows with its mean's square.
    """
    rng, (of_pair, of_type, of_physician, taste) = np.random.default_rng(seed), SHOCKS[shocks]

    def factor(spread, *shape):
        return rng.lognormal(-(spread**2) / 2, spread, shape)

    need, (quality, young) = rng.normal(size=(types, 1)), rng.normal(size=(2, physicians))
    hours = 2 * np.abs(rng.uniform(size=(types, 1)) - rng.uniform(size=physicians))
    b = list(TRUTH.values())
    patient = b[0] + b[1] * need + b[2] * quality + b[3] * hours
    physician = b[4] + b[5] * need + b[6] * young
    found = equilibrium(
        patient + taste * rng.normal(size=physicians),
        physician + taste * rng.normal(size=(types, 1)),
        100 * physicians * factor(0.4, types),
        100 * types * factor(0.4, physicians),
    )
    lasting = found.matches * factor(of_type, types, 1) * factor(of_physician, physicians)
    row, column = np.indices(hours.shape).reshape(2, -1)
    parts = {"patients": [], "physicians": [], "pairs": []}
    for year in range(years):
        matches = rng.poisson(lasting * factor(of_pair, types, physicians))
        count = matches.sum(axis=1) + rng.poisson(found.unmatched_patients)
        capacity = matches.sum(axis=0) + rng.poisson(found.unfilled_capacity)
        columns = {
            "patients": {"type": range(types), "count": count, "need": need[:, 0]},
            "physicians": {"physician": range(physicians), "capacity": capacity}
            | {"quality": quality, "young": young},
            "pairs": {"type": row, "physician": column}
            | {"matches": matches.ravel(), "hours": hours.ravel()},
        }
        for name, values in columns.items():
            parts[name].append(pd.DataFrame(values).assign(market=year))
    return {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}
