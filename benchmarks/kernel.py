"""Simulation plus moments at paper size on one core: the tuned kernel against the plain loop.

Both get the same ready-made draws and produce every moment. Rounds alternate between the two, and
the figure is the median of the rounds' ratios. With --avx2 both are compiled for Haswell.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import seconds
from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.example import make_example
from medmatch_dist.match.simulation import shards
from medmatch_dist.match.simulation.assignment.vector_code import LANES
from medmatch_dist.match.simulation.shards import BLOCK, draw_shocks, simulate, total_moments
from tests.match.reference import plain_simulate, plain_totals

ROUNDS = 5


def tuned(market, point, shocks):
    matches = simulate(market, point, shocks)
    return matches, total_moments(market, matches)


def plain(market, point, shocks):
    matches = [plain_simulate(market, point, shocks, draw) for draw in range(BLOCK)]
    return np.array(matches), sum(plain_totals(market, match) for match in matches)


def compare(label, example, random_coefficients, floor):
    spec = Spec(**example.spec | {"random_coefficients": random_coefficients})
    problem = Problem(example.residents, example.programs, spec)
    point = np.array([example.truth[name] for name in problem.parameter_names])
    rng = np.random.default_rng(0)
    work = [
        (market, point, draw_shocks(market, rng, BLOCK)) for market in problem._model.design.markets
    ]
    same = np.concatenate([(tuned(*item)[0] == plain(*item)[0]).all(axis=1) for item in work])

    def milliseconds(method):
        began = time.perf_counter()
        for item in work:
            method(*item)
        return 1000 * (time.perf_counter() - began) / len(same)

    slow, fast = np.array([(milliseconds(plain), milliseconds(tuned)) for _ in range(ROUNDS)]).T
    ratio = np.median(slow / fast)
    print(
        f"{label}: plain {np.median(slow):.2f} ms, tuned {np.median(fast):.3f} ms a match, "
        f"{ratio:.1f} times as fast (floor {floor}); "
        f"identical matches in {same.sum()} of {len(same)} draws"
    )
    profile(work)
    return ratio >= floor


def profile(work):
    """Each kernel's share, and the scan's vector operations against the core's peak rate."""
    spent, names = Counter(), ["rank_residents", "assign", "moment_sums"]
    kernels = {name: getattr(shards, name) for name in names}

    def timed(name):
        def call(*arguments):
            began = time.perf_counter()
            answer = kernels[name](*arguments)
            spent[name] += time.perf_counter() - began
            kept[name] = answer
            return answer

        return call

    kept, operations, total = {}, 0, 0.0
    vars(shards).update({name: timed(name) for name in names})
    for market, *rest in work * ROUNDS:
        total += seconds(tuned, market, *rest)
        slope, place, mixed = map(len, market.layout.counts)
        # A multiply-add for a slope, a comparison and an add for a key, and four to keep the best.
        each = slope + 2 * (place + mixed) + 4
        for order, match in zip(kept["rank_residents"], kept["assign"], strict=True):
            operations += each * tiles_scanned(match[order], market)
    vars(shards).update(kernels)
    square = np.ones((1536, 1536), dtype=np.float32)
    peak = len(square) ** 3 / LANES / min(seconds(np.dot, square, square) for _ in range(5))
    print(
        "   ",
        ", ".join(f"{name} {spent[name] / total:.0%}" for name in names),
        f"of the time. The scan does {operations / spent['assign'] / 1e9:.2f} billion operations "
        f"on {LANES} lanes a second, {operations / spent['assign'] / peak:.0%} of BLAS's "
        f"{peak / 1e9:.2f} billion multiply-adds",
    )


def tiles_scanned(choices, market):
    """Over all residents, who choose in this order."""
    choices = market.cells[choices[choices >= 0]]
    capacity = np.bincount(market.cells, market.capacity)
    last = np.full(len(capacity), -1)
    last[choices] = np.arange(len(choices))
    closes = last[(np.bincount(choices, minlength=len(capacity)) == capacity) & (capacity > 0)]
    is_open = np.count_nonzero(capacity) - np.searchsorted(np.sort(closes), np.arange(len(choices)))
    return int(np.ceil(is_open / LANES).sum())


def main():
    if "--avx2" in sys.argv:
        with tempfile.TemporaryDirectory() as cache:
            plainer = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
            plainer |= {"NUMBA_CACHE_DIR": cache, "OPENBLAS_CORETYPE": "Haswell"}
            print("With AVX2 alone:", flush=True)
            command = [sys.executable, "-m", "benchmarks.kernel"]
            subprocess.run(command, env=os.environ | plainer, check=False)  # it has no floor
        return
    example = make_example("paper", seed=0)
    with threadpool_limits(1):
        met = [
            compare("Three random coefficients", example, example.spec["random_coefficients"], 15),
            compare("No random coefficients", example, [], 25),
        ]
    if not all(met):
        raise SystemExit("A floor was missed.")


if __name__ == "__main__":
    main()
