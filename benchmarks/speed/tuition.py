"""One paper-size market's equilibrium, by both methods and by the full linear program in HiGHS.

The baseline is program E.7 alone, with every pair and HiGHS's default settings, and its time is
that of the solve. Ours also find and check the prices. All use one core.

Each solve starts from nothing. A last solve, under the profiler, shows where `flow` spends time.
"""

import argparse
import cProfile
import pstats
import time

import highspy
import numpy as np
from threadpoolctl import threadpool_limits

from medmatch_dist.match import Problem, Spec, competitive_equilibrium
from medmatch_dist.match.example import make_example
from medmatch_dist.match.model.shards import draw_unobserved
from medmatch_dist.match.model.utilities import utility_matrix
from tests.match.assignment_lps import assignment_matrix

TARGETS = {"flow": 700, "highs": 8}
PHASES = {  # by the name of the function that does the work
    "numbers": "reading the input",
    "_gains_from_samples": "choosing the solver",
    "_first_prices": "the first sample",
    "_cheapest_chains": "shortest paths",
    "_update_losses": "the costs of moves",
    "_move_along_chains": "moving residents",
    "best_choices": "residents' best choices, for the samples and the checks",
}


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


def print_phases(surplus, capacity):
    with cProfile.Profile() as profile:
        competitive_equilibrium(surplus, capacity)
    spent = {name: row[3] for (_, _, name), row in pstats.Stats(profile).stats.items()}
    phases = {phase: spent[name] for name, phase in PHASES.items()}
    phases["the rest"] = spent["competitive_equilibrium"] - sum(phases.values())
    for phase, seconds in phases.items():
        print(f"{1000 * seconds:6.1f} ms  {phase}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="each with a new draw")
    example = make_example("paper", seed=0)
    design = Problem(example.residents, example.programs, Spec(**example.spec))._model.design
    market, rng = design.markets[-1], np.random.default_rng(0)
    point = np.array([example.truth[name] for name in design.parameters])
    ratios = {method: [] for method in TARGETS}

    def drawn(rng):
        utility = utility_matrix(market, point, draw_unobserved(market, rng, 1), design.salary)
        return utility + (1 - utility.min(axis=1, keepdims=True))

    # These compile the kernels. Only a large market reaches all of flow's.
    competitive_equilibrium(drawn(np.random.default_rng(1)), market.capacity, "flow")
    competitive_equilibrium([[1.0]], [1], "highs")
    for _ in range(parser.parse_args().rounds):
        surplus = drawn(rng)
        total, slow = full_program(surplus, market.capacity)
        line = f"{market.residents} by {market.programs}: full program {slow:.1f} s"
        for method in TARGETS:
            with threadpool_limits(1):
                began = time.perf_counter()
                found = competitive_equilibrium(surplus, market.capacity, method)
                fast = time.perf_counter() - began
            ours = surplus[np.arange(len(surplus)), found.assignment].sum()
            assert abs(ours - total) < 1e-9 * total
            ratios[method].append(slow / fast)
            line += f", {method} {fast:.3f} s"
        print(line, flush=True)
    print_phases(surplus, market.capacity)
    for method, target in TARGETS.items():
        print(f"{method}: {np.median(ratios[method]):.1f} times as fast (target {target})")
    if any(np.median(ratios[method]) < target for method, target in TARGETS.items()):
        raise SystemExit("Missed a target.")


if __name__ == "__main__":
    main()
