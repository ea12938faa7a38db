"""Two real workers against one process at paper size. `emulated_cluster` has more cores.

It also measures the share of a task that is spent outside the kernels, in Python. Threads could not
run that share side by side, which is why workers are processes.
"""

import time
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.timing import compare, report
from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.example import make_example
from medmatch_dist.match.model import shards
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.execution import Execution, WorkerOptions
from medmatch_dist.runtime.pool import SerialPool

ROUNDS, FLOOR = 7, 1.9
KERNELS = "rank_residents", "utility_parts", "assign", "moment_sums"


def python_share(simulator, points, draws):
    """It is too low, since numba's handling of a kernel's arguments counts as the kernel."""
    inside = []

    def timed(kernel):
        def call(*arguments):
            began = time.thread_time()
            result = kernel(*arguments)
            inside.append(time.thread_time() - began)
            return result

        return call

    with patch.multiple(shards, **{name: timed(getattr(shards, name)) for name in KERNELS}):
        began = time.thread_time()
        simulator.means(points, draws)
        return 1 - sum(inside) / (time.thread_time() - began)


def main():
    example = make_example("paper", seed=0)
    problem = Problem(example.residents, example.programs, Spec(**example.spec))
    model, point = problem._model, np.array([[example.truth[n] for n in problem.parameter_names]])
    with (
        threadpool_limits(1),
        Execution(WorkerOptions(2), None).workers(model.estimator.held_markets()) as pool,
    ):
        serial, shared = (
            Simulator(model.design.markets, model.estimator.moments, each, 0)
            for each in (SerialPool(model.estimator.held_markets()), pool)
        )
        expected = serial.means(point, 1000)
        for _ in range(2):
            assert np.array_equal(shared.means(point, 1000), expected)
        found = compare(
            lambda: serial.means(point, 1000), lambda: shared.means(point, 1000), ROUNDS
        )
    is_met = report("One evaluation, in one process and on two workers", found, FLOOR)
    generation, evaluation = (
        python_share(serial, point.repeat(120, 0), 2),
        python_share(serial, point, 200),
    )
    print(
        f"Outside the kernels: {generation:.0%} of a generation, {evaluation:.0%} of an evaluation"
    )
    if not is_met:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
