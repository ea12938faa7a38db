"""Weights for non-response, against statsmodels, shares within cells, and the whole population."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import medmatch_dist as mm
from medmatch_dist.report.disclosure import suppressed
from medmatch_dist.shortage.estimation.bootstrap import resampled
from medmatch_dist.shortage.example import make_extra_tables
from tests.codes import having


def population():
    """Older people answer more often, and more of them want to hire. Market 39 is tiny."""
    rng = np.random.default_rng(0)
    markets = pd.DataFrame({"market": np.tile(np.arange(40), 2), "year": np.repeat([1, 2], 40)})
    markets[["q", "x", "z"]] = rng.uniform(1, 2, (80, 3))
    sizes = np.where(markets.market == 39, 3, 40)
    people = markets.loc[markets.index.repeat(sizes), ["market", "year"]].reset_index(drop=True)
    people["age"] = rng.normal(50, 8, len(people))
    people["kind"] = rng.choice(["clinic", "hospital"], len(people))
    people["true"] = 1.0 * (rng.random(len(people)) < expit((people.age - 50) / 4))
    chance = expit((people.age - 50) / 10 + 0.5 * (people.kind == "clinic") - 0.3 * people.year)
    people["responded"] = 1 * (rng.random(len(people)) < chance)
    return markets, people.assign(hiring=people.true.where(people.responded == 1))


MARKETS, PEOPLE = population()


def problem_of(people=PEOPLE, survey=None, missing="error", **estimate):
    keys = {"means": ["hiring"], "response": "age + kind", "least": 4} | (survey or {})
    return mm.shortage.Problem(
        MARKETS,
        mm.shortage.Spec(quantity="q", demand="x", supply="z", indicators=["hiring"]),
        respondents=people,
        survey=mm.shortage.Survey(**keys),
        estimate=mm.shortage.Estimate(**estimate),
        missing=missing,
    )


def by_statsmodels(people):
    """Each year's logit, the respondents with their weights, and each market's weighted mean."""
    people = people.reset_index(drop=True)
    fits = [smf.logit("responded ~ age + kind", t).fit(disp=0) for _, t in people.groupby("year")]
    weights = 1 / pd.concat([expit(fit.fittedvalues) for fit in fits])
    answered = people.assign(w=weights).query("responded == 1").eval("total = w * hiring")
    sums = answered.groupby(["market", "year"])[["total", "w"]].sum()
    return fits, answered, sums.total / sums.w


def in_order_of(sample, means):
    """The sample's markets are known by their quantities."""
    keys = MARKETS.set_index("q").loc[sample.quantity]
    return means[pd.MultiIndex.from_frame(keys[["market", "year"]])]


def test_the_weights_are_the_logits_and_remove_the_bias():
    problem, (fits, answered, means) = problem_of(), by_statsmodels(PEOPLE)
    np.testing.assert_allclose(problem.survey_weights, answered.w)
    sample = problem._model.setup.sample
    np.testing.assert_allclose(sample.indicators[:, 0], in_order_of(sample, means))
    assert answered.hiring.mean() - PEOPLE.true.mean() > 0.1
    assert abs(sample.indicators.mean() - PEOPLE.true.mean()) < 0.04

    tables = problem.analyze("describe").tables
    order = ["Intercept", "age", "kind[T.hospital]"]
    for column, name in ("estimate", "params"), ("std_error", "bse"), ("p_value", "pvalues"):
        expected = np.concatenate([getattr(fit, name)[order] for fit in fits])
        np.testing.assert_allclose(tables["response_model"][column], expected, rtol=1e-6)
    summary, weights = tables["response_weights"], answered.groupby("year").w
    np.testing.assert_allclose(summary.response_rate, PEOPLE.groupby("year").responded.mean())
    kish = weights.size() / (1 + weights.var(ddof=0) / weights.mean() ** 2)
    np.testing.assert_allclose(summary.effective_respondents, kish)
    assert any("take these weights as known" in note for note in problem.notes)


def test_with_categories_a_weight_is_the_users_over_the_share_who_answered():
    people = PEOPLE.assign(weight=PEOPLE.age.where(PEOPLE.responded == 1))
    people.loc[people.query("responded == 1 and year == 1").index[:7], "kind"] = "staff"
    problem = problem_of(people, {"response": "kind"})
    shares = people.groupby(["year", "kind"]).responded.transform("mean")
    np.testing.assert_allclose(problem.survey_weights, (people.weight / shares).dropna())
    assert any("7 respondents are in groups in which everyone" in n for n in problem.notes)
    assert problem._model.people_by_term()["kind[T.staff]"] == 7


def test_resampled_respondents_get_a_logit_of_their_own():
    setup = problem_of(standard_errors="bootstrap", resample="respondents")._model.setup
    responses, markets = setup.survey
    times = responses.resampled(np.random.default_rng(1))
    rows = responses.rows - responses.rows.min()
    means = by_statsmodels(PEOPLE.iloc[np.repeat(rows, times)])[2]
    table, has_enough = responses.aggregate(markets, times)
    found = table.frame[has_enough].set_index(["market", "year"]).hiring
    np.testing.assert_allclose(found, means[found.index])


def test_resampled_markets_get_a_logit_of_their_own():
    problem = problem_of(standard_errors="bootstrap")
    assert any("fits that logit again" in note for note in problem.notes)
    sample = resampled(problem._model.setup, 0)
    drawn = MARKETS.set_index("q").loc[sample.quantity, ["market", "year"]]
    # The only market that is left out is drawn from among itself, and so once.
    means = by_statsmodels(pd.concat([drawn.merge(PEOPLE), PEOPLE.query("market == 39")]))[2]
    np.testing.assert_allclose(sample.indicators[:, 0], in_order_of(sample, means))
    assert np.abs(means - by_statsmodels(PEOPLE)[2]).max() > 1e-3


def test_a_huge_weight_is_warned_of():
    people = PEOPLE.copy()
    people.loc[people.responded.idxmax(), "age"] = 5
    assert having("shortage-large-survey-weight", problem_of(people).warnings)
    assert not having("shortage-large-survey-weight", problem_of().warnings)


@pytest.mark.parametrize(
    ("people", "survey", "message"),
    [
        (PEOPLE.drop(columns="responded"), {}, "has no column 'responded'"),
        (PEOPLE.query("responded == 1"), {}, "always 1"),
        (PEOPLE.assign(responded=PEOPLE.responded + 1), {}, "not 0 or 1"),
        (PEOPLE, {"response": None, "responded": "true"}, "Give survey.response"),
        (PEOPLE.assign(hiring=PEOPLE.hiring.mask(PEOPLE.age > 70)), {}, "'hiring'.*missing"),
        (
            PEOPLE.assign(kind=PEOPLE.kind.mask((PEOPLE.responded == 0) & (PEOPLE.age < 30), "x")),
            {},
            "nobody like these people answered",
        ),
    ],
)
def test_bad_input(people, survey, message):
    with pytest.raises(mm.InputError, match=message):
        problem_of(people, survey)


def test_dropping_missing_values_keeps_those_who_did_not_answer():
    people = PEOPLE.copy()
    people.loc[first := people.responded.idxmax(), "hiring"] = np.nan
    expected = by_statsmodels(people.drop(first))[1].w
    np.testing.assert_allclose(problem_of(people, missing="drop").survey_weights, expected)


def test_markets_with_few_respondents_are_hidden():
    problem = problem_of(survey={"least": 1, "every_year": False})
    at = dict.fromkeys(problem.parameter_names, 1.0)
    tables = suppressed(problem.analyze("groups", at, by=["market"], serial=True), 4).tables
    for name in "markets", "groups_markets":
        assert tables[name].query("market == '39'").quantity.isna().agg(["all", "any"]).all()
        assert tables[name].quantity.notna().sum() >= 76


def test_the_example_of_those_invited_has_the_same_markets(surveyed):
    tables, spec, survey = surveyed
    extra = make_extra_tables("paper", 1)
    given = mm.shortage.Problem(**tables, spec=spec, survey=mm.shortage.Survey(**survey))
    rule = mm.shortage.Survey(**survey, response="older + academic")
    built = mm.shortage.Problem(extra["regions"], spec, respondents=extra["invited"], survey=rule)
    means = (problem._model.table.frame[survey["means"]] for problem in (given, built))
    np.testing.assert_allclose(*means, rtol=0, atol=1e-5)  # the answers have five decimals
