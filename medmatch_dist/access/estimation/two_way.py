"""A covariance that allows for shocks to each pair, each patient type and each physician.

It is the sum of two clustered covariances, one by type and one by physician (Davezies,
D'Haultfoeuille and Guyonvarch, 2021). The estimate fits the clusters that it was computed from too
well, so their residuals are too small. As in the jackknife, each cluster's residuals are therefore
taken at an approximation of the estimate without that cluster.
"""

import numpy as np
import pandas as pd

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.progress import Listener, begin_batch

# Steps towards the estimate without a cluster. A fixed number needs no matrix for each cluster,
# and stays finite where one cluster alone determines a parameter.
CORRECTIONS = 3


def cluster_codes(model: Model) -> list[tuple[Ints, Ints]]:
    """For each market of the estimation, the cluster of each type and of each physician.

    A physician's id is one cluster in all markets, and so is a type's id in one location.
    """
    sample = model.sample
    locations = np.zeros(len(sample.type_ids))
    for layout in sample.layouts:
        if len(layout.locations):
            locations[layout.patient_rows] = layout.locations[layout.home]
    layouts = [layout for layout in sample.layouts if layout.name not in model.held_out]

    def codes(keys: pd.Index, rows: list[Ints]) -> list[Ints]:
        numbers = keys[np.concatenate(rows)].factorize()[0]
        return np.split(numbers, np.cumsum([len(part) for part in rows])[:-1])

    types = pd.MultiIndex.from_arrays([sample.type_ids, locations])
    by_type = codes(types, [layout.patient_rows for layout in layouts])
    by_physician = codes(pd.Index(sample.physician_ids), [r.physician_rows for r in layouts])
    return list(zip(by_type, by_physician, strict=True))


def cluster_effects(
    model: Model,
    point: Floats,
    inverse_information: Floats,
    pool: Pool,
    listener: Listener,
    corrections: int = CORRECTIONS,
) -> tuple[Floats, Floats]:
    """How far each cluster moves the estimate: (types, parameters) and (physicians, parameters)."""
    markets, codes = model.estimated, cluster_codes(model)
    types = 1 + max(of_types.max() for of_types, _ in codes)
    rows = [np.concatenate([of_types, types + of_physicians]) for of_types, of_physicians in codes]
    # `effects` has the types' clusters and then the physicians'. `rows` has each market's.
    effects = np.zeros((1 + max(clusters.max() for clusters in rows), len(point)))
    total = (1 + corrections) * len(markets)
    for step in range(1 + corrections):
        tasks = [
            Task(_cluster_scores, market.name, slot, (point, effects[clusters]))
            for slot, (market, clusters) in enumerate(zip(markets, rows, strict=True))
        ]
        done = step * len(markets)
        report = begin_batch(listener, "two-way errors", total - done, "equilibria", done)
        parts = pool.collect(("two-way", step, point), tasks, report)
        scores = np.zeros_like(effects)
        for clusters, part in zip(rows, parts, strict=True):
            scores[clusters] += part.reshape(len(clusters), len(point))
        effects = scores @ inverse_information
    return effects[:types], effects[types:]


def _cluster_scores(market: Market, cache: Cache, point: Floats, effects: Floats) -> Floats:
    """Each type's and then each physician's part of the score, at `point` less its own effect."""
    likelihood = Likelihood(Sides.of(market, cache), Counts.of(market, cache), point)
    of_types, of_physicians = np.split(effects, [len(market.patients)])
    scores = np.zeros_like(effects)
    for influence, residuals, fitted in zip(
        likelihood.match_influence, likelihood.scatter.residuals, likelihood.fitted, strict=True
    ):
        without_type = influence.terms.varying_utility(of_types[:, influence.own], 0)
        without_physician = influence.terms.varying_utility(of_physicians[:, influence.own], 1)
        scores += np.vstack(
            [
                influence.by_type(residuals + fitted * without_type),
                influence.by_physician(residuals + fitted * without_physician),
            ]
        )
    return scores.ravel()


def at_least(covariance: Floats, floor: Floats) -> Floats:
    """`covariance`, raised to `floor` in every direction in which it is smaller."""
    values, axes = np.linalg.eigh(floor)
    kept = values > 1e-14 * values.max()
    root, inverse_root = axes[:, kept] * values[kept] ** 0.5, axes[:, kept] / values[kept] ** 0.5
    ratios, directions = np.linalg.eigh(inverse_root.T @ covariance @ inverse_root)
    directions = root @ directions
    return covariance + directions * np.maximum(1 - ratios, 0) @ directions.T
