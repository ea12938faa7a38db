"""The profile of the objective over the scale of utility."""

import numpy as np
import pytest

from medmatch_dist import InputError
from tests.codes import codes
from tests.match import economy
from tests.match.economy import SALARY


def test_the_profile_over_the_scale_agrees_with_a_grid():
    """With two utility terms and human capital fixed, only their angle is left to fit."""
    spec = {"utility": "salary + log(beds)", "random_coefficients": []}
    human = {name: value for name, value in economy.TRUTH.items() if name.startswith("human")}
    problem, start = economy.problem(spec=spec, fixed=human), np.array([2.0, 0.2])
    at = human | {SALARY: start[0], "utility:log(beds)": start[1]}
    table = problem.analyze("scale_profile", at, factors=[0.25], serial=True).tables[
        "scale_profile"
    ]

    def objective(direction):
        covariance = problem._model.estimator.variation.utility
        size = np.sqrt(start @ covariance @ start / (direction @ covariance @ direction)) / 4
        return problem.objective(dict(zip(at, [*human.values(), *size * direction], strict=True)))

    grid = [objective(np.array([np.cos(a), np.sin(a)])) for a in np.linspace(0, np.pi / 2, 60)]
    assert table.scaled.item() == pytest.approx(objective(start))
    assert table.profiled.item() == pytest.approx(min(grid), abs=1) != table.scaled.item()
    with pytest.raises(InputError, match="pins the scale"):
        economy.problem(fixed={SALARY: 1.0}).analyze("scale_profile", economy.TRUTH)


def test_a_utility_of_zero_has_no_scale(usual_problem):
    flat = {name: value * name.startswith("human") for name, value in economy.TRUTH.items()}
    result = usual_problem.analyze("scale_profile", flat, serial=True)
    assert codes(result.analyses["scale_profile"]["warnings"]) == ["match-nothing-to-scale"]
