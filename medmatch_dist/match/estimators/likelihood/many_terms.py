"""The covariances of `logit.covariances` by matrix products, for a model with many terms.

Taken one term at a time, they cost the square of the terms for every resident and option. But a
term that is not located is a[t, i] * b[t, j], for resident i and option j, and the terms of a
category either share their a, or have an a that is zero for most residents.
"""

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.likelihood.choices import Choices, Group


def unlocated_covariances(choices: Choices, group: Group, p: Floats) -> tuple[Floats, Floats]:
    """Return one group's covariances among the terms, and of each option with the terms.

    The located terms get zeros.
    """
    a, b = choices.resident_factors[:, group.residents], choices.option_factors[:, : group.width]
    means = a * (b @ p.T)
    alike: dict[bytes, list[int]] = {}
    for term, row in enumerate(a):
        alike.setdefault(row.tobytes(), []).append(term)
    distinct, kind = a[[terms[0] for terms in alike.values()]], np.empty(len(a), dtype=np.int64)
    for number, terms in enumerate(alike.values()):
        kind[terms] = number
    among_terms = -means @ means.T
    for row, terms in zip(distinct, alike.values(), strict=True):
        if len(some := np.flatnonzero(row)):
            weights = (distinct[:, some] * row[some]) @ p[some]
            among_terms[terms] += b[terms] @ (weights[kind] * b).T
    return among_terms, ((distinct @ p)[kind] * b - means @ p).T
