"""The access model at paper size, on one core: the solver and the gradient.

The solver's baseline is equations 14 and 15 in NumPy with each row solved exactly, to the same
tolerance. Both get the same exponentials and start from nothing. Rounds alternate, and a ratio is
the median of the rounds'.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.timing import compare, report
from medmatch_dist.access import Problem, Spec
from medmatch_dist.access.example import make_example
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.solver.equilibrium import matches, solve
from tests.access.clinic import alternate


def main():
    example = make_example("paper", seed=0)
    problem = Problem(**example.tables, spec=Spec(**example.sections["spec"]))
    point = np.array([example.truth[name] for name in problem.parameter_names])
    held = [(Sides.of(market), Counts.of(market)) for market in problem._model.estimated[::11]]
    markets = [(*sides.odds(point), *counts[4:]) for sides, counts in held]
    for market in markets:
        plain, *_, rounds = alternate(*market)
        np.testing.assert_allclose(matches(*market[:2], solve(*market)), plain, atol=1e-7)
        print(f"{market[0].shape}: the baseline takes {rounds} rounds, and agrees")
    solver = compare(lambda: [alternate(*m) for m in markets], lambda: [solve(*m) for m in markets])
    met = report("One market of each region, alternating against ours", solver, 15)

    def evaluate(with_gradient):
        for sides, counts in held:
            at = Likelihood(sides, counts, point)
            assert np.isfinite(at.value) and (not with_gradient or np.isfinite(at.gradient).all())

    cost = compare(lambda: evaluate(True), lambda: evaluate(False), 9)
    report("The likelihood with its gradient, against alone (at most 3)", cost)
    a, b, patients, capacity = markets[1]
    rng = np.random.default_rng(0)
    tall = [np.tile(x, (10, 1)) * rng.lognormal(0, 0.1, (10 * len(a), 1)) for x in (a, b)]
    larger = compare(
        lambda: solve(tall[0], tall[1] / 10, np.tile(patients, 10), 10 * capacity),
        lambda: solve(*markets[1]),
    )
    report("Ten times the patient types, against the market itself", larger)
    if not met or cost.ratio > 3:
        raise SystemExit("A target was missed.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
