"""Stand-ins for the kernels, which take as long as the real ones and use no processor.

A stand-in notes its length in `owed`, and its worker then waits for all of a piece's at once. That
worker is a real process that sleeps, or else a timer in the relay. Hundreds of real processes would
keep this machine's few cores busy with their messages, which a cluster spreads over its nodes. So a
timer waits for the cost of those messages too.
"""

import heapq
import pickle
import time
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from medmatch_dist.runtime.nodes.messages import pack_result
from medmatch_dist.runtime.nodes.processes import Answer
from medmatch_dist.runtime.pool import Cache, Worker

# Seconds for one piece, rounded up from the CPU time of 64 real processes and their relays. The
# relay spends its share on sending and again on receiving, for one worker at a time.
RELAY_SECONDS, WORKER_SECONDS = 0.0001, 0.0005

owed = []
_run, _load = Worker.run, lru_cache(maxsize=256)(pickle.loads)


class Market(NamedTuple):
    """`draw_seconds` is the time to make a block of draws, and `draw_bytes` is its size."""

    name: str
    draw_seconds: float
    draw_bytes: int


class Shard(NamedTuple):
    """As in match/model/shards.py, with each market's seconds for a match in this batch."""

    seed: int
    purpose: str
    block: int
    draws: int
    match_seconds: tuple
    moments: int


class Draws(NamedTuple):
    nbytes: int


def summed_moments(market, cache, shard, points):
    """A worker that lacks the search's draws pays for making them, as a real one does."""

    def make():
        owed.append(market.draw_seconds)
        return Draws(market.draw_bytes)

    if shard.purpose == "search":
        cache.get((market.name, shard.block), make)
    owed.append(shard.match_seconds[int(market.name)] * shard.draws * len(points))
    return np.zeros((len(points), shard.moments))


def paired_differences(market, cache, shard, ahead, behind):
    owed.append(shard.match_seconds[int(market.name)] * 2 * len(ahead))
    return np.zeros((len(ahead), shard.moments))


def other_task(market, cache, seconds, returned, arguments):
    owed.append(seconds)
    return np.zeros(returned)


def _run_and_sleep(worker, markets, tasks):
    owed.clear()
    results = _run(worker, markets, tasks)
    time.sleep(sum(owed))
    return results


Worker.run = _run_and_sleep  # a real worker process imports this module to read its market


class Timers:
    """Takes the place of `WorkerProcesses`."""

    def __init__(self, count, cache_bytes, markets):
        self.count, self.idle = count, set(range(count))
        self._caches = [Cache(cache_bytes) for _ in range(count)]
        self._markets, self._ends, self._relay_free = markets, [], 0.0

    def send(self, worker, tasks, markets):
        self.idle.remove(worker)
        self._relay_free = max(self._relay_free, time.perf_counter()) + RELAY_SECONDS
        owed.clear()
        cache, results = self._caches[worker], []
        for market, _, parts in tasks:
            function, *arguments = map(_load, parts)
            results.append(pack_result(function(self._markets[market], cache, *arguments)))
        answer = Answer(results, sum(owed))
        ends = self._relay_free + WORKER_SECONDS + answer.seconds
        heapq.heappush(self._ends, (ends, worker, answer))

    def receive(self, timeout):
        now, answers = time.perf_counter(), []
        # Waking costs this machine more than an answer does, so it wakes every 2 ms at most.
        first = max(self._ends[0][0], now + 0.002) if self._ends else np.inf
        latest = min(now + timeout, first)
        while self._ends and self._ends[0][0] <= latest:
            ends, worker, answer = heapq.heappop(self._ends)
            self._relay_free = max(self._relay_free, ends) + RELAY_SECONDS
            self.idle.add(worker)
            answers.append((worker, answer))
        if (wait := max(latest, self._relay_free * bool(answers)) - now) > 0:
            time.sleep(wait)
        return answers
