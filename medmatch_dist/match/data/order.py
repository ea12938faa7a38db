"""Reading ``spec.priority``, the column that gives the order in which residents chose."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.sample import Roster
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.spec import Estimate, Moments, Spec


def refuse_other_options(spec: Spec, moments: Moments, settings: Estimate) -> None:
    """Refuse the keys that have no meaning, or cannot be estimated, with an observed order."""
    if spec.human_capital is not None:
        raise InputError("spec.priority takes the place of spec.human_capital. Keep one of them.")


def order_scores(tables: Tables, rosters: Sequence[Roster], column: str) -> dict[str, Floats]:
    """Return one named trait: the normal quantile of each resident's place in her market's order.

    The resident who chose first has the highest score. Ties are refused.
    """
    ranks, scores = tables.residents.numbers(column), np.zeros(len(tables.residents))
    for roster in rosters:
        rows = roster.resident_rows[np.argsort(-ranks[roster.resident_rows], kind="stable")]
        tied = np.zeros(len(ranks), dtype=bool)
        tied[rows[1:]] = np.diff(ranks[rows]) == 0
        if tied.any():
            raise tables.residents.error(column, tied, "a tie in the order of choice.")
        scores[rows] = ndtri((np.arange(len(rows)) + 0.5) / len(rows))
    return {f"normal_score({column})": scores}
