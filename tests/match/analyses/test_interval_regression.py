"""The regression on bracketed incomes, against a plain likelihood and least squares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from medmatch_dist import InputError
from medmatch_dist.data.sources import Sources
from medmatch_dist.match import interval_regression
from medmatch_dist.match.analyses.interval_regression import IntervalRegression
from medmatch_dist.match.example import make_incomes
from tests.codes import issued, the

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


@pytest.mark.filterwarnings("ignore:df_model")  # statsmodels counts the columns of `exog` as terms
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


def predicted(frame, terms, **options):
    found = interval_regression(frame, terms, weights="weight", **options)["prediction"]
    return found[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize(
    "spelling",
    [
        *("I(female == 1)", "I(female != 1)", "I(female > 0)", "I(female == '1')", "C(female)"),
        *("I(female ** 2)", "log1p(female)", "category", "I(sex == 2)", "C(sex)"),
    ],
)
def test_a_share_predicts_the_same_however_the_indicator_is_written(incomes, spelling):
    frame = incomes.assign(sex=incomes.female + 1, category=pd.Categorical(incomes.female))
    at = {"experience": 2.5, "female": 0.55, "category": 0.55, "sex": 1.55}
    np.testing.assert_allclose(
        predicted(frame, f"experience * {spelling}", sd_terms=spelling, at=at),
        predicted(frame, "experience * female", sd_terms="female", at=at),
        rtol=1e-6,
    )


def test_terms_are_averaged_and_not_the_columns_behind_them(incomes):
    frame = incomes.assign(owner=np.arange(698) % 2, region=np.arange(698) % 3)
    terms = "I(experience ** 2) + C(region) + I(female == 1):I(owner == 1) + female:experience"
    at = {"female": 0.55, "owner": 0.2}
    found = interval_regression(frame, terms, weights="weight", at=at)
    columns = [frame.experience**2, frame.region == 1, frame.region == 2, frame.experience]
    square, one, two, experience = np.average(columns, axis=1, weights=frame.weight)
    x = [square, one, two, 0.55 * 0.2, 0.55 * experience, 1]
    median = np.exp(found["coefficients"].estimate[:-1] @ x)
    assert found["prediction"].estimate[1] == pytest.approx(median)


def test_a_categorical_column_of_numbers_is_a_category(incomes):
    frame = incomes.assign(code=np.arange(698) % 3)
    frame["region"] = pd.Categorical(frame.code)
    np.testing.assert_allclose(
        predicted(frame, "female + region", at={"region": 2}),
        predicted(frame, "female + C(code)", at={"code": 2}),
    )


def test_a_value_that_an_amount_never_takes_is_used_as_it_is(incomes):
    terms = "experience + I(experience ** 2) + I(experience > 10)"
    found = interval_regression(incomes, terms, at={"experience": 12.345})
    median = np.exp(found["coefficients"].estimate[:-1] @ [12.345, 12.345**2, 1, 1])
    assert found["prediction"].estimate[1] == pytest.approx(median)


@pytest.mark.parametrize(
    ("terms", "at", "message"),
    [
        ("C(region)", {"region": 1.2}, r"region is never 1.2, and C\(region\) tells"),
        ("I(region == 1)", {"region": 7}, r"never 7, .* one of its values \(0, 1, 2\)"),
        ("I(region > 0)", {"region": 0.6}, "a mean of them has no meaning"),
        ("I(state == 6)", {"state": 25.3}, "a mean of them has no meaning"),
        ("female", {"female": 55}, "a share must lie between 0 and 1"),
        ("kind", {"kind": 0.5}, "it holds text"),
    ],
)
def test_a_mean_of_codes_is_refused(incomes, terms, at, message):
    rows = np.arange(698)
    frame = incomes.assign(region=rows % 3, state=rows % 50, kind=np.where(rows % 2, "a", "b"))
    with pytest.raises(InputError, match=message):
        interval_regression(frame, terms, at=at)


def test_a_value_that_no_term_reads_is_warned_of(incomes):
    sources = Sources()
    keys = sources.as_job_keys({"data": incomes, "terms": "experience", "at": {"female": 1}})
    found = IntervalRegression(**keys).fit(sources)
    assert "female" in the("match-unused-prediction-value", found.warnings)
    with issued("match-unused-prediction-value", "female"):
        interval_regression(incomes, "experience", at={"female": 1})


@pytest.mark.parametrize("log", [False, True])
def test_a_predictions_errors_by_the_delta_method(log):
    """With a top bracket that is open, the errors of the mean and of the spread are correlated."""
    rng = np.random.default_rng(0)
    y, weight = rng.normal(size=300), rng.uniform(1, 3, 300)
    lower, upper = np.minimum(y, 0), np.where(y > 0, np.nan, y)
    ends = np.exp([lower, upper]) if log else (lower, upper)
    x = np.resize([-1.0, 1.0], 300)
    frame = pd.DataFrame({"lower": ends[0], "upper": ends[1], "x": x, "weight": weight})
    found = interval_regression(frame, "x", log=log, at={"x": 2})

    def log_likelihood(p):
        law = stats.norm(p[0] * x + p[1], np.exp(p[2]))
        return np.where(y > 0, law.logsf(0), law.logpdf(y)).sum()

    def statistics(p):
        centre, spread = 2 * p[0] + p[1], np.exp(p[2])
        law = stats.lognorm(spread, scale=np.exp(centre)) if log else stats.norm(centre, spread)
        return np.array([law.mean(), law.median(), law.std()])

    point = found["coefficients"].estimate.to_numpy()
    slopes = approx_fprime(point, statistics, centered=True)
    covariance = slopes @ np.linalg.inv(-approx_hess(point, log_likelihood)) @ slopes.T
    np.testing.assert_allclose(found["prediction"].estimate, statistics(point))
    np.testing.assert_allclose(found["prediction"].std_error, np.diag(covariance) ** 0.5, rtol=1e-4)
    shares = interval_regression(frame, "x", log=log, weights="weight")["brackets"].share
    assert shares[0] == pytest.approx(weight[y > 0].sum() / weight.sum())


def test_weighted_exact_values_give_whites_errors_with_statas_factor():
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=20), rng.uniform(1, 3, 20)
    y = x + rng.normal(size=20)
    frame = pd.DataFrame({"lower": y, "upper": y, "x": x, "weight": weight})
    found = interval_regression(frame, "x", log=False, weights="weight")["coefficients"]
    other = sm.WLS(y, np.column_stack([x, np.ones(20)]), weight).fit(cov_type="HC0")
    np.testing.assert_allclose(found.std_error[:2], other.bse * np.sqrt(20 / 19), rtol=1e-6)
