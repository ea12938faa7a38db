"""Simulation plus moments at paper size on one core: the tuned kernel against the plain loop.

Both get the same ready-made draws and produce every moment. Rounds alternate between the two, and
the figure is the median of the rounds' ratios.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.example import make_example
from medmatch_dist.match.shards import BLOCK, draw_shocks, simulate, total_moments
from tests.reference import plain_simulate, plain_totals

ROUNDS = 9
TARGET = 10


def tuned(market, point, shocks):
    matches = simulate(market, point, shocks)
    return matches, total_moments(market, matches)


def plain(market, point, shocks):
    matches = [plain_simulate(market, point, shocks, draw) for draw in range(BLOCK)]
    return np.array(matches), sum(plain_totals(market, match) for match in matches)


def compare(label, example, random_coefficients):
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
        f"{ratio:.1f} times as fast; identical matches in {same.sum()} of {len(same)} draws"
    )
    return ratio


def main():
    example = make_example("paper", seed=0)
    with threadpool_limits(1):
        ratios = [
            compare("Three random coefficients", example, example.spec["random_coefficients"]),
            compare("No random coefficients", example, []),
        ]
    if min(ratios) < TARGET:
        raise SystemExit(f"Missed the target of {TARGET} times.")


if __name__ == "__main__":
    main()
