"""Other maxima of the likelihood, and whether the data rule them out.

The data do not say which side waits in a pair. So one maximum can say that patients mind distance,
and another that physicians do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from medmatch_dist.access.warning_kinds import estimation as kinds
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.analysis import Findings

_APART = 3.0  # two maxima are different if some parameter differs by more standard errors
_LEVEL = 0.01  # of the likelihood-ratio test
_SIDES = "patients'", "physicians'"
_MOST_ROWS = 6  # the most maxima that the table lists
_MOST_ROWS_IF_RULED_OUT = 3  # one that is ruled out is listed only among the first few


class RivalCriteria(NamedTuple):
    """How far another maximum must be from the best to be a different one, and to be ruled out.

    Attributes:
        errors: The best one's standard errors. NaN marks a parameter that is not identified.
        scale: How many times the log likelihood overstates the evidence.
        limit: The fall in the log likelihood, over `scale`, that a likelihood-ratio test rejects.
    """

    errors: Floats
    scale: float
    limit: float

    @classmethod
    def of(cls, errors: Floats, inflation: Floats) -> "RivalCriteria":
        """The criteria that follow from Rao and Scott's second-order correction.

        `inflation` is the information times the covariance. Twice the fall at the true parameters
        is a sum of squared normals, weighted by its eigenvalues.
        """
        total, squares = float(np.trace(inflation)), float(np.sum(inflation * inflation.T))
        if not total > 0:
            return cls(errors, 1.0, np.inf)
        scale = total / len(inflation)
        fall = squares / total * chdtri(total**2 / squares, _LEVEL) / 2
        return cls(errors, scale, float(fall / scale))


def rival_maxima(
    names: Sequence[str], starts: pd.DataFrame, points: Floats, criteria: RivalCriteria
) -> Findings:
    """A table of the best other maxima, and a warning for each that is not ruled out.

    Args:
        names: The parameters' names.
        starts: The table ``search``.
        points: The parameters at which each start's search stopped.
        criteria: They rest on the best maximum's covariance, and allow for any overdispersion.
    """
    below = starts["adjusted_below_best"].to_numpy()
    errors, limit = criteria.errors, criteria.limit
    best, *others = (int(k) for k in np.argsort(starts["below_best"].to_numpy(), kind="stable"))
    rivals: list[int] = []
    for k in others:
        is_new = (np.abs(points[k] - points[[best, *rivals]]) > _APART * errors).any(axis=1).all()
        if below[k] < limit:
            room = _MOST_ROWS
        elif starts["outcome"].iloc[k] == "converged":
            room = _MOST_ROWS_IF_RULED_OUT
        else:
            continue
        if is_new and len(rivals) < room:
            rivals.append(k)
    findings = Findings()
    if not rivals:
        return findings
    parts = [
        pd.DataFrame(
            {
                "start": starts["start"].iloc[k],
                "adjusted_below_best": below[k],
                "verdict": "not ruled out" if below[k] < limit else "ruled out",
                "name": names,
                "estimate": points[k],
                "best_estimate": points[best],
                "standard_errors_apart": (points[k] - points[best]) / errors,
            }
        )
        for k in rivals
    ]
    findings.tables["rival_maxima"] = pd.concat(parts, ignore_index=True)
    for k, part in zip(rivals, parts, strict=True):
        if below[k] < limit:
            rival, is_first = part.set_index("name"), not findings.warnings
            findings.warnings.append(_warning(rival, starts["below_best"].iloc[k], limit, is_first))
    return findings


def _warning(rival: pd.DataFrame, below: float, limit: float, is_first: bool) -> CodedWarning:
    """Say how a rival differs from the best maximum, and which tastes it moves between sides."""
    apart = rival["standard_errors_apart"].abs().sort_values(ascending=False)
    differing = rival.loc[apart.index[apart > _APART]]
    changes = [
        f"{name} is {row['estimate']:.3g} in place of {row['best_estimate']:.3g}"
        for name, row in differing.iterrows()
    ]
    swapped = ""
    for term in dict.fromkeys(name.partition(":")[2] for name in differing.index):
        pair = [f"patient:{term}", f"physician:{term}"]
        if term != "Intercept" and set(pair) <= set(rival.index):
            side_at_best, side_at_rival = (
                rival.loc[pair, column].abs().argmax() for column in ("best_estimate", "estimate")
            )
            if side_at_best != side_at_rival:
                sides = {"side": _SIDES[side_at_rival], "other_side": _SIDES[side_at_best]}
                swapped += kinds.SWAPPED_TASTE.format(term=term, **sides)
    return kinds.RIVAL_MAXIMUM(
        start=rival["start"].iloc[0],
        gap=below,
        adjusted_gap=rival["adjusted_below_best"].iloc[0],
        limit=limit,
        differences=listing(changes, 6),
        swapped_tastes=swapped,
        is_first=is_first,
    )
