"""The score tests of the quantity's scale and of correlated errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.api import OLS

from medmatch_dist.shortage.estimation.score_tests import scale_test
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters
from tests.codes import having
from tests.shortage.endogenous_wages import (
    ONE,
    TABLE,
    WAGE,
    each_market,
    jacobian,
    problem,
    reference,
)

pytestmark = pytest.mark.xdist_group("shortage")


def test_wages_that_react_to_both_errors_are_warned_of():
    rng = np.random.default_rng(0)
    x, z, shock, demand, supply, noise = rng.normal(size=(6, 4000))
    wage = 0.12 * (x - z) + 0.1 * shock + 0.075 * (demand - supply)
    demand, supply = 21 - 12 * wage + 3 * x + 1.5 * demand, 20 + 7 * wage + 3 * z + 1.5 * supply
    table = pd.DataFrame({"x": x, "z": z, "wage": np.exp(wage), "fte": np.minimum(demand, supply)})
    table["hiring"] = 0.4 * (demand - supply) + noise
    spec = {"supply": "log(wage) + z", "indicators": ["hiring"]}
    assert having(
        "shortage-correlated-errors", problem(True, table, spec).fit(serial=True).warnings
    )


def test_error_products_are_the_score_of_a_correlation():
    sample, (at, _) = problem(False)._model.setup.sample, reference(False)
    z = (sample.quantity - [sample.sides[0].mean(at[:3]), sample.sides[1].mean(at[3:7])]) / at[
        7:, None
    ]

    def correlated(rho):
        beyond = stats.norm.sf((z - rho * z[::-1]) / np.sqrt(1 - rho**2))
        return np.log((beyond * (stats.norm.pdf(z) / at[7:, None])[::-1]).sum(axis=0))

    likelihood = Likelihood(sample)
    found = likelihood.error_products(likelihood.point(Parameters.from_vector(at, sample)))
    np.testing.assert_allclose(found, jacobian(correlated, np.zeros(1))[:, 0], atol=1e-6)


def test_the_score_test_of_the_scale_is_a_regression_of_ones_on_scores():
    setup, (at, _) = problem(False)._model.setup, reference(False)
    means = np.array([at[:3] @ [ONE, WAGE, TABLE.x], at[3:7] @ [ONE, WAGE, TABLE.z, TABLE.v]])
    index = stats.zscore(means, axis=1)

    def wider(added):
        mean, sd = (
            means + added[:2, None] * index**2,
            at[7:, None] * np.exp(added[2:, None] * index),
        )
        density, beyond = (f(TABLE.fte, mean, sd) for f in (stats.norm.pdf, stats.norm.sf))
        return np.log((beyond * density[::-1]).sum(axis=0))

    own = jacobian(lambda values: each_market(values, False)[0], at)
    scores = np.hstack([own, jacobian(wider, np.zeros(4))])
    statistic = OLS(ONE[::2], scores[::2] + scores[1::2]).fit().ess
    likelihood = Likelihood(setup.sample)
    found = scale_test(
        likelihood, likelihood.point(Parameters.from_vector(at, setup.sample)), setup.clusters
    )
    assert found == pytest.approx((statistic, 4, stats.chi2(4).sf(statistic)), rel=1e-4)
