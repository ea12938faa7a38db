"""A kind of program that some residents never take."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.match import Estimate, Problem, Spec, stable_match
from medmatch_dist.match.estimators.simulated_moments.warning_kinds.standard_errors import (
    WEAK_SCALE,
)
from tests.codes import having, the

RATIOS = {"utility:size": 0.5, "utility:girls_only": 1.0}


@pytest.fixture(scope="module")
def schools():
    """No boy takes a girls' school, as there are always other seats."""
    rng, people, places = np.random.default_rng(0), [], []
    for market in range(2):
        programs = pd.DataFrame({"market": market, "program": range(80), "capacity": 6})
        programs["salary"], programs["size"] = rng.normal(size=(2, 80))
        programs["girls_only"] = 1 * (programs.program < 8)
        residents = pd.DataFrame({"market": market, "resident": range(400)})
        residents["score"], residents["boy"] = rng.normal(size=400), rng.integers(2, size=400)
        common = programs.eval("salary + 0.5 * size + girls_only") + 0.7 * rng.normal(size=80)
        utility = common.to_numpy() - 1000 * np.outer(residents.boy, programs.girls_only)
        match = stable_match(utility, residents.score + rng.normal(size=400), programs.capacity)
        people.append(residents.assign(program=match, girl=1 - residents.boy))
        places.append(programs)
    return pd.concat(people), pd.concat(places)


def fitted(schools, resident):
    utility = f"salary + size + girls_only + girls_only:{resident}"
    spec = Spec(human_capital="score", utility=utility, salary="salary")
    problem = Problem(*schools, spec, estimate=Estimate(draws=30, replicates=200, generations=2))
    return problem, problem.fit(serial=True)


@pytest.fixture(scope="module")
def boys(schools):
    return fitted(schools, "boy")


def test_the_separated_term_is_named_and_the_other_intervals_stand(boys):
    problem, result = boys
    assert the("match-separation", result.warnings).startswith("utility:girls_only:boy ")
    assert not having("match-weak-denominator", result.warnings)
    assert not having("match-spread-near-zero", result.warnings)
    forms = WEAK_SCALE.parts["form"]
    assert not any(w.startswith((forms["at bound"], forms["unbounded"])) for w in result.warnings)
    assert result.parameters.status.tolist() == ["estimated"] * 4 + ["not identified"]
    table = result.tables["willingness_to_pay"].set_index("name")
    for name, truth in RATIOS.items():
        row = table.loc[name]
        assert abs(row.estimate - truth) < 3 * row.std_error
        assert row.upper - row.lower == pytest.approx(2 * 1.96 * row.std_error, rel=0.1)
    lost = table.loc["utility:girls_only:boy"]
    assert np.isnan(lost.std_error) and (lost.lower, lost.upper) == (-np.inf, np.inf)

    after = problem.analyze("tuition", result, draws=40, markets=[0], serial=True)
    assert np.isfinite(after.tables["tuition"].upper[0])
    assert "utility:girls_only:boy" in the("match-uses-unbounded", after.warnings)


def test_which_level_is_the_reference_changes_no_other_interval(schools, boys):
    result = fitted(schools, "girl")[1]
    assert "utility:girls_only, utility:girls_only:girl " in the(
        "match-separation", result.warnings
    )
    assert result.parameters.status.tolist() == ["estimated"] * 3 + ["not identified"] * 2
    size, same = (r.tables["willingness_to_pay"].iloc[0] for r in (result, boys[1]))
    ends = ["lower", "upper"]
    assert size[ends].tolist() == pytest.approx(same[ends].tolist(), abs=size.std_error)


def test_a_term_that_is_all_of_utility_is_not_called_separated(schools):
    """Its size is unbounded too, but that is the scale, and ratios to it are well determined."""
    residents, programs = (table.query("market == 0") for table in schools)
    noise = np.random.default_rng(1).normal(size=400)
    utility = np.tile(programs.salary, (400, 1))
    match = stable_match(utility, residents.score + noise, programs.capacity)
    spec = Spec(human_capital="score", utility="salary + size")
    settings = Estimate(draws=30, replicates=200, generations=2)
    result = Problem(residents.assign(program=match), programs, spec, estimate=settings).fit(
        serial=True
    )
    assert not having("match-separation", result.warnings)
    ratio = result.tables["ratios"].iloc[0]
    assert -0.3 < ratio.lower < ratio.upper < 0.3
