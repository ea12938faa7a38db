"""Dollars, tuition, policies and fit, against utilities written out by hand on the same draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import mannwhitneyu

from medmatch_dist import InputError
from medmatch_dist.match import competitive_equilibrium, stable_match
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.model.shards import Shard, shard_unobserved
from medmatch_dist.runtime.pool import Cache
from tests.codes import codes
from tests.match import economy
from tests.match.analyses.by_hand import preferences

DOLLARS = {"salary": "salary", "salary_unit": 10000}
TRUTH, DRAWS = economy.TRUTH | {"utility:salary": 2.0}, 4


@pytest.fixture(scope="module")
def data():
    return economy.tables(truth=TRUTH)


@pytest.fixture(scope="module")
def problem(data):
    return economy.problem(data, DOLLARS)


def at_truth(problem, kind, **options):
    return problem.analyze(kind, TRUTH, **{"draws": DRAWS, "serial": True} | options)


def by_hand(problem, data, name):
    """The market's tables, and for each draw utility without salary, and human capital."""
    return preferences(problem, data, name, DRAWS)


def test_tables_7_and_8(problem, data):
    result = at_truth(problem, "dollars", markets=["m0"])
    _, places, draws = by_hand(problem, data, "m0")
    seated = places[places.capacity > 0]
    values = result.tables["dollars"].set_index("name").estimate
    assert values["utility:log(beds)"] == pytest.approx(5000 * 1.5 * np.log(seated.beds).std())
    assert values["utility:rural:rural_born"] == pytest.approx(5000 * 0.8)

    dollars = 5000 * np.array([utility[:, seated.index] for utility, _ in draws])
    dollars -= dollars.mean(axis=2, keepdims=True)
    means = pd.Series(dollars.mean(axis=(0, 1)), seated.index)
    expected = [
        *means.groupby(pd.qcut(np.log(seated.beds), 4), observed=True).mean(),
        *means.groupby(-seated.rural).mean(),
        dollars.std(axis=(1, 2)).mean(),
    ]
    table = result.tables["dollars_distribution"]
    np.testing.assert_allclose(table.estimate, expected)
    assert (
        table.std_error.isna().all() and "taken as known" in result.analyses["dollars"]["notes"][0]
    )


@pytest.mark.parametrize("method", ["flow", "highs"])
def test_tables_9_and_10(problem, data, method):
    result = at_truth(problem, "tuition", method=method, markets=["m0"])
    people, places, draws = by_hand(problem, data, "m0")
    places["seats"] = places.groupby("state").capacity.transform("sum")
    places["born"] = places.state.map(people.birth_state.value_counts())
    statistics, slopes = [], []
    for utility, _ in draws:
        low, high = (
            competitive_equilibrium(5000 * utility + 1e6, places.capacity, optimal=end)
            for end in ("worker", "program")
        )
        own = np.take_along_axis(5000 * utility + 1e6, low.assignment[:, None], 1)[:, 0]
        paid = pd.DataFrame({"low": own - low.payoff, "high": own - high.payoff})
        rows = [
            paid.mean(),
            paid.median(),
            paid.std(ddof=0),
            paid.quantile([0.05, 0.25, 0.75, 0.95]),
        ]
        statistics.append(np.vstack(rows).T.ravel())
        charging = places.assign(tuition=low.tuition).query("tuition > 0 and capacity > 0")
        formula = "np.log(tuition) ~ np.log(beds) + rural + np.log(seats) + np.log1p(born)"
        fit = smf.ols(formula, charging).fit()
        slopes.append([*fit.params[-2:], fit.rsquared])
    np.testing.assert_allclose(
        result.tables["tuition"].estimate, np.mean(statistics, axis=0), atol=0.01
    )
    imbalance = result.tables["tuition_imbalance"].query("column == 2")
    np.testing.assert_allclose(imbalance.estimate, np.mean(slopes, axis=0), rtol=1e-5)
    assert not result.warnings


@pytest.mark.parametrize("demand", [1.0, 1.2])
def test_with_one_taste_tuition_is_quality_above_the_worst_program(demand):
    data = economy.tables(shapes=[(60, demand)])
    problem = economy.problem(data, DOLLARS)
    flat = {name: 0.0 for name in TRUTH if "taste" in name or "born" in name or "same" in name}
    result = at_truth(problem, "tuition", parameters=flat)
    market, places = problem._model.design.markets[0], data[1]
    unobserved = shard_unobserved(market, Cache(0), Shard(0, "analysis", 0, DRAWS)).quality
    quality = 5000 * (1.5 * np.log(places.beds.to_numpy()) + unobserved)[:, places.capacity > 0]
    expected = (quality - quality.min(axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(result.tables["tuition_programs"].estimate, expected, atol=1e-6)
    assert codes(result.warnings)[-1] == "match-tuition-no-empty-seat"


@pytest.mark.parametrize(("subsidy", "seats"), [(5000, 0), (0, 2), (3000, -1)])
def test_a_policy_in_general_and_partial_equilibrium(problem, data, subsidy, seats):
    options = {"where": "rural == 1", "subsidy": subsidy, "seats": seats, "seat_cost": 100}
    table = at_truth(problem, "policy", markets=["m0"], **options).tables["policy"]
    _, places, draws = by_hand(problem, data, "m0")
    rural, rows = places.rural.to_numpy() == 1, []

    def outranks(first, second):
        return mannwhitneyu(first, second).statistic / len(first) / len(second)

    for utility, ability in draws:

        def outcome(where, utility=utility, ability=ability):
            paid = utility + 2 * (places.salary.to_numpy() + where * subsidy / 10000)
            match = stable_match(paid, ability, np.maximum(places.capacity + where * seats, 0))
            return match, np.take_along_axis(paid, match[:, None], 1).sum()

        (before, welfare), (after, new_welfare) = outcome(0 * rural), outcome(rural)
        alone = [outcome(places.index == j)[0] == j for j in np.flatnonzero(rural)]
        claimed = np.concatenate([ability[members] for members in alone])
        standing = outranks(ability[rural[before]], ability[~rural[before]])
        added = np.maximum(seats, -places.capacity[rural]).sum()
        rows.append(
            {
                ("baseline", "matches"): rural[before].sum(),
                ("baseline", "quality"): standing,
                ("general", "change in seats"): added,
                ("general", "change in matches"): rural[after].sum() - rural[before].sum(),
                ("general", "change in quality"): outranks(
                    ability[rural[after]], ability[~rural[after]]
                )
                - standing,
                ("general", "change in welfare"): 5000 * (new_welfare - welfare),
                ("general", "cost"): subsidy * rural[after].sum() + 100 * added,
                ("partial", "change in matches"): len(claimed) - rural[before].sum(),
                ("partial", "change in quality"): outranks(claimed, ability[~np.any(alone, axis=0)])
                - standing,
                ("partial", "quality against general"): outranks(claimed, ability[rural[after]]),
            }
        )
    expected, found = (
        pd.DataFrame(rows).mean(),
        table.set_index(["equilibrium", "statistic"]).estimate,
    )
    np.testing.assert_allclose(found[expected.index], expected)
    cost, gain = expected[[("general", "cost"), ("general", "change in matches")]]
    assert found["general", "cost per added match"] == (
        pytest.approx(cost / gain) if gain > 0 else np.inf
    )


def test_paying_everyone_moves_nobody_and_is_worth_its_cost(problem, data):
    table = at_truth(problem, "policy", subsidy=1000, partial=False).tables["policy"]
    found = table.set_index("statistic").estimate
    assert found["change in matches"] == 0 and "partial" not in set(table.equilibrium)
    assert found["cost"] == 1000 * len(data[0]) == pytest.approx(found["change in welfare"])


def test_a_subsidy_reaches_every_term_that_reads_salary(data):
    """Paying rural programs more is the same as a higher taste for them."""
    spec = DOLLARS | {
        "utility": "I(salary * 10) + rural + salary:rural_born + rural:rural_born",
        "salary": "I(salary * 10)",
        "salary_unit": 1000,
        "random_coefficients": [],
    }
    problem = economy.problem(data, spec)
    values = dict.fromkeys(problem.parameter_names, 0.5)
    options = {"where": "rural", "subsidy": 2000, "draws": DRAWS, "partial": False, "serial": True}
    moved = values | {"utility:rural": 0.5 + 0.5 * 2, "utility:rural:rural_born": 0.5 + 0.5 * 0.2}
    paid, liked = (
        problem.analyze("policy", at, **options).tables["policy"].set_index("statistic").estimate
        for at in (values, moved)
    )
    assert paid["quality"] + paid["change in quality"] == pytest.approx(liked["quality"])
    assert "change in welfare" not in paid
    with pytest.raises(InputError, match="one value of a dollar"):
        problem.analyze("tuition", values)


def test_random_targets_and_unmatched_residents(problem):
    result = at_truth(problem, "policy", share=0.25, seats=-1, partial=False)
    table = result.tables["policy_markets"].set_index(["market", "statistic"])
    assert table.estimate[:, "programs"].tolist() == [23, 18]
    assert table.unobservables_sd["m0", "seats"] > 0  # picked anew in each draw
    assert (
        table.estimate["m1", "change in unmatched"] == -table.estimate["m1", "change in seats"] > 0
    )
    assert codes(result.warnings)[0] == "match-policy-changes-matched"


def test_fit_by_hand(problem, data):
    tables = at_truth(problem, "fit", bins=4, outcomes="score", where="degree == 'md'").tables
    moments = tables["fit_moments"].set_index("name")
    np.testing.assert_allclose(moments.observed, problem.observed_moments)
    frames, bins = [], []
    for name in ("m0", "m1"):
        people, places, draws = by_hand(problem, data, name)
        salary = places.salary.to_numpy()
        matches = [pd.Index(places.program).get_indexer(people.program)]
        matches += [stable_match(u + 2 * salary, h, places.capacity) for u, h in draws]
        quality = 2 * salary + 1.5 * np.log(places.beds.to_numpy())
        quality = (quality - quality[places.capacity > 0].mean()) / quality[
            places.capacity > 0
        ].std()
        rank = (0.8 * people.score + 0.6 * (people.degree == "md")).rank()
        group = (4 * (rank - 0.5) / len(rank)).astype(int)
        bins.append([pd.Series(quality[match]).groupby(group).mean() for match in matches])
        frames.append([people.join(places.iloc[m, 3:].reset_index(drop=True)) for m in matches])
    bins = np.hstack(bins)
    np.testing.assert_allclose(tables["fit_bins"].observed, bins[0])
    np.testing.assert_allclose(tables["fit_bins"].simulated, bins[1:].mean(axis=0))
    formula = "score ~ C(market) + salary + np.log(beds) + rural"
    slopes = [
        smf.ols(formula, pd.concat(pair).query("degree == 'md'")).fit().params[2:]
        for pair in zip(*frames, strict=True)
    ]
    np.testing.assert_allclose(tables["fit_regressions"].observed, slopes[0])
    np.testing.assert_allclose(tables["fit_regressions"].sd, np.std(slopes[1:], axis=0, ddof=1))


@pytest.mark.parametrize("pooled", [False, True])
def test_figure_2_by_degree(data, pooled):
    """Scores are higher in the second market, and those of one degree are all alike."""
    people, places = data
    score = (people.score + (people.market == "m1")).where(people.degree == "md", 0)
    people = people.assign(score=score)
    problem = economy.problem((people, places), DOLLARS)
    found = at_truth(problem, "fit", bins=3, by=["degree"], pooled=pooled).tables["fit_bins"]
    quality = (2 * places.salary + 1.5 * np.log(places.beds)).where(places.capacity > 0)
    by_market = quality.groupby(places.market)
    quality = (quality - by_market.transform("mean")) / by_market.transform("std", ddof=0)
    scores = people.groupby(["degree"] if pooled else ["market", "degree"]).score
    people["bin"] = (3 * (scores.rank() - 0.5) / scores.transform("size")).astype(int) + 1
    matches = people.merge(places.assign(quality=quality))
    expected = matches.groupby(["market", "degree", "bin"]).quality.agg(["size", "mean"])
    labels = [(market, f"degree {degree}", k) for market, degree, k in expected.index]
    assert labels == list(zip(found.market, found.category, found.bin, strict=True))
    np.testing.assert_allclose(found[["residents", "observed"]], expected)
    assert len(found) == 2 * (3 + 1)


def test_held_out_markets_play_no_part_in_the_estimate_and_fit_like_new_ones(data):
    first, second = ([table[table.market == name] for table in data] for name in ("m0", "m1"))
    held, alone = economy.problem(data, holdout=["m1"]), economy.problem(first)
    assert held.objective(TRUTH, 5) == alone.objective(TRUTH, 5)
    of_held = at_truth(held, "fit", draws=100).tables
    of_new = at_truth(alone, "fit", draws=100, residents=second[0], programs=second[1]).tables
    for name in ("fit_bins", "fit_moments", "fit_regressions"):
        pd.testing.assert_frame_equal(of_held[name].replace("held out", "new"), of_new[name])
    assert of_held["fit"].rms_gap.max() < 2
    wrong = at_truth(held, "fit", draws=100, parameters={"utility:salary": -2}).tables["fit"]
    assert wrong.rms_gap.min() > 3
    with pytest.raises(InputError, match=r"other terms .*T\.mbbs"):
        at_truth(alone, "fit", residents=second[0].replace("md", "mbbs"), programs=second[1])


def test_parameter_draws_have_the_reported_spread(problem):
    result = problem.fit(serial=True)
    point = result.parameters.estimate
    context = MatchContext(problem._model, result, point.to_numpy(), True, 4000, None, None, "")
    draws = pd.DataFrame(context.points().varied, columns=point.index)
    linear = ["human_capital:score", "human_capital:C(degree)[T.md]"]
    np.testing.assert_allclose(
        draws[linear].cov(), result.covariance.loc[linear, linear], rtol=0.15
    )
    paid = 10000 * draws["utility:log(beds)"] / draws["utility:salary"]
    reported = result.tables["willingness_to_pay"].set_index("name").std_error["utility:log(beds)"]
    # A ratio has no variance, so its spread is read from the quartiles.
    assert paid.quantile([0.25, 0.75]).diff().iloc[1] / 1.349 == pytest.approx(reported, rel=0.1)
    mean = problem.analyze("tuition", result, markets=["m0"], serial=True).tables["tuition"].iloc[0]
    assert mean.lower < mean.estimate < mean.upper and mean.std_error > mean.unobservables_sd
    tables = problem.analyze("dollars", result, draws=2, serial=True).tables
    figures, row = ["estimate", "std_error", "lower", "upper"], tables["dollars"].iloc[0]
    assert row["name"] == "utility:log(beds)" and row.change < 0.8
    assert row[figures].tolist() == pytest.approx(
        (row.change * tables["willingness_to_pay"][figures].iloc[0]).tolist()
    )


def test_a_summary_of_draws():
    varied = np.column_stack([np.arange(79.0), np.append(np.arange(77.0), [np.inf] * 2)])
    table = Draws(np.array([[1.0, 5], [3, np.nan]]), varied).summary()
    assert table[["estimate", "lower", "upper"]].to_numpy().tolist() == [[2, 1, 77], [5, 1, np.inf]]
    assert table.std_error[0] == pytest.approx(np.sqrt(79 * 80 / 12)) and np.isnan(
        table.std_error[1]
    )
    assert Draws(varied[:38], varied[:38]).summary().lower.isna().all()
