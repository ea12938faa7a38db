"""A simulated match at paper size on one core: the tuned kernels against a plain compiled loop.

The loop is written for this one specification (`plain_loop.py`). Both sides make fresh draws, match
the market and compute every moment. Rounds alternate between the two, and the figure is the median
of the rounds' ratios. A match in a pair of points, which has its own parameters and shares a draw
with only one other, is timed too. With --avx2 everything is compiled for Haswell.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.plain_loop import plain_simulate
from benchmarks.speed.timing import compare, seconds
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.example import make_example
from medmatch_dist.match.model import shards, unobservables
from medmatch_dist.match.model.assignment import rules
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import BLOCK
from medmatch_dist.match.model.unobservables import Unobserved
from medmatch_dist.match.moments import sums
from tests.match.reference import plain_totals

ROUNDS, FLOOR = 9, 15
KERNELS = {
    "standard_normals": unobservables,
    "rank_residents": rules,
    "assign": rules,
    "moment_sums": sums,
}  # each with the module that calls it


def tuned(market: Market, point: Floats) -> tuple[Ints, Floats]:
    unobserved = shards.draw_unobserved(market, np.random.default_rng(0), BLOCK)
    matches = shards.simulate(market, point, unobserved)
    return matches, sums.total_moments(market, matches)


def plain(market: Market, point: Floats) -> tuple[Ints, Floats]:
    rng = np.random.default_rng(0)
    shapes = (market.residents,), (market.programs,), (3, market.residents)
    normals = (rng.standard_normal((BLOCK, *shape), dtype=np.float32) for shape in shapes)
    matches = plain_simulate(market, point, Unobserved(*normals, None))
    return matches, sum(plain_totals(market, match) for match in matches)


def profile(work: Callable[[], Any]) -> None:
    """Print each kernel's share of the time."""
    spent: Counter[str] = Counter()
    kernels = {name: getattr(module, name) for name, module in KERNELS.items()}

    def timed(name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            answer = kernels[name](*arguments)
            spent[name] += time.perf_counter() - began
            return answer

        return call

    for name, module in KERNELS.items():
        setattr(module, name, timed(name))
    total = sum(seconds(work) for _ in range(ROUNDS))
    for name, module in KERNELS.items():
        setattr(module, name, kernels[name])
    print(", ".join(f"{name} {spent[name] / total:.0%}" for name in KERNELS), "of the time")


def main() -> None:
    if "--avx2" in sys.argv:
        with tempfile.TemporaryDirectory() as cache:
            plainer = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
            plainer |= {"NUMBA_CACHE_DIR": cache, "OPENBLAS_CORETYPE": "Haswell"}
            print("With AVX2 alone:", flush=True)
            command = [sys.executable, "-m", "benchmarks.speed.kernel"]
            subprocess.run(command, env=os.environ | plainer, check=False)  # it has no floor
        return
    example = make_example("paper", seed=0)
    problem = Problem(example.residents, example.programs, Spec(**example.spec))
    point = np.array([example.truth[name] for name in problem.parameter_names])
    markets = problem._model.design.markets

    def every_market(method: Callable[..., tuple[Ints, Floats]]) -> Callable[[], Ints]:
        return lambda: [method(market, point)[0] for market in markets]

    with threadpool_limits(1):
        pairs = zip(every_market(plain)(), every_market(tuned)(), strict=True)
        same = np.concatenate([(first == second).all(axis=1) for first, second in pairs])
        found = compare(every_market(plain), every_market(tuned), ROUNDS)
        print(
            f"Plain {1000 * found.first / len(same):.2f} ms and tuned "
            f"{1000 * found.second / len(same):.3f} ms a match, {found.ratio:.1f} times as fast "
            f"(floor {FLOOR}), with identical matches in {same.sum()} of {len(same)} draws"
        )
        profile(every_market(tuned))
        points, shard = np.tile(point, (BLOCK // 2, 1)), shards.Shard(0, "pairs", 0, BLOCK // 2)

        def in_pairs() -> list[Floats]:
            return [sums.paired_differences(m, None, shard, points, points) for m in markets]

        cost = compare(in_pairs, every_market(tuned), ROUNDS).ratio
        print(f"A match in a pair of points takes {cost:.2f} times as long")
        profile(in_pairs)
    if found.ratio < FLOOR:
        raise SystemExit("The floor was missed.")


if __name__ == "__main__":
    main()
