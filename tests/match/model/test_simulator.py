"""The tuned kernel, against utilities written out from the raw tables and the plain loop."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from medmatch_dist.data.table import Table
from medmatch_dist.match import Columns, Moments, Problem, Spec, stable_match
from medmatch_dist.match.data.design import build_design
from medmatch_dist.match.data.sample import read_sample
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.example import make_example
from medmatch_dist.match.model.assignment.ranking_kernel import rank_residents
from medmatch_dist.match.model.shards import draw_unobserved, simulate
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.moments.sums import total_moments
from medmatch_dist.runtime.pool import SerialPool
from tests.match import economy, reference

HOME = "same(state, birth_state)"
MODELS = {
    "vertical": ("salary + log(beds)", []),
    "place alone": (HOME, []),
    "usual": (economy.SPEC["utility"], ["log(beds)"]),
    "everything": (
        f"salary + log(beds) + rural + rural:rural_born + rural:score + {HOME} + "
        f"{HOME}:rural_born + {HOME}:salary",
        ["salary", "log(beds)", "rural", "rural:rural_born", HOME, f"{HOME}:salary"],
    ),
}


def term_matrix(term, residents, programs):
    factors = {
        "salary": programs.salary.to_numpy()[None],
        "log(beds)": np.log(programs.beds.to_numpy())[None],
        "rural": programs.rural.to_numpy()[None],
        "rural_born": residents.rural_born.to_numpy()[:, None],
        "score": residents.score.to_numpy()[:, None],
        HOME: np.equal.outer(residents.birth_state.to_numpy(), programs.state.to_numpy()),
    }
    product = np.ones((len(residents), len(programs)))
    for factor in term.split(":"):
        product = product * factors[factor]
    return product


def design_of(residents, programs, spec):
    people, places = (
        Table.from_frame(residents, "residents"),
        Table.from_frame(programs, "programs"),
    )
    sample = read_sample(people, places, Columns(), Spec(**spec))
    return build_design(Tables(people, places, "market"), sample, Spec(**spec), Moments())


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), count=st.integers(3, 70), demand=st.floats(0.3, 1.6))
def test_no_pair_blocks_and_the_reference_agrees(model, seed, count, demand):
    rng = np.random.default_rng(seed)
    capacity = np.append([4], rng.integers(0, 5, count - 1))
    size = max(count + 4, round(demand * capacity.sum()))
    residents, programs = economy.covariates(rng, "m", size, capacity)
    seats = np.repeat(programs.program.to_numpy(), capacity)
    residents["program"] = np.append(seats, [None] * size)[:size]
    formula, random = MODELS[model]
    spec = economy.SPEC | {"utility": formula, "random_coefficients": random}
    design = design_of(residents, programs, spec)
    market, names = design.markets[0], design.parameters
    values = {n: abs(v) if "_sd:" in n else v for n in names for v in [2 * rng.normal()]}
    point = np.array(list(values.values()))
    unobserved = draw_unobserved(market, rng, 2)

    for draw, match in enumerate(simulate(market, point, unobserved)):
        md = (residents.degree == "md").to_numpy()
        human_capital = (
            values["human_capital:score"] * residents.score.to_numpy()
            + values["human_capital:C(degree)[T.md]"] * md
            + np.where(md, values["human_capital_sd:md"], 1) * unobserved.ability[draw]
        )
        utility = np.tile(unobserved.quality[draw].astype(float), (size, 1))
        tastes = iter(unobserved.coefficients[draw])
        for name, value in values.items():
            part, term = name.split(":", 1)
            if part in ("utility", "taste_sd"):
                weight = (
                    value * next(tastes).astype(float)[:, None] if part == "taste_sd" else value
                )
                utility += weight * term_matrix(term, residents, programs)

        rounding = 1e-6 * np.abs(utility).max()
        assert economy.blocking_pairs(utility, human_capital, capacity, match, rounding) == []
        assert (match >= 0).sum() == min(size, capacity.sum())
        plain = reference.plain_simulate(market, point, unobserved, draw)
        assert np.array_equal(plain, stable_match(utility, human_capital, capacity))
        differing = np.flatnonzero(match != plain)
        if len(differing):  # the first to choose differently must have faced a near-tie
            i = differing[human_capital[differing].argmax()]
            assert abs(utility[i, match[i]] - utility[i, plain[i]]) < rounding
        totals = total_moments(market, match[None])
        # On markets this small, interpreting the plain loop is quicker than compiling it.
        traits = market.resident_traits, market.program_traits
        looped = reference.plain_moments.py_func(match, *traits, *market.place_arrays)
        np.testing.assert_allclose(totals, looped, atol=1e-9)
        np.testing.assert_allclose(totals, reference.array_totals(market, match), atol=1e-9)


def test_paper_size_matches_equal_the_reference():
    example = make_example("paper", seed=0)
    design = design_of(example.residents, example.programs, example.spec)
    point = np.array([example.truth[name] for name in design.parameters])
    agreeing = []
    for market in design.markets:
        unobserved = draw_unobserved(market, np.random.default_rng(0), 5)
        for draw, match in enumerate(simulate(market, point, unobserved)):
            agreeing.append(
                np.array_equal(match, reference.plain_simulate(market, point, unobserved, draw))
            )
    assert np.mean(agreeing) >= 0.9  # a near-tie among a million comparisons is rare but possible


def test_a_huge_offset_in_a_covariate_loses_no_precision():
    residents, programs = economy.tables()
    spec = {"random_coefficients": ["salary"]}
    values = {
        k.replace("taste_sd:log(beds)", "taste_sd:salary"): v for k, v in economy.TRUTH.items()
    }
    shifted = (
        residents.assign(score=residents.score + 1e7),
        programs.assign(salary=programs.salary + 1e7),
    )
    expected = economy.problem((residents, programs), spec).simulated_moments(values, 5)
    np.testing.assert_allclose(
        economy.problem(shifted, spec).simulated_moments(values, 5), expected, atol=1e-7
    )


@given(st.integers(0, 2**32), st.integers(1, 300), st.sampled_from([0.0, 1e-9, 1.0, 1e6]))
def test_the_ranking_is_a_stable_sort(seed, residents, spread):
    rng = np.random.default_rng(seed)
    covariates = rng.integers(0, 3, (1, residents)).astype(float)
    unobserved = (4 * rng.normal(size=(2, residents))).astype(
        np.float32
    )  # some beyond the key range
    ranking = rank_residents(covariates, np.ones(1), np.full(residents, spread), unobserved)
    expected = np.argsort(-(covariates + spread * unobserved.astype(float)), axis=1, kind="stable")
    assert np.array_equal(ranking, expected)


def test_simulated_moments_agree_with_an_independent_monte_carlo():
    residents, programs = economy.tables(shapes=[(120, 0.9)])
    problem = economy.problem((residents, programs))
    market, index = problem._model.design.markets[0], problem._model.estimator.moments.index
    preferences = economy.preferences(np.random.default_rng(1), residents, programs)
    own = reference.simulated_moments(market, preferences, 400)[:, index]
    z = (problem.simulated_moments(economy.TRUTH, 4000) - own.mean(0)) / (own.std(0) / np.sqrt(400))
    assert np.abs(z).max() < 4


def test_draws_are_fixed_across_parameters_and_keyed_by_seed(usual_problem):
    first = usual_problem.simulated_moments(economy.TRUTH, 25, seed=3)
    nudged = economy.TRUTH | {"utility:salary": 1 + 1e-12}
    assert first.equals(usual_problem.simulated_moments(nudged, 25, seed=3))
    assert not first.equals(usual_problem.simulated_moments(economy.TRUTH, 25, seed=4))


@pytest.mark.parametrize("draws", [3, 47, 400])
def test_neither_the_cache_nor_the_batch_changes_a_bit(usual_problem, draws):
    points = np.array(list(economy.TRUTH.values())) * np.linspace(0.5, 1.5, 5)[:, None]
    model = usual_problem._model
    markets, held = model.design.markets, model.estimator.held_markets()
    alone = Simulator(markets, model.estimator.moments, SerialPool(held, cache_bytes=0), 0)
    expected = [alone.residuals(point[None], draws)[0] for point in points]
    for copies in (1, 4):  # more points than one task takes
        simulator = Simulator(
            markets, model.estimator.moments, SerialPool(held, cache_bytes=200_000), 0
        )
        found = simulator.residuals(np.tile(points, (copies, 1)), draws)
        assert np.array_equal(found, expected * copies)
        assert simulator.matches == 5 * copies * draws * 2


def test_row_order_changes_nothing(small):
    def moments(residents, programs):
        problem = Problem(
            residents, programs, Spec(**small.spec), moments=Moments(weight_replicates=200)
        )
        return problem.simulated_moments(small.truth, 3), problem.objective(small.truth, 3)

    for residents in (small.residents, small.residents.drop(columns="resident")):
        first = moments(residents, small.programs)
        second = moments(residents[::-1], small.programs.sample(frac=1, random_state=0))
        assert first[0].equals(second[0])
        assert first[1] == second[1]
