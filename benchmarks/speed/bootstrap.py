"""The bootstrap of the estimator beside the sandwich, on the small example."""

import argparse
import time

from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.example import make_example


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=["small", "paper"], default="small")
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    example = make_example(arguments.size, seed=0)
    problem = Problem(example.residents, example.programs, Spec(**example.spec))
    estimate, began = problem.fit(), time.monotonic()
    result = problem.analyze("bootstrap", estimate, replicates=arguments.replicates)
    took = time.monotonic() - began
    print(result.tables["bootstrap"].round(3).to_string(), *result.warnings, sep="\n")
    print(f"{took:.0f} s, {took / estimate.work['seconds']:.1f} times the estimate's")


if __name__ == "__main__":
    main()
