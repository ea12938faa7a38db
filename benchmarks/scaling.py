"""Two workers against one process at paper size, the driver's cost of a call, and a projection.

The projection takes each batch of work to last as long as the slower of the workers and the
driver, plus one round trip. It ignores the network, and assumes cores like this machine's.
"""

import math
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import seconds
from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.example import make_example
from medmatch_dist.match.session import held_markets
from medmatch_dist.match.simulation.shards import BLOCK
from medmatch_dist.match.simulation.simulator import Simulator
from medmatch_dist.optimize import genetic
from medmatch_dist.runtime.execution import Execution, WorkerOptions
from medmatch_dist.runtime.pool import SerialPool, Task
from medmatch_dist.runtime.scheduler import CALL_SECONDS

ROUNDS = 7
# Points and draws of the batches that a default run spends its time in.
BATCHES = {
    "A generation": (genetic.POPULATIONS * genetic.SIZE, 2),
    "One evaluation": (1, 1000),
    "A Jacobian": (50, 200),
}


def nothing(market, cache):
    return np.zeros(1)


def call_costs(pool, market):
    """Seconds of a round trip with no work in it, and of the driver's processor in one."""
    times, began = [], time.process_time()
    for _ in range(1000):
        times.append(seconds(lambda: list(pool.results([Task(nothing, market, 0, ())], "empty"))))
    return np.median(times), (time.process_time() - began) / len(times)


def project(points, draws, markets, match, trip, call, task, cores):
    """The speed-up over one core."""
    tasks = markets * math.ceil(draws / BLOCK) * math.ceil(points / 16)
    total = points * draws * markets * match
    busy = math.ceil(tasks / cores) * total / tasks
    calls = min(tasks, cores * math.ceil(busy / CALL_SECONDS))
    return total / (max(busy, calls * call + tasks * task) + trip)


def main():
    example = make_example("paper", seed=0)
    problem = Problem(example.residents, example.programs, Spec(**example.spec))
    model, point = problem._model, np.array([[example.truth[n] for n in problem.parameter_names]])
    markets = model.design.markets
    with (
        threadpool_limits(1),
        Execution(WorkerOptions(2), None).workers(held_markets(model)) as pool,
    ):
        serial, shared = (
            Simulator(markets, model.moments, each, 0)
            for each in (SerialPool(held_markets(model)), pool)
        )
        for simulator in serial, shared, shared:
            simulator.means(point, 1000)
        one, two = np.array(
            [[seconds(s.means, point, 1000) for s in (serial, shared)] for _ in range(ROUNDS)]
        ).T
        trip, call = call_costs(pool, markets[0].name)
        began = time.process_time()
        took = seconds(shared.means, point, 1000)
        spent = time.process_time() - began - call * 2 * math.ceil(took / CALL_SECONDS)
    task = max(spent, 0) / (len(markets) * 1000 / BLOCK)
    ratio, match = np.median(one / two), np.median(one) / (1000 * len(markets))
    print(
        f"One evaluation: {np.median(one):.2f} s in one process, {np.median(two):.2f} s on two "
        f"workers, {ratio:.2f} times as fast ({ratio / 2:.0%} efficient; floor 1.8)\n"
        f"A call: {1000 * trip:.2f} ms round trip; the driver spends {1000 * call:.2f} ms on it, "
        f"and {1000 * task:.3f} ms on each task\nProjected speed-up, not measured:"
    )
    for name, shape in BATCHES.items():
        ups = [project(*shape, len(markets), match, trip, call, task, n) for n in (64, 512)]
        print(f"  {name} {shape}: {ups[0]:.0f} on 64 cores, {ups[1]:.0f} on 512")


if __name__ == "__main__":
    main()
