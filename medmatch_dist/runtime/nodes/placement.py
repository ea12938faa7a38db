"""Choosing the workers for a batch. A small batch is done sooner by a few nodes than by all."""

import math
from collections.abc import Mapping
from functools import lru_cache

NODE_SECONDS = 0.001  # what one more node adds to a batch, since the driver calls each in turn
_WORKER_SECONDS = 0.0005  # the least work for which it pays to wake one more worker

Workers = tuple[tuple[int, int], ...]
"""Each worker's node, and its number on that node."""


def choose_workers(nodes: Mapping[int, int], tasks: int, seconds: float | None) -> Workers:
    """Return the workers that should finish a batch soonest, with the nodes taking turns.

    The choice is among 1, 2, 4 and so on of the largest nodes, or all. With such coarse steps,
    similar batches get the same workers, which then have the draws in their caches.

    Args:
        nodes: The cores of each node that can take tasks.
        seconds: What all the tasks would take on one core. If it is unknown, they count as long.
    """
    ranked = sorted(nodes.items(), key=lambda node: (-node[1], node[0]))
    if seconds is None:
        return _in_turns(tuple(ranked))

    def duration(count: int) -> float:
        rounds = math.ceil(tasks / sum(cores for _, cores in ranked[:count]))
        return count * NODE_SECONDS + rounds * seconds / tasks

    counts = [min(2**power, len(ranked)) for power in range(len(ranked).bit_length() + 1)]
    workers = _in_turns(tuple(ranked[: min(counts, key=duration)]))
    worth_waking = 2 ** math.ceil(math.log2(max(seconds / _WORKER_SECONDS, 1)))
    return workers[:worth_waking]


@lru_cache(maxsize=64)
def _in_turns(nodes: tuple[tuple[int, int], ...]) -> Workers:
    """List the nodes' workers so that any first part has the same share of every node's."""
    turns = [(worker / cores, node, worker) for node, cores in nodes for worker in range(cores)]
    return tuple((node, worker) for _, node, worker in sorted(turns))
