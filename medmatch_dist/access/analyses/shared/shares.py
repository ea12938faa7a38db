"""A group's care as a share of its care under full access, averaged over types in two ways.

The ratio of sums divides the group's care by its care under full access. The patient mean takes
that ratio for each type, and weights it by the type's number of patients, as the paper's Tables 16
and 17 do. The first gives less weight to types that seldom want care even under full access.
"""

import numpy as np

from medmatch_dist.access.analyses.shared.base import by_group
from medmatch_dist.access.analyses.shared.context import ratio
from medmatch_dist.access.data.market import Market
from medmatch_dist.arrays import Floats, Ints


def share_sums(market: Market, codes: Ints, care: Floats, full: Floats) -> Floats:
    """One market's part of both averages, to be added over markets and given to `shares`.

    Args:
        codes: Each type's group.
        care, full: (rows, ..., types), broadcast against each other.

    Returns:
        (rows, 5, ..., groups): the numerator and denominator of the ratio of sums, those of the
        patient mean, and the patients who have no care even under full access.
    """
    care, full = np.broadcast_arrays(care, full)
    counted = market.patients * (full != 0)
    weighted = counted * care / np.where(full == 0, 1.0, full)
    parts = [care, full, weighted, counted, market.patients - counted]
    return by_group(codes, np.stack(parts, axis=1))


def shares(sums: Floats, notes: list[str]) -> Floats:
    """Both averages from `share_sums`, as (rows, ..., groups, 2): ratio of sums, patient mean."""
    if sums[0, 4].any():
        notes.append(
            "Some patient types have no physician in reach even under full access. Their access "
            "is undefined, so they are left out of patient_mean."
        )
    return np.stack([ratio(sums[:, 0], sums[:, 1]), ratio(sums[:, 2], sums[:, 3])], axis=-1)


def side_by_side(*states: Floats) -> Floats:
    """Stack arrays along a new second axis. One that has a single row is repeated for all rows."""
    return np.stack(np.broadcast_arrays(*states), axis=1)
