import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel

from medmatch_dist import InputError
from medmatch_dist.match import interval_regression
from medmatch_dist.match.example import make_incomes

STEPS = np.vstack([np.eye(3), -np.eye(3)])


@pytest.fixture(scope="module")
def incomes():
    return make_incomes(0).astype(float)


class Plain(GenericLikelihoodModel):
    """The likelihood as a textbook has it."""

    def loglikeobs(self, p):
        lower, upper, experience, female, weight = self.exog.T
        mean, sd = p[0] * experience + p[1] * female + p[2], np.exp(p[3] * experience + p[4])
        return weight * np.log(stats.norm.cdf(upper, mean, sd) - stats.norm.cdf(lower, mean, sd))


@pytest.mark.parametrize("weights", [None, "weight"])
def test_it_agrees_with_a_plain_likelihood(incomes, weights):
    found = interval_regression(
        incomes, "experience + female", sd_terms="experience", weights=weights
    )["coefficients"]
    ends = np.log(incomes.lower).fillna(-np.inf), np.log(incomes.upper).fillna(np.inf)
    weight = incomes.weight / incomes.weight.mean() if weights else np.ones(len(incomes))
    model = Plain(np.zeros(len(incomes)), np.eye(len(incomes), 5))
    model.exog = np.column_stack([*ends, incomes.experience, incomes.female, weight])
    other = model.fit([0, 0, 11.9, 0, -0.9], method="newton", disp=False)
    errors = other.bsejhj * np.sqrt(698 / 697) if weights else other.bse
    np.testing.assert_allclose(found.estimate, other.params, atol=1e-6)
    np.testing.assert_allclose(found.std_error, errors, rtol=1e-3)
    assert found.log_likelihood[0] == pytest.approx(other.llf)


def test_exact_values_give_least_squares_and_the_log_normals_moments():
    rng = np.random.default_rng(0)
    x, kind = rng.normal(size=200), rng.choice(["a", "b"], 200)
    y = np.exp(10 + x + 0.5 * (kind == "b") + 0.4 * rng.normal(size=200))
    frame = pd.DataFrame({"lower": y, "upper": y, "x": 1e6 * x, "kind": kind})
    found = interval_regression(frame, "x + kind", at={"x": 0, "kind": "b"}, price_factor=2)
    other = sm.OLS(np.log(y), np.column_stack([x, kind == "b", np.ones(200)])).fit()
    sd = np.sqrt(other.ssr / 200)
    expected = [*(other.params * [1e-6, 1, 1]), np.log(sd)]
    np.testing.assert_allclose(found["coefficients"].estimate, expected, rtol=1e-7)

    def moments(centre, log_sd):
        law = stats.lognorm(np.exp(log_sd), scale=2 * np.exp(centre))
        return np.array([law.mean(), law.median(), law.std()])

    at = np.array([other.params[1:].sum(), np.log(sd)])
    slopes = (
        np.array([moments(*at + step) - moments(*at - step) for step in 1e-5 * np.eye(2)]) / 2e-5
    )
    variances = [other.cov_params()[1:, 1:].sum() * 197 / 200, 1 / 400]
    np.testing.assert_allclose(found["prediction"].estimate, moments(*at), rtol=1e-7)
    np.testing.assert_allclose(
        found["prediction"].std_error, np.sqrt(variances @ slopes**2), rtol=1e-5
    )
    assert found["brackets"].rows.tolist() == [200]


def test_a_bracket_far_in_the_tail_keeps_the_fit_finite():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    lower = np.floor(x + rng.normal(size=3000))
    lower[0] = 90
    frame = pd.DataFrame({"lower": lower, "upper": lower + 1, "x": x})
    found = interval_regression(frame, "x", log=False)["coefficients"].estimate
    ends = lower[:, None] + [0, 1]

    def loss(p):
        a, b = ((ends - (p[0] * x + p[1])[:, None]) / np.exp(p[2])).T
        return -np.sum(stats.norm.logpdf(a) - stats.truncnorm.logpdf(a, a, b))

    assert (90 - found[1]) / np.exp(found[2]) > 40
    assert all(loss(found.to_numpy() + step) > loss(found.to_numpy()) for step in 1e-4 * STEPS)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(upper=t.upper.mask(t.index == 2, 5.0), lower=1e4), {}, "row 3: below"),
        (lambda t: t.assign(lower=np.nan), {}, "open at both ends"),
        (lambda t: t.assign(weight=t.weight.mask(t.index == 0, 0)), {"weights": "weight"}, "row 1"),
        (lambda t: t.assign(female=1.0), {}, "female is constant"),
        (lambda t: t.assign(female=t.upper.isna()), {}, "no maximum"),
        (lambda t: t, {"at": {"experiense": 0}}, "Did you mean 'experience'"),
    ],
)
def test_bad_input(incomes, change, options, message):
    with pytest.raises(InputError, match=message):
        interval_regression(change(incomes), "experience + female", **options)
