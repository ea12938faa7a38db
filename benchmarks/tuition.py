"""One paper-size market's equilibrium, by both methods and by the full linear program in HiGHS.

The baseline is program E.7 alone, with every pair and HiGHS's default settings, and its time is
that of the solve. Ours also find and check the prices. All use one core.
"""

import argparse
import time

import highspy
import numpy as np
from threadpoolctl import threadpool_limits

from medmatch_dist.match import Problem, Spec, competitive_equilibrium
from medmatch_dist.match.example import make_example
from medmatch_dist.match.simulation.shards import draw_shocks
from medmatch_dist.match.simulation.utilities import utility_matrix
from tests.match.assignment_lps import assignment_matrix

TARGETS = {"flow": 50, "highs": 8}


def full_program(surplus, capacity):
    """The greatest total surplus, and the seconds that it took."""
    matrix, lp = assignment_matrix(*surplus.shape), highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = -surplus.ravel()
    lp.col_lower_, lp.col_upper_ = np.zeros(surplus.size), np.ones(surplus.size)
    lp.row_lower_ = np.full(lp.num_row_, -np.inf)
    lp.row_upper_ = np.concatenate([np.ones(len(surplus)), capacity])
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.passModel(lp)
    began = time.perf_counter()
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return -solver.getObjectiveValue(), time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="each with a new draw")
    example = make_example("paper", seed=0)
    design = Problem(example.residents, example.programs, Spec(**example.spec))._model.design
    market, rng = design.markets[-1], np.random.default_rng(0)
    point = np.array([example.truth[name] for name in design.parameters])
    ratios = {method: [] for method in TARGETS}
    for method in TARGETS:
        competitive_equilibrium([[1.0]], [1], method)
    for _ in range(parser.parse_args().rounds):
        surplus = utility_matrix(market, point, draw_shocks(market, rng, 1), design.salary)
        surplus += 1 - surplus.min(axis=1, keepdims=True)
        total, slow = full_program(surplus, market.capacity)
        line = f"{market.residents} by {market.programs}: full program {slow:.1f} s"
        for method in TARGETS:
            began = time.perf_counter()
            with threadpool_limits(1):
                found = competitive_equilibrium(surplus, market.capacity, method)
            fast = time.perf_counter() - began
            ours = surplus[np.arange(len(surplus)), found.assignment].sum()
            assert abs(ours - total) < 1e-9 * total
            ratios[method].append(slow / fast)
            line += f", {method} {fast:.2f} s"
        print(line, flush=True)
    for method, target in TARGETS.items():
        print(f"{method}: {np.median(ratios[method]):.1f} times as fast (target {target})")
    if any(np.median(ratios[method]) < target for method, target in TARGETS.items()):
        raise SystemExit("Missed a target.")


if __name__ == "__main__":
    main()
