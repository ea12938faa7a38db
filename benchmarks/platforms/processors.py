"""How far results differ between two processors or operating systems.

Run `python -m benchmarks.platforms.processors FILE` on one machine, which saves some results in
FILE. The same command on another machine, with a copy of FILE, compares its own results with those.
"""

import argparse
import json
import platform
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import medmatch_dist as mm
from medmatch_dist.match.example import make_example


def match_problem(features: list[str]) -> tuple[mm.match.Problem, dict[str, float]]:
    """Return the first market of the small example, and the true parameters."""
    example = make_example("small", 0, False, features)
    first = example.programs.market.iloc[0]
    tables = (table[table.market == first] for table in (example.residents, example.programs))
    quick = mm.match.Estimate(draws=10, generations=1, replicates=100)
    return mm.match.Problem(*tables, mm.match.Spec(**example.spec), estimate=quick), example.truth


def results() -> Iterator[tuple[str, ArrayLike]]:
    problem, truth = match_problem([])
    yield "match moments", problem.simulated_moments(truth, 10)
    with_tastes, truth = match_problem(["idiosyncratic_tastes"])
    yield "match moments, with idiosyncratic tastes", with_tastes.simulated_moments(truth, 10)
    rng = np.random.default_rng(0)
    utilities, sizes = rng.uniform(-5, 1, (2, 90, 19)), rng.uniform(10, 100, 109)
    yield "access equilibrium", mm.access.equilibrium(*utilities, sizes[:90], sizes[90:]).matches
    parameters = problem.fit(serial=True).parameters
    yield "match estimates", parameters.estimate
    yield "match standard errors", parameters.std_error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    file, here = parser.parse_args().file, f"{platform.system()} on {platform.machine()}"
    if not file.exists():
        found = {name: np.ravel(values).tolist() for name, values in results()}
        file.write_text(json.dumps({"machine": here, "results": found}), "utf-8")
        print(f"Saved the results of {here}.")
        return
    saved = json.loads(file.read_text("utf-8"))
    print(f"{here}, against {saved['machine']}")
    for name, values in results():
        ours, theirs = np.ravel(values), np.array(saved["results"][name])
        same = np.isclose(ours, theirs, rtol=0, atol=0, equal_nan=True)
        gap = np.max(np.abs(ours - theirs)[~same] / np.abs(theirs[~same]), initial=0)
        print(f"{name}: {same.sum()} of {same.size} identical, largest relative gap {gap:.1e}")


if __name__ == "__main__":
    main()
