"""The warning when `fit` predicts shares without care that are far from the observed ones."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from medmatch_dist.access.warning_kinds import in_analyses as kinds
from medmatch_dist.errors import listing
from medmatch_dist.stats.outlying import gap_limit
from medmatch_dist.warning import CodedWarning

_LEAST_GAP = 0.02  # among very many patients, chance does not explain even a gap that harms nobody


def miss_warnings(
    sample: str, groups: pd.DataFrame, bins: pd.DataFrame, variance_factor: float
) -> Iterator[CodedWarning]:
    """Name the groups and bins of one sample that chance does not explain, the furthest first.

    A gap is judged by its binomial deviance, which also holds where few patients are expected.
    `variance_factor` is how many times the binomial variance a gap has if the model is right. No
    share is quoted, since ``min_cell`` may hide its row.
    """
    names = [f"the group {group}" for group in groups["group"]]
    names += [f"bin {number + 1}" for number in range(len(bins))]
    columns = ["patients", "observed", "predicted"]
    size, observed, predicted = np.vstack([groups[columns], bins[columns]]).T
    observed, predicted = observed.clip(0, 1), predicted.clip(1e-12, 1 - 1e-12)
    deviance = 2 * size * (rel_entr(observed, predicted) + rel_entr(1 - observed, 1 - predicted))
    is_missed = deviance > variance_factor * gap_limit(len(names)) ** 2
    is_missed &= np.abs(observed - predicted) > _LEAST_GAP
    if missed := [names[k] for k in np.argsort(-deviance, kind="stable") if is_missed[k]]:
        yield kinds.POOR_FIT(sample=sample, points=100 * _LEAST_GAP, rows=listing(missed, 6))
