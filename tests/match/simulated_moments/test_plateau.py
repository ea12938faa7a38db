"""A term that the moments do not bound is called separation only if the data show a rule."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.match import Estimate, Problem, Spec, stable_match
from medmatch_dist.match.estimators.simulated_moments.checks import plateau
from tests.codes import having

TERM = "utility:surgery:woman"


def surgery(seed, liking, tastes, penalty):
    """Every seat is taken. Men value surgery at `liking`, and women at `penalty` less."""
    rng, people, places = np.random.default_rng(seed), [], []
    for market in range(2):
        programs = pd.DataFrame({"market": market, "program": range(100), "capacity": 6})
        programs["salary"], programs["surgery"] = rng.normal(size=100), 1 * (programs.program < 20)
        residents = pd.DataFrame({"market": market, "resident": range(600)})
        residents["score"], residents["woman"] = rng.normal(size=600), rng.integers(2, size=600)
        common = (programs.salary + liking * programs.surgery).to_numpy() + rng.normal(size=100)
        utility = common - penalty * np.outer(residents.woman, programs.surgery)
        utility += tastes * rng.gumbel(size=utility.shape)
        match = stable_match(utility, residents.score + rng.normal(size=600), programs.capacity)
        people.append(residents.assign(program=match))
        places.append(programs)
    return pd.concat(people), pd.concat(places)


def estimate(tables, **keys):
    spec = Spec(utility="salary + surgery + surgery:woman", **keys)
    settings = None if "priority" in keys else Estimate(draws=30, replicates=200, generations=0)
    return Problem(*tables, spec, estimate=settings).fit(serial=True)


@pytest.mark.parametrize("pairs_at_once", [2, 2**20])
@pytest.mark.parametrize("seed", range(12))
def test_a_rule_is_an_empty_cell_of_the_cross_table(monkeypatch, seed, pairs_at_once):
    monkeypatch.setattr(plateau, "_PAIRS_AT_ONCE", pairs_at_once)
    rng = np.random.default_rng(seed)
    programs = pd.DataFrame({"program": range(12), "capacity": 30, "surgery": [0, 1] * 6})
    residents = pd.DataFrame({"woman": rng.integers(2, size=60), "score": rng.normal(size=60)})
    residents["program"] = rng.integers(12, size=60)
    # Every cell is emptied in turn, then left with one resident, and then left as it is.
    cell = (residents.woman == seed % 2) & (residents.program % 2 == seed // 2 % 2)
    moved = residents.index[cell][[0, 1, 60][seed // 4] :]
    residents.loc[moved, "program"] ^= 1
    spec = Spec(human_capital="score", utility="surgery:woman")
    design = Problem(residents, programs, spec)._model.design
    table = pd.crosstab(residents.woman, residents.program % 2)
    # The term is zero for men, who show a rule only by their absence from surgery.
    expected = (table.loc[1] == 0).any() or table.loc[0, 1] == 0
    assert plateau.is_rule(design, np.array([0.0, 1.0])) == expected


@pytest.mark.slow
def test_a_leaning_is_not_called_a_rule_and_the_advice_recovers_it():
    """About 3 in 10 surgeons are women. Only some such samples run the term onto the plateau."""
    advised = bounded = 0
    for seed in range(3):
        tables = surgery(seed, liking=-2, tastes=3, penalty=6)
        warnings = estimate(tables, human_capital="score").warnings
        assert not having("match-separation", warnings)
        advised += any(TERM in each for each in having("match-pattern-needs-tastes", warnings))
        result = estimate(tables, human_capital="score", idiosyncratic_tastes=True)
        row = result.tables["ratios"].set_index("name").loc[TERM]
        assert row.estimate < 0 and result.tables["moments"].gap.abs().max() < 3
        # Even with the tastes, one of these samples fits every penalty above 8 equally well.
        if not having("match-unbounded-term", result.warnings):
            bounded += 1
            assert abs(row.estimate + 6) < 3 * row.std_error
    assert advised and bounded >= 2


@pytest.mark.slow
def test_a_true_model_in_which_the_last_have_no_choice_is_not_blamed():
    result = estimate(surgery(0, liking=-9, tastes=0, penalty=3), human_capital="score")
    assert any(
        "utility:surgery" in each for each in having("match-unbounded-term", result.warnings)
    )
    assert not having("match-separation", result.warnings)
    assert not having("match-pattern-needs-tastes", result.warnings)


def test_an_observed_order_does_not_call_a_leaning_a_rule():
    residents, programs = surgery(0, liking=-1, tastes=1, penalty=2)
    result = estimate(
        (residents.assign(place=(-residents.score).rank()), programs), priority="place"
    )
    assert result.parameters.status[TERM] == "estimated"
    assert not having("order-separation", result.warnings)
