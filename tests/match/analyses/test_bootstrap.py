"""The bootstrap of the whole estimator."""

from dataclasses import replace

import pytest

from tests.codes import the
from tests.match import economy
from tests.match.analyses import fit_markets


@pytest.mark.slow
def test_the_estimators_bootstrap_agrees_with_the_sandwich():
    """Two independent routes to one spread, which 40 replicates give to about 11%."""
    problem = economy.problem(economy.tables(shapes=[(150, 0.9), (150, 0.9)]))
    result = problem.analyze(
        "bootstrap", problem.fit(serial=True), replicates=40, draws=20, serial=True
    )
    table = result.tables["bootstrap"].set_index(["table", "name"])
    human = table.loc["parameters"].filter(like="human_capital:", axis=0)
    assert (human.std_error / human.sandwich).between(1 / 1.5, 1.5).all()
    assert ((human["median"] - human.estimate).abs() < 0.7 * human.sandwich).all()
    ratios, draws = table.loc["ratios"], result.tables["bootstrap_replicates"]
    assert ratios.estimate.tolist() == result.tables["ratios"].estimate.tolist()
    by_hand = draws[ratios.index[0]] / draws[result.tables["ratios"].relative_to[0]]
    assert (ratios.lower.iloc[0], ratios.upper.iloc[0]) == (by_hand.min(), by_hand.max())


@pytest.mark.slow
def test_standard_errors_that_are_too_small_are_warned_of():
    problem = fit_markets.problem(0, priority=True)
    result = problem.fit(serial=True)
    table = result.tables["parameters"].copy()
    table.loc[table["name"] == "utility:size", "std_error"] /= 10
    result = replace(result, tables=result.tables | {"parameters": table})
    after = problem.analyze("bootstrap", result, replicates=40, serial=True)
    assert "utility:size" in the("match-bootstrap-wider", after.warnings)
