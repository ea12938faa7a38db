"""What the search reports when it does not finish, or finds more than one maximum."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.shortage.data.wages import second_stage
from medmatch_dist.shortage.estimation import search
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters
from tests.codes import having
from tests.shortage.endogenous_wages import problem


def test_a_search_that_runs_out_of_steps_is_no_estimate(monkeypatch):
    minimize = search.minimize
    monkeypatch.setattr(
        search, "minimize", lambda *a, **keys: minimize(*a, **keys | {"options": {"maxiter": 1}})
    )
    with pytest.raises(mm.InputError, match="no maximum in 1"):
        problem(False).fit(serial=True)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_likelihood_that_is_nowhere_finite_is_no_estimate(monkeypatch, value):
    monkeypatch.setattr(Likelihood, "value_and_gradient", lambda _, at: (value, 0 * at))
    with pytest.raises(mm.InputError, match="no maximum in 1"):
        problem(False).fit(serial=True)


def test_copies_of_markets_do_not_dismiss_a_rival_maximum():
    """The two sides have nearly the same terms, so they fit almost as well with places traded."""
    rng = np.random.default_rng(0)
    x, blur, demand, supply = rng.normal(size=(4, 100))
    table = pd.DataFrame({"market": range(100), "x": x, "z": x + 0.02 * blur})
    table["q"] = np.minimum(10 - x + 0.3 * demand, 10 + table.z + 0.3 * supply)
    copies = pd.concat([table.assign(year=year) for year in range(20)])
    spec = mm.shortage.Spec(quantity="q", demand="x", supply="z")
    built = mm.shortage.Problem(copies, spec, estimate=mm.shortage.Estimate(starts=4))
    result = built.fit(serial=True)
    rivals, values = result.tables["rival_maxima"].set_index("name"), result.tables["maxima"]
    assert values.log_likelihood[0] - values.log_likelihood[1] > 3
    assert built.log_likelihood(rivals.maximum_2.to_dict()) == pytest.approx(
        values.log_likelihood[1]
    )
    assert np.prod(rivals.loc["demand:x"]) < 0
    assert having("shortage-rival-maxima", result.warnings)


def test_one_instrument_for_each_side_cannot_turn_a_shortage_into_a_surplus_in_silence():
    rng = np.random.default_rng(0)
    x, z, shock, demand, supply = rng.normal(size=(5, 600))
    wage = 0.1 * x - 0.1 * z + 0.15 * shock
    demand, supply = 22 - 12 * wage + 3 * x + demand, 20 + 7 * wage + 3 * z + supply
    table = pd.DataFrame({"x": x, "z": z, "wage": np.exp(wage), "fte": np.minimum(demand, supply)})
    built = problem(True, table, {"supply": "log(wage) + z"}, starts=8)
    result, likelihood = built.fit(serial=True), Likelihood(second_stage(built._model.setup.sample))
    total = result.tables["totals"].iloc[-1]
    assert abs(total.excess_demand - (demand - supply).sum()) < 3 * total.std_error
    assert having("shortage-sides-interchangeable", result.warnings)
    point = likelihood.point(
        Parameters.from_vector(result.parameters.estimate.to_numpy(), likelihood.sample)
    )
    traded = search._with_places_traded(likelihood, point)
    assert likelihood.value(traded) == pytest.approx(result.log_likelihood)
    np.testing.assert_allclose(search.local_search(likelihood, traded).point, point, atol=1e-6)
