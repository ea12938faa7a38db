"""One paper-size shortage fit against SciPy's Nelder-Mead, from the least-squares start.

Both get the same likelihood in the same well-scaled coordinates. Nelder-Mead pays for no gradient,
has its adaptive parameters and a first simplex of useful size, and runs to its own tolerances.
"""

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from benchmarks.speed.timing import compare, report
from medmatch_dist.shortage import Problem, Spec, Survey
from medmatch_dist.shortage.estimation.search import local_search, starting_point
from medmatch_dist.shortage.example import make_example
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood


def main():
    tables, sections, *_ = make_example("paper", seed=0)
    problem = Problem(**tables, spec=Spec(**sections["spec"]), survey=Survey(**sections["survey"]))
    sample = problem._model.setup.sample
    likelihood, values = Likelihood(sample), {}
    origin = starting_point(likelihood, 0, 0)

    def simplex():
        first = origin + np.vstack([np.zeros(len(origin)), 0.25 * np.eye(len(origin))])
        options = {"adaptive": True, "maxiter": 10**6, "maxfev": 10**6, "initial_simplex": first}
        found = minimize(
            lambda x: -likelihood.value(x), origin, method="Nelder-Mead", options=options
        )
        values["Nelder-Mead"], values["its evaluations"] = -float(found.fun), found.nfev

    def ours():
        values["ours"] = float(local_search(likelihood, origin, stay_near=True).log_likelihood)

    met = report("Nelder-Mead against ours", compare(simplex, ours), 20)
    print(values)
    larger = Likelihood(sample.take(np.tile(np.arange(len(sample)), 10)))
    tenfold = compare(
        lambda: local_search(larger, starting_point(larger, 0, 0), stay_near=True), ours
    )
    report("Ten times the markets, against the example", tenfold)
    if not met or values["ours"] < values["Nelder-Mead"] - 1e-9:
        raise SystemExit("A target was missed.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
