"""The analyses with idiosyncratic tastes, pair covariates, choice sets, outside options and orders.

Each is checked at given parameters, against matrices of utility that are written out by hand.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp, softmax
from scipy.stats import mannwhitneyu

import medmatch_dist as mm
from medmatch_dist.workflow.user_analysis import USER_ANALYSES
from tests.codes import having, the
from tests.match.analyses.featured import DOLLARS, GUMBEL_SD, Economy, miles
from tests.match.assignment_lps import extreme_payoffs

TASTES = Economy()
RESTRICTED = Economy(tastes=False, share=0.6)
CROWDED = Economy(share=0.2, demand=0.95)
OUTSIDE = Economy(outside=True, share=0.6, demand=1.3)
PRIORITY = Economy(priority=True, outside=True, share=0.6)


@pytest.mark.parametrize("economy", [CROWDED, OUTSIDE, PRIORITY], ids=["some", "outside", "order"])
def test_dollars(economy):
    tables = economy.analyze("dollars", by="rural").tables
    distances, debts, means, variances, staying_out = [], [], [], [], []
    for name in "m0", "m1":
        people, places, _ = economy.market(name)
        mask = economy.possible(name)
        distances.append(pd.DataFrame(miles(people, places)).where(mask))
        debts.append(people.debt - people.debt.mean())
        for number, draw in enumerate(economy.draws(name)):
            utility = pd.DataFrame(draw.utility).where(mask)
            net = utility.sub(utility.mean(axis=1), axis=0)
            means.append(pd.DataFrame({"value": net.mean(), "rural": places.rural}))
            variances.append(pd.DataFrame({"value": net.to_numpy()[mask] ** 2, "draw": number}))
            if economy.outside:
                pay = np.average(places.pay, weights=places.capacity)
                staying_out.append(draw.staying_out - utility.mean(axis=1) - 2 * pay)
    apart = pd.concat(distances)
    freedom = (apart.count(axis=1) - 1).clip(0)
    spread = np.sqrt((apart.var(axis=1) * freedom).sum() / freedom.sum())
    debt = np.sqrt((pd.concat(debts) ** 2).sum() / (len(apart) - 2))
    changes = {"utility:miles": spread, "taste_sd:miles": spread, "outside:debt": debt}
    table = tables["dollars"].set_index("name").drop("utility:size")
    assert len(table) == len(economy.truth) - 2 - (not economy.priority)
    for name, row in table.iterrows():
        assert row.change == pytest.approx(changes.get(name, 1.0)), name
        assert row.estimate == pytest.approx(DOLLARS * economy.truth[name] * row.change)

    expected = pd.concat(means).groupby("rural").value.mean().tolist()[::-1]
    expected += [pd.concat(staying_out).mean()] if economy.outside else []
    expected.append(np.sqrt(pd.concat(variances).groupby("draw").value.mean()).mean())
    found = tables["dollars_distribution"].estimate
    np.testing.assert_allclose(found, DOLLARS * np.array(expected), rtol=1e-6)


def test_a_pair_terms_change_is_that_of_its_product_with_the_programs_factor():
    spec = {"utility": "pay + size:tie + foreign:miles + miles"}
    problem = TASTES.problem_with(spec)
    at = dict.fromkeys(problem.parameter_names, 1.0)
    table = problem.analyze("dollars", at, markets=["m0"], draws=2, serial=True).tables["dollars"]
    people, places, pairs = TASTES.market("m0")
    product = pairs.tie.to_numpy().reshape(len(people), -1) * places["size"].to_numpy()
    expected = [
        np.sqrt(v[:, :-1].var(axis=1, ddof=1).mean()) for v in (product, miles(people, places))
    ]
    np.testing.assert_allclose(table.change[:2], expected)


def tuitions_by_lp(surplus, capacity):
    """What each working resident pays at both extremes, by the paper's linear programs."""
    seat = np.repeat(np.arange(len(capacity)), capacity)
    rows, seats = linear_sum_assignment(np.maximum(surplus[:, seat], 0), maximize=True)
    own = surplus[rows, seat[seats]]
    rows, seats, own = rows[own > 0], seats[own > 0], own[own > 0]
    assignment = np.full(len(surplus), -1)
    assignment[rows] = seat[seats]
    best = assignment, own.sum()
    return [
        own - extreme_payoffs(surplus, capacity, end, best)[0][rows]
        for end in ("worker", "program")
    ]


def summarised(paid):
    """The mean, the median and four percentiles, in dollars. A huge figure stands for infinity."""
    figures = np.array([paid.mean(), *np.percentile(paid, [50, 5, 25, 75, 95])])
    return DOLLARS * np.where(figures > 1e6, np.inf, figures)


def assert_tuition(result, expected):
    table = result.tables["tuition"].query("statistic != 'standard deviation'")
    np.testing.assert_allclose(table.estimate, np.mean(expected, axis=0).ravel(), atol=0.05)


@pytest.mark.parametrize(
    ("economy", "method"),
    [(TASTES, "flow"), (RESTRICTED, "highs"), (CROWDED, "flow"), (CROWDED, "highs")],
)
def test_tuition_when_everyone_works_who_can_be_placed(economy, method):
    result = economy.analyze("tuition", draws=2, markets=["m0"], method=method)
    capacity, mask, expected = economy.market("m0")[1].capacity, economy.possible("m0"), []
    by_seat = np.repeat(mask, capacity, axis=1)
    for draw in economy.draws("m0", 2):
        working = []
        for resident in np.argsort(-draw.ability):
            trial = by_seat[[*working, resident]]
            if trial[linear_sum_assignment(trial, maximize=True)].sum() == len(trial):
                working.append(resident)
        # What rises with output has no upper bound.
        (lowest, highest), (same, higher) = (
            tuitions_by_lp(draw.utility[working] + output, capacity) for output in (200, 400)
        )
        np.testing.assert_allclose(lowest, same, atol=1e-5)
        expected.append(
            [summarised(lowest), summarised(np.where(higher > highest + 1, 1e12, highest))]
        )
    assert_tuition(result, expected)
    left_out = having("match-tuition-residents-left-out", result.warnings)
    assert bool(left_out) == (len(working) < len(mask))
    assert bool(having("match-tuition-infinite", result.warnings)) == np.isinf(expected).any()
    assert (len(working) < len(mask) and np.isinf(expected).any()) == (economy is CROWDED)


def test_tuition_with_an_outside_option_rises_with_output():
    places, means = OUTSIDE.market("m0")[1], []
    for extra, method in (0, "flow"), (6000, "highs"):
        keys = {"markets": ["m0"], "extra_output": extra, "method": method}
        result = OUTSIDE.analyze("tuition", draws=2, **keys)
        output = np.average(places.pay, weights=places.capacity) + extra / 10000
        surpluses = [
            d.utility + 2 * output - d.staying_out[:, None] for d in OUTSIDE.draws("m0", 2)
        ]
        paid = [tuitions_by_lp(surplus, places.capacity) for surplus in surpluses]
        assert_tuition(result, [list(map(summarised, both)) for both in paid])
        working = np.mean([len(lowest) for lowest, _ in paid]) / len(surpluses[0])
        assert working < 1 and f"{working:.1%}" in " ".join(result.analyses["tuition"]["notes"])
        assert ("$6,000" in the("match-tuition-assumed-output", result.warnings)) == bool(extra)
        means.append(result.tables["tuition_programs"].estimate)
    assert (means[1] >= means[0] - 1e-6).all() and means[1].sum() > means[0].sum()
    with pytest.raises(mm.InputError, match=r"extra_output needs spec\.outside_option"):
        TASTES.analyze("tuition", extra_output=1)


def test_no_program_charges_tuition_if_everyone_stays_out():
    tables = OUTSIDE.analyze("tuition", extra_output=-1e6).tables
    assert (tables["tuition_programs"].estimate == 0).all()
    assert (
        tables["tuition"].estimate.isna().all()
        and tables["tuition_imbalance"].estimate.isna().all()
    )


def policy_by_hand(draws, places, changed, seats):
    """`changed(draw, where)` gives the draw and the salaries when those programs are subsidised."""
    rural, rows = places.rural.to_numpy() == 1, []

    def outcome(draw, where):
        draw, pay = changed(draw, where)
        return draw.match(pay, np.maximum(places.capacity + seats * where, 0))

    def quality(match, ability):
        first, second = (ability[(match >= 0) & (rural[match] == flag)] for flag in (True, False))
        return mannwhitneyu(first, second).statistic / len(first) / len(second)

    for draw in draws:
        (before, welfare), (after, new_welfare) = outcome(draw, 0 * rural), outcome(draw, rural)
        matches = [rural[match[match >= 0]].sum() for match in (before, after)]
        alone = sum((outcome(draw, places.index == j)[0] == j).sum() for j in np.flatnonzero(rural))
        rows.append(
            {
                ("baseline", "matches"): matches[0],
                ("baseline", "quality"): quality(before, draw.ability),
                ("general", "change in matches"): matches[1] - matches[0],
                ("general", "change in quality"): quality(after, draw.ability)
                - quality(before, draw.ability),
                ("general", "change in unmatched"): (after < 0).sum() - (before < 0).sum(),
                ("general", "change in welfare"): DOLLARS * np.nansum(new_welfare - welfare),
                ("general", "left out of welfare"): ((after < 0) != (before < 0)).sum(),
                ("partial", "change in matches"): alone - matches[0],
            }
        )
    return pd.DataFrame(rows).mean()


@pytest.mark.parametrize(
    ("economy", "seats"), [(TASTES, 0), (RESTRICTED, 1), (CROWDED, 1), (OUTSIDE, 0), (PRIORITY, 1)]
)
def test_a_policy(economy, seats):
    """An added seat also opens the program that had none."""
    result = economy.analyze("policy", markets=["m0"], where="rural", subsidy=6000, seats=seats)
    places = economy.market("m0")[1]
    expected = policy_by_hand(
        economy.draws("m0"), places, lambda draw, where: (draw, places.pay + 0.6 * where), seats
    )
    left_out = expected["general", "left out of welfare"]
    if economy.outside or economy.share == 1:
        del expected["general", "left out of welfare"]
    found = result.tables["policy"].set_index(["equilibrium", "statistic"]).estimate
    np.testing.assert_allclose(found[expected.index], expected, rtol=1e-6)
    warned = bool(having("match-policy-changes-matched", result.warnings))
    assert warned == (left_out > 0 and not economy.outside)
    assert found["general", "change in unmatched"] < 0 or not economy.outside


def test_a_subsidy_reaches_a_salary_inside_a_pair_term():
    term = "abs(pay - 5 - debt)"
    problem = OUTSIDE.problem_with({"utility": f"{OUTSIDE.spec['utility']} + {term}"})
    keys = {"markets": ["m0"], "where": "rural", "subsidy": 6000, "draws": 3, "serial": True}
    table = problem.analyze("policy", OUTSIDE.truth | {f"utility:{term}": 1.5}, **keys).tables[
        "policy"
    ]
    people, places, _ = OUTSIDE.market("m0")

    def changed(draw, where):
        pay = places.pay.to_numpy() + 0.6 * where
        more = 1.5 * np.abs(pay - 5 - people.debt.to_numpy()[:, None])
        return draw._replace(utility=draw.utility + more), pay

    expected = policy_by_hand(OUTSIDE.draws("m0"), places, changed, 0)
    expected = expected[["welfare" not in name for _, name in expected.index]]
    found = table.set_index(["equilibrium", "statistic"]).estimate
    np.testing.assert_allclose(found[expected.index], expected)
    assert "change in welfare" not in set(table.statistic)


def test_welfare_and_entry_are_the_logits_when_seats_do_not_bind():
    people, places, pairs = PRIORITY.market("m0")
    roomy = PRIORITY.tables["programs"].assign(capacity=lambda t: 100 * t.capacity)
    problem, draws = PRIORITY.problem_with(programs=roomy), 200
    at = PRIORITY.truth | {"program_sd:unobserved": 0.0, "taste_sd:idiosyncratic": 0.5 * GUMBEL_SD}
    keys = {"markets": ["m0"], "where": "rural", "subsidy": 5000, "partial": False, "serial": True}
    table = (
        problem.analyze("policy", at, draws=draws, **keys).tables["policy"].set_index("statistic")
    )
    utility = (
        (2 * places.pay + places["size"]).to_numpy()
        + 0.8 * np.equal.outer(people.home.to_numpy(), places.area.to_numpy())
        - 0.6 * miles(people, places)
        + 0.7 * pairs.tie.to_numpy().reshape(len(people), -1)
    )
    utility[~PRIORITY.possible("m0")] = -np.inf
    before, after = (
        np.column_stack([utility + rise, 9.5 + people.foreign + 0.5 * people.debt]) / 0.5
        for rise in (0.0, places.rural.to_numpy())
    )
    expected = {
        "change in welfare": DOLLARS * 0.5 * np.sum(logsumexp(after, 1) - logsumexp(before, 1)),
        "change in unmatched": np.sum(softmax(after, 1) - softmax(before, 1), axis=0)[-1],
    }
    for name, value in expected.items():
        error = table.unobservables_sd[name] / np.sqrt(draws)
        assert abs(table.estimate[name] - value) < 3.5 * error < 0.15 * abs(value)


@pytest.mark.parametrize("economy", [CROWDED, OUTSIDE, PRIORITY], ids=["some", "outside", "order"])
def test_fit_of_the_share_unmatched_and_of_pair_terms(economy):
    tables = economy.analyze("fit", bins=2).tables
    people, places, pairs = economy.market("m1")
    matches = [pd.Index(places.program).get_indexer(people.program)]
    matches += [draw.match(places.pay, places.capacity)[0] for draw in economy.draws("m1")]
    index = -people["rank"] if economy.priority else people.score
    upper_half = index.rank() - 0.5 >= len(people) / 2
    terms = np.array([miles(people, places), pairs.tie.to_numpy().reshape(len(people), -1)])
    expected = {
        "fit_unmatched": [pd.Series(match < 0).groupby(upper_half).mean() for match in matches],
        "fit_pairs": [terms[:, match >= 0, match[match >= 0]].mean(axis=1) for match in matches],
    }
    for name, figures in expected.items():
        table = tables[name].query("market == 'm1'")
        np.testing.assert_allclose(table.observed, figures[0])
        np.testing.assert_allclose(table.simulated, np.mean(figures[1:], axis=0))
    assert tables["fit_unmatched"].query("market == 'm1'").unmatched.sum() == (matches[0] < 0).sum()
    assert {"unmatched", "pairs"} < set(tables["fit"].figures)


def test_descriptions_read_pair_covariates_at_the_matches():
    residents, programs, pairs, distances = PRIORITY.tables.values()
    matches = residents.merge(programs, on=["market", "program"]).merge(pairs)
    matches = matches.merge(distances, left_on=["home", "area"], right_on=["origin", "destination"])
    matches["same"] = 1 * (matches.home == matches.area)
    keys = {"residents": "score", "residents_where": "debt > -1"}
    tables = PRIORITY.problem.analyze("describe", **keys).tables
    expected = smf.ols("pay ~ score + same + miles + tie", matches.query("debt > -1")).fit().params
    found = tables["describe_geography"].query("outcome == 'pay'").set_index("term").estimate
    np.testing.assert_allclose(found[["miles", "tie"]], expected[["miles", "tie"]])
    unmatched = tables["describe_summary"].set_index("trait")["mean"]["(unmatched)"]
    assert unmatched == pytest.approx(residents.query("debt > -1").program.isna().mean())

    keys = {"outcomes": "miles", "terms": "rank + I(size * debt)", "where": "tie == 0"}
    found = PRIORITY.problem.analyze("regression", **keys).tables["regression"].set_index("term")
    expected = smf.ols("miles ~ rank + I(size * debt)", matches.query("tie == 0")).fit().params
    np.testing.assert_allclose(found.estimate[expected.index], expected)


def test_a_users_analysis_sees_the_pairs_and_who_stays_out(monkeypatch):
    monkeypatch.setitem(USER_ANALYSES, "match", {})

    @mm.register_analysis("match")
    def counts(inputs):
        """Who stays out, and how many pairs there are."""
        out = (inputs.predict().program_row < 0).sum()
        return pd.DataFrame({"out": [out], "pairs": len(inputs.table("pairs"))})

    expected = 0
    for name in "m0", "m1":
        places = PRIORITY.market(name)[1]
        expected += sum(
            (d.match(places.pay, places.capacity)[0] < 0).sum() for d in PRIORITY.draws(name)
        )
    found = PRIORITY.analyze("counts").tables["counts"].iloc[0].tolist()
    assert found == [expected, len(PRIORITY.tables["pairs"])]
