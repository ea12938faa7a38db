"""One region over several years, in which most people are last year's.

Each year's counts are exactly Poisson around the equilibrium, so the model is right in every year.
"""

import numpy as np
import pandas as pd

from medmatch_dist.access import Estimate, Problem, Spec, equilibrium

SPEC = {"patient_utility": "need + hours", "physician_utility": "need"}
TRUTH = {
    **{"patient:Intercept": 0.0, "patient:need": 0.6, "patient:hours": -3.0},
    **{"physician:Intercept": -2.0, "physician:need": 0.8},
}
REFORM = {"patient:reform": 0.2}


def tables(seed, stay=0.9, types=40, physicians=14, years=6, reform=False, places_stay=None):
    """A share `stay` of the people in each cell stay, and others come. So do `places_stay` of the
    open places. With a `reform`, patients like every physician more in the later half of the years.
    """
    rng = np.random.default_rng(seed)
    need = rng.normal(size=types)
    hours = np.abs(rng.uniform(0, 2, (types, 1)) - rng.uniform(0, 2, physicians))
    margins = rng.uniform(200, 600, types), rng.uniform(700, 1300, physicians)
    row, column = np.indices(hours.shape).reshape(2, -1)
    stays = np.full(hours.size + types + physicians, stay)
    stays[-physicians:] = stay if places_stay is None else places_stay
    parts, counts, before = {"patients": [], "physicians": [], "pairs": []}, 0, 1e-300
    for year in range(years):
        is_reformed = int(reform and year >= years / 2)
        patient = 0.6 * need[:, None] - 3 * hours + 0.2 * is_reformed
        found = equilibrium(patient, -2 + 0.8 * need[:, None] + 0 * hours, *margins)
        means = np.concatenate(
            [found.matches.ravel(), found.unmatched_patients, found.unfilled_capacity]
        )
        kept = stays * np.minimum(means / before, 1) * (year > 0)
        counts, before = rng.binomial(counts, kept) + rng.poisson(means - kept * before), means
        matches, unmatched, unfilled = np.split(counts, [hours.size, -physicians])
        by_type, by_physician = np.bincount(row, matches), np.bincount(column, matches)
        columns = {
            "patients": {"type": range(types), "count": by_type + unmatched, "need": need},
            "physicians": {"physician": range(physicians), "capacity": by_physician + unfilled},
            "pairs": {"type": row, "physician": column, "matches": matches, "hours": hours.ravel()},
        }
        columns["patients"]["reform"] = is_reformed
        for name, values in columns.items():
            parts[name].append(pd.DataFrame(values).assign(market=f"R-{2010 + year}"))
    return {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}


def fit(made, spec=None, **estimate):
    spec = SPEC | (spec or {})
    if made["patients"].reform.any():
        spec["patient_utility"] += " + reform"
    settings = Estimate(**{"starts": 2} | estimate)
    return Problem(**made, spec=Spec(**spec), estimate=settings).fit(serial=True)
