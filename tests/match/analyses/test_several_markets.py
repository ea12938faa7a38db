"""Analyses of several markets, computed again from the paper's definitions with NumPy and SciPy.

Only the draws of the unobservables come from the product. The markets differ in the levels of
their traits, so that a figure which mixes markets up cannot agree.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog

from medmatch_dist.match import Moments
from medmatch_dist.match.analyses.context import Draws, MatchContext
from tests.match import economy
from tests.match.analyses.by_hand import preferences

TRUTH, DRAWS = economy.TRUTH | {"utility:salary": 2.0}, 3
DOLLARS_PER_UTIL = 10000 / 2.0


class World:
    def __init__(self, shapes, change=lambda programs: programs, **estimate):
        residents, programs = economy.tables(shapes=shapes, truth=TRUTH)
        year, cohort = (table.market.str[1:].astype(int) for table in (programs, residents))
        programs = programs.assign(salary=programs.salary + 3 * year, beds=programs.beds * 4**year)
        self.data = residents.assign(score=residents.score + 2 * cohort), change(programs)
        spec = {"salary": "salary", "salary_unit": 10000}
        few = Moments(exclude=["peer:*", "*rural_born*", "*degree*"], weight_replicates=200)
        self.problem = economy.problem(self.data, spec, few, **estimate)
        self.names = sorted(set(programs.market))

    def analyze(self, kind, **keys):
        return self.problem.analyze(kind, TRUTH, **{"draws": DRAWS, "serial": True} | keys)

    def market(self, name):
        """Its residents and programs, and each draw's utility without salary and human capital."""
        return preferences(self.problem, self.data, name, DRAWS)


@pytest.fixture(scope="module")
def world():
    return World([(24, 0.85), (20, 0.9), (16, 0.9)], holdout=["m2"])


def serial_dictatorship(utility, ability, capacity):
    left, match = np.array(capacity), np.full(len(ability), -1)
    for i in np.argsort(-ability)[: left.sum()]:
        match[i] = np.argmax(np.where(left > 0, utility[i], -np.inf))
        left[match[i]] -= 1
    return match


def least_squares(frame, outcome, terms):
    """The terms' slopes and the R-squared, with an indicator for each market."""
    x, y = np.column_stack([frame[terms], pd.get_dummies(frame.market)]), frame[outcome].to_numpy()
    slopes = np.linalg.lstsq(x.astype(float), y)[0]
    return slopes[: len(terms)], 1 - np.var(y - x @ slopes) / np.var(y)


def core_tuition(utility, capacity, best_for):
    """Each resident's program and tuition, by the two steps of appendix E.4 over single seats.

    Output is so high that everyone works, and tuition is what her seat keeps of the surplus.
    """
    surplus, program = utility - utility.min() + 100, np.repeat(np.arange(len(capacity)), capacity)
    people, seat = linear_sum_assignment(surplus[:, program], maximize=True)
    own = surplus[people, program[seat]]
    # With u = own - v[seat], resident i does not block with seat p of another program if
    # v[seat of i] - v[p] <= own[i] - surplus[i, p].
    i, p = np.nonzero(program[seat][:, None] != program)
    unit = sparse.eye(len(program), format="csr")
    highest = np.zeros(len(program))
    highest[seat] = own
    solved = linprog(
        np.full(len(program), 1 if best_for == "worker" else -1),
        unit[seat[i]] - unit[p],
        own[i] - surplus[i, program[p]],
        bounds=np.column_stack([np.zeros(len(program)), highest]),
    )
    return program[seat], DOLLARS_PER_UTIL * solved.x[seat]


def table_9(paid):
    return [paid.mean(), np.median(paid), paid.std(), *np.percentile(paid, [5, 25, 75, 95])]


def test_tables_7_and_8_compare_programs_within_their_market(world):
    tables = world.analyze("dollars").tables
    frames, squares = [], []
    for name in ("m0", "m1"):
        _, places, draws = world.market(name)
        seated = places[places.capacity > 0]
        dollars = DOLLARS_PER_UTIL * np.array([utility[:, seated.index] for utility, _ in draws])
        dollars -= dollars.mean(axis=2, keepdims=True)
        quartile = pd.qcut(seated.beds, 4, labels=False)
        frames.append(seated.assign(value=dollars.mean(axis=(0, 1)), quartile=quartile))
        squares.append(dollars.reshape(DRAWS, -1) ** 2)
    both = pd.concat(frames, ignore_index=True)
    residuals = np.log(both.beds) - np.log(both.beds).groupby(both.market).transform("mean")
    spread = np.sqrt(np.sum(residuals**2) / (len(both) - 2))
    row = tables["dollars"].set_index("name").loc["utility:log(beds)"]
    assert (row.change, row.estimate) == pytest.approx((spread, DOLLARS_PER_UTIL * 1.5 * spread))
    expected = [
        *both.groupby("quartile").value.mean(),
        *both.groupby(-both.rural).value.mean(),
        np.sqrt(np.hstack(squares).mean(axis=1)).mean(),
    ]
    np.testing.assert_allclose(tables["dollars_distribution"].estimate, expected)


def test_a_trait_that_does_not_vary_in_a_market_has_no_quartiles_there(world):
    result = world.analyze("dollars", by="I(beds * (market == 'm1'))")
    seated = world.data[1].query("capacity > 0").market.value_counts()
    assert result.tables["dollars_distribution"].programs[:4].sum() == seated["m1"]
    assert f"market m0, so {seated['m0']} programs" in str(result.analyses["dollars"]["notes"])


def test_both_ends_of_table_9_and_table_10(world):
    tables = world.analyze("tuition").tables
    markets = [world.market(name) for name in ("m0", "m1")]
    statistics, columns = [], []
    for draw in range(DRAWS):
        paid, frames = {"worker": [], "program": []}, []
        for people, places, draws in markets:
            for end, amounts in paid.items():
                match, tuition = core_tuition(draws[draw][0], places.capacity, end)
                amounts.extend(tuition)
            frames.append(
                places.assign(
                    tuition=pd.Series(paid["worker"][-len(match) :]).groupby(match).mean(),
                    size=np.log(places.beds),
                    seats=np.log(places.groupby("state").capacity.transform("sum")),
                    born=np.log1p(places.state.map(people.birth_state.value_counts())),
                )
            )
        statistics.append([v for amounts in paid.values() for v in table_9(np.array(amounts))])
        charging = pd.concat(frames).query("tuition > 1e-4").eval("logged = log(tuition)")
        columns.append([])
        for terms in ["seats"], ["seats", "born"]:
            slopes, r_squared = least_squares(charging, "logged", ["size", "rural", *terms])
            columns[-1] += [*slopes[2:], r_squared]
    for name, expected in ("tuition", statistics), ("tuition_imbalance", columns):
        np.testing.assert_allclose(tables[name].estimate, np.mean(expected, axis=0), atol=1e-6)
        spread = np.std(expected, axis=0, ddof=1)
        np.testing.assert_allclose(tables[name].unobservables_sd, spread, atol=1e-6)


@pytest.mark.parametrize("method", ["flow", "highs"])
def test_program_optimal_tuition_when_only_one_program_has_room(method):
    """Its residents' best alternative is then a dear seat, and not staying out of work."""
    # With sizes nearly equal, the program with room is the worst one for its own residents too.
    world = World([(30, 0.99)], lambda programs: programs.assign(beds=programs.beds + 5000))
    people, places, draws = world.market("m0")
    assert places.capacity.sum() - len(people) == 1
    table = world.analyze("tuition", method=method).tables["tuition"]
    expected = [table_9(core_tuition(u, places.capacity, "program")[1]) for u, _ in draws]
    found = table.query("equilibrium == 'program-optimal'").estimate
    np.testing.assert_allclose(found, np.mean(expected, axis=0), atol=1e-6)


def matched(world, name):
    """The observed match and then each simulated one, as residents beside their programs."""
    people, places, draws = world.market(name)
    index = 0.8 * people.score + 0.6 * (people.degree == "md")
    people["bin"] = (4 * (index.rank() - 0.5) // len(index)).astype(int)
    quality = 2 * places.salary + 1.5 * np.log(places.beds)
    offered = quality[places.capacity > 0]
    places = places.assign(
        quality=(quality - offered.mean()) / offered.std(ddof=0), size=np.log(places.beds)
    )
    people["x"] = people.score - people.score.mean()
    places["z"] = places.salary - np.average(places.salary, weights=places.capacity)
    matches = [pd.Index(places.program).get_indexer(people.program)]
    for utility, ability in draws:
        paid = utility + 2 * places.salary.to_numpy()
        matches.append(serial_dictatorship(paid, ability, places.capacity))
    return [people.assign(program=places.program.to_numpy()[m]).merge(places) for m in matches]


def three_moments(frame):
    """Equation 10, footnote 25 and equation 11."""
    deviation = frame.x - frame.groupby("program").x.transform("mean")
    home = frame.state == frame.birth_state
    return [(frame.x * frame.z).mean(), home.mean(), (deviation**2).mean()]


def assert_compares(table, stack):
    """The first row of `stack` is observed, and the others are simulated."""
    observed, draws = np.array(stack[0]), np.array(stack[1:])
    mean, spread = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    expected = [observed, mean, spread, *np.percentile(draws, [5, 95], axis=0)]
    columns = ["observed", "simulated", "sd", "lower", "upper", "gap"]
    np.testing.assert_allclose(table[columns].T, [*expected, (observed - mean) / spread], atol=1e-9)


@pytest.mark.parametrize(("sample", "names"), [("in sample", ["m0", "m1"]), ("held out", ["m2"])])
def test_figure_2_and_table_d2(world, sample, names):
    found = world.analyze("fit", bins=4, outcomes="score + rural_born").tables
    tables = {k[3:]: t[t["sample"] == sample] for k, t in found.items() if k.startswith("fit")}
    versions = list(zip(*(matched(world, name) for name in names), strict=True))

    bins = [pd.concat(v).groupby(["market", "bin"]).quality.mean() for v in versions]
    assert_compares(tables["_bins"], bins)
    terms = ["salary", "size", "rural"]
    slopes = [
        np.concatenate([least_squares(pd.concat(v), y, terms)[0] for y in ("score", "rural_born")])
        for v in versions
    ]
    assert_compares(tables["_regressions"], slopes)
    chosen = ["sorting:score x salary", "sorting:same(state, birth_state)", "within:score"]
    moments = [np.mean([three_moments(frame) for frame in v], axis=0) for v in versions]
    assert_compares(tables["_moments"].set_index("name").loc[chosen], moments)

    bins = np.array(bins)
    low, high = np.percentile(bins[1:], [5, 95], axis=0)
    gaps = (bins[0] - bins[1:].mean(axis=0)) / bins[1:].std(axis=0, ddof=1)
    row = tables[""].set_index("figures").loc["bins"]
    assert (row["count"], row.share_inside, row.rms_gap) == pytest.approx(
        (len(gaps), np.mean((low <= bins[0]) & (bins[0] <= high)), np.sqrt(np.mean(gaps**2)))
    )


def test_figures_that_no_match_can_move_do_not_count_as_fitted():
    """In a full market the same seats always fill, and among MDs the degree is a constant."""
    world = World([(24, 0.85), (20, 1.0)], holdout=["m1"])
    tables = world.analyze("fit", where="degree == 'md'").tables
    moments = tables["fit_moments"].query("sample == 'held out'")
    fixed = moments.name.str.contains("program_mean")
    assert fixed.any() and moments.gap[fixed].isna().all() and moments.gap[~fixed].notna().any()
    slopes = tables["fit_regressions"]
    assert (slopes.gap.isna() == slopes.outcome.str.contains("degree")).all()


OTHER = {"utility:salary": 1.0, "utility:same(state, birth_state)": 3.0}


@pytest.fixture
def drawn_elsewhere(monkeypatch):
    """Makes every draw of the parameters `OTHER`, so that only the unobservables vary there."""

    def points(context):
        other = [(TRUTH | OTHER)[name] for name in context.model.parameter_names]
        return Draws(*(np.tile(point, (context.draws, 1)) for point in (context.point, other)))

    monkeypatch.setattr(MatchContext, "points", points)


@pytest.mark.usefixtures("drawn_elsewhere")
@pytest.mark.parametrize(
    ("kind", "keys"),
    [("dollars", {}), ("tuition", {}), ("policy", {"where": "rural", "subsidy": 9000, "seats": 1})],
)
def test_errors_come_from_the_draws_of_the_parameters(world, kind, keys):
    here, there = (world.analyze(kind, parameters=p, **keys).tables for p in ({}, OTHER))
    names = [name for name, table in here.items() if "unobservables_sd" in table]
    assert names
    for name in names:
        np.testing.assert_allclose(here[name].std_error, there[name].unobservables_sd)
        assert not np.allclose(here[name].std_error, here[name].unobservables_sd, equal_nan=True)


def test_only_the_regressions_of_fit_draw_the_parameters(world, request):
    here, there = (world.analyze("fit", parameters=p).tables for p in ({}, OTHER))
    request.getfixturevalue("drawn_elsewhere")
    both = world.analyze("fit").tables
    for name, expected in ("fit_moments", here), ("fit_bins", here), ("fit_regressions", there):
        pd.testing.assert_frame_equal(both[name], expected[name])


def test_a_policy_adds_counts_over_markets_and_averages_chances(world):
    tables = world.analyze("policy", where="rural", subsidy=9000).tables
    rows = ["equilibrium", "statistic"]
    whole = tables["policy"].set_index(rows).estimate.drop("cost per added match", level=1)
    sums = tables["policy_markets"].groupby(rows).estimate.sum()[whole.index]
    is_chance = whole.index.get_level_values(1).str.contains("quality")
    np.testing.assert_allclose(whole, sums / np.where(is_chance, 2, 1), atol=1e-9)
