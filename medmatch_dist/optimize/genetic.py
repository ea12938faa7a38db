"""The genetic algorithm of Agarwal's appendix B.3."""

from collections.abc import Sequence

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.optimize.problem import Box, Minimum, Objective

POPULATIONS = 3
SIZE = 40
CROSSOVER_FRACTION = 0.75
ELITE = 1
MUTATION = 0.1  # the first generation's standard deviation, as a share of the box
SHRINK = 0.25


def genetic(
    objective: Objective,
    box: Box,
    streams: Sequence[np.random.Generator],
    generations: int,
    start: Floats | None = None,
) -> list[Minimum]:
    """The best member of each population, one population for each stream.

    The populations never mix, but a generation of all of them is one batch. `start` joins the
    first population only, so that the others remain independent searches. The algorithm has no
    test of convergence: it stops after its `generations`, and never reports having converged.
    """
    dimensions = len(box.lower)

    def evaluate(members: Floats) -> Floats:
        values = objective(members.reshape(-1, dimensions)).reshape(members.shape[:2])
        return np.where(np.isnan(values), np.inf, values)

    members = np.stack([rng.uniform(box.lower, box.upper, (SIZE, dimensions)) for rng in streams])
    if start is not None:
        members[0, 0] = box.clip(start)
    values = evaluate(members)
    spread = MUTATION * (box.upper - box.lower)
    for generation in range(generations):
        order = np.argsort(values, axis=1, kind="stable")
        ranked = np.take_along_axis(members, order[:, :, None], axis=1)
        spread = spread * (1 - SHRINK * generation / generations)
        broods = [_children(own, spread, rng) for own, rng in zip(ranked, streams, strict=True)]
        children = box.clip(np.stack(broods))
        members = np.concatenate([ranked[:, :ELITE], children], axis=1)
        elite_values = np.take_along_axis(values, order[:, :ELITE], axis=1)
        values = np.concatenate([elite_values, evaluate(children)], axis=1)
    return [
        Minimum(own[scores.argmin()], float(scores.min()), False)
        for own, scores in zip(members, values, strict=True)
    ]


def _children(ranked: Floats, spread: Floats, rng: np.random.Generator) -> Floats:
    """Scattered crossover and Gaussian mutation of parents picked by stochastic universal
    sampling, with chances that fall as the square root of rank."""
    crossed = round(CROSSOVER_FRACTION * (SIZE - ELITE))
    needed = SIZE - ELITE + crossed
    chances = np.cumsum(np.arange(1, SIZE + 1) ** -0.5)
    pointers = (rng.uniform() + np.arange(needed)) / needed * chances[-1]
    parents = ranked[rng.permutation(np.searchsorted(chances, pointers))]
    mothers, fathers, mutants = np.split(parents, [crossed, 2 * crossed])
    crosses = np.where(rng.uniform(size=mothers.shape) < 0.5, mothers, fathers)
    return np.concatenate([crosses, mutants + spread * rng.standard_normal(mutants.shape)])
