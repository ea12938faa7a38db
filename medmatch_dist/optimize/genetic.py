"""The genetic algorithm of Agarwal's appendix B.3."""

from collections.abc import Sequence

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.optimize.problem import Box, Minimum, Objective

POPULATIONS = 3
SIZE = 40  # the number of points in each population
CROSSOVER_FRACTION = 0.75  # the share of children that come from crossover, and not mutation
ELITE = 1  # this many of the best points pass unchanged to the next generation
MUTATION = 0.1  # the first generation's standard deviation, as a share of the box's width
SHRINK = 0.25  # generation g of G multiplies that standard deviation by 1 - SHRINK * g / G


def genetic(
    objective: Objective,
    box: Box,
    streams: Sequence[np.random.Generator],
    generations: int,
    start: Floats | None = None,
) -> list[Minimum]:
    """Evolve one population for each random stream, and return the best point of each.

    The populations never mix, but a generation of all of them is evaluated in one call. `start`
    joins the first population only, so that the others remain independent searches. The algorithm
    stops after its `generations`, and never reports having converged.
    """
    dimensions = len(box.lower)

    def evaluate(members: Floats) -> Floats:
        values = objective(members.reshape(-1, dimensions)).reshape(members.shape[:2])
        return np.where(np.isnan(values), np.inf, values)

    members = np.stack([rng.uniform(box.lower, box.upper, (SIZE, dimensions)) for rng in streams])
    if start is not None:
        members[0, 0] = box.clip(start)
    values = evaluate(members)
    mutation_sd = MUTATION * (box.upper - box.lower)
    for generation in range(generations):
        order = np.argsort(values, axis=1, kind="stable")
        ranked = np.take_along_axis(members, order[:, :, None], axis=1)
        mutation_sd = mutation_sd * (1 - SHRINK * generation / generations)
        offspring = [
            _children(population, mutation_sd, rng)
            for population, rng in zip(ranked, streams, strict=True)
        ]
        children = box.clip(np.stack(offspring))
        members = np.concatenate([ranked[:, :ELITE], children], axis=1)
        elite_values = np.take_along_axis(values, order[:, :ELITE], axis=1)
        values = np.concatenate([elite_values, evaluate(children)], axis=1)
    return [
        Minimum(population[scores.argmin()], float(scores.min()), False)
        for population, scores in zip(members, values, strict=True)
    ]


def _children(ranked: Floats, mutation_sd: Floats, rng: np.random.Generator) -> Floats:
    """Breed the next generation from a population that is sorted from best to worst.

    Parents are picked by stochastic universal sampling, with chances proportional to 1 /
    sqrt(rank). A crossover takes each coordinate from either of two parents at random, and a
    mutation adds normal noise to one parent.
    """
    crossed = round(CROSSOVER_FRACTION * (SIZE - ELITE))
    needed = SIZE - ELITE + crossed
    chances = np.cumsum(np.arange(1, SIZE + 1) ** -0.5)
    pointers = (rng.uniform() + np.arange(needed)) / needed * chances[-1]
    parents = ranked[rng.permutation(np.searchsorted(chances, pointers))]
    mothers, fathers, mutants = np.split(parents, [crossed, 2 * crossed])
    crosses = np.where(rng.uniform(size=mothers.shape) < 0.5, mothers, fathers)
    return np.concatenate([crosses, mutants + mutation_sd * rng.standard_normal(mutants.shape)])
