"""The moments and their weights, against the paper's equations written out resident by resident."""

import itertools

import numpy as np
import pytest

from medmatch_dist import InputError
from medmatch_dist.match import Moments
from medmatch_dist.match.moments.sums import total_moments
from tests.codes import having
from tests.match import economy

SHAPES = ((60, 0.7), (50, 1.0), (45, 1.3))  # empty seats, exactly full, too many residents
MD = "C(degree)[T.md]"


def transcribed(residents, programs, center):
    """Equations 10 to 12 for one market, resident by resident."""
    residents, programs = residents.reset_index(drop=True), programs.set_index("program")
    x = {
        "score": residents.score,
        MD: 1.0 * (residents.degree == "md"),
        "rural_born": residents.rural_born,
    }
    z = {"salary": programs.salary, "log(beds)": np.log(programs.beds), "rural": programs.rural}

    def shift(values, weights=None):
        return values - center * np.average(values, weights=weights)

    x = {name: shift(values).to_numpy() for name, values in x.items()}
    z = {name: shift(values, programs.capacity) for name, values in z.items()}
    z["log(beds)^2"] = shift(z["log(beds)"] ** 2, programs.capacity)

    moments = {}

    def add(name, value):
        moments[name] = moments.get(name, 0) + value / len(residents)

    for i, j in residents.program.dropna().items():
        together = np.flatnonzero(residents.program == j)
        peers = together[together != i]
        add("sorting:same(state, birth_state)", residents.birth_state[i] == programs.state[j])
        for name in z:
            add(f"sorting:program_mean({name})", z[name][j])
        for a in x:
            add(f"sorting:resident_mean({a})", x[a][i])
            add(f"within:{a}", (x[a][i] - x[a][together].mean()) ** 2)
            for b in z:
                add(f"sorting:{a} x {b}", x[a][i] * z[b][j])
        for a, b in itertools.combinations_with_replacement(x, 2):
            add(f"peer:{a} x {b}", x[a][i] * x[b][peers].mean() if len(peers) else 0)
    return moments


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("market_weights", ["equal", "residents"])
def test_moments_are_equations_10_to_12(center, market_weights):
    residents, programs = economy.tables(shapes=SHAPES)
    assert (residents.groupby(["market", "program"]).size() == 1).any()
    settings = Moments(center=center, market_weights=market_weights)
    observed = economy.problem((residents, programs), moments=settings).observed_moments
    markets = [
        transcribed(people, programs[programs.market == name], center)
        for name, people in residents.groupby("market")
    ]
    weights = residents.groupby("market").size() if market_weights == "residents" else None
    assert set(observed.index) == set(markets[0])
    for name, value in observed.items():
        expected = np.average([market[name] for market in markets], weights=weights)
        assert value == pytest.approx(expected, rel=1e-9, abs=1e-11), name


def test_a_block_of_draws_is_the_sum_of_its_draws():
    market = economy.problem(economy.tables(shapes=SHAPES))._model.design.markets[2]
    rng = np.random.default_rng(0)
    matches = rng.integers(-1, market.programs, (6, market.residents)).astype(np.int32)
    separately = sum(total_moments(market, match[None]) for match in matches)
    np.testing.assert_allclose(total_moments(market, matches), separately, atol=1e-9)


def test_the_weight_matrix_inverts_a_literal_bootstrap_of_programs():
    residents, programs = economy.tables(shapes=[(200, 0.9)])
    problem = economy.problem((residents, programs), moments=Moments(weight_replicates=20000))
    market, chosen = problem._model.design.markets[0], problem._model.estimator.moments
    members = [np.flatnonzero(market.observed == j) for j in range(market.programs)]
    rng, offered = np.random.default_rng(5), np.flatnonzero(market.capacity)
    replicates = []
    for _ in range(4000):
        drawn = rng.choice(offered, len(offered))
        people = np.concatenate([members[j] for j in drawn])
        match = np.repeat(np.arange(len(drawn)), [len(members[j]) for j in drawn]).astype(np.int32)
        replicates.append(total_moments(market.take(people, drawn), match[None]) / len(people))
    whitened = np.array(replicates)[:, chosen.index] @ chosen.whitener.T
    # Each entry has a standard error of at most sqrt(2 / 4000 + 2 / 20000) = 0.025.
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(len(chosen.index)), atol=0.1)


def test_constant_moments_are_dropped_and_named():
    full = economy.problem(economy.tables(shapes=[(100, 1.0)]))
    means = {f"sorting:program_mean({z})" for z in ("salary", "log(beds)", "rural", "log(beds)^2")}
    means |= {f"sorting:resident_mean({x})" for x in ("score", MD, "rural_born")}
    assert full.dropped_moments == dict.fromkeys(means, "constant in every possible match")
    assert not means & set(full.observed_moments.index)


def test_duplicate_moments_are_dropped_and_name_their_twin():
    spec = {"utility": "salary + rural", "random_coefficients": ["rural"]}
    problem = economy.problem(economy.tables(shapes=[(100, 1.0)]), spec)
    assert problem.dropped_moments["sorting:score x rural^2"].startswith(
        "duplicates sorting:score x rural "
    )


def test_with_equal_programs_own_peer_products_repeat_the_variances():
    rng = np.random.default_rng(0)
    residents, programs = economy.covariates(rng, "m", 400, np.full(100, 4))
    residents["program"] = programs.program.to_numpy()[economy.true_match(rng, residents, programs)]
    dropped = economy.problem((residents, programs)).dropped_moments
    assert dropped["peer:score x score"].startswith("duplicates within:score ")


def test_selection_by_family_pattern_and_extra_traits():
    def names(**settings):
        return list(economy.problem(moments=Moments(**settings)).observed_moments.index)

    everything = names()
    assert names(families=["sorting", "peer"]) == [n for n in everything if "within:" not in n]
    assert names(exclude=[f"*{MD}*"]) == [n for n in everything if MD not in n]
    assert names(include=["peer:*", "within:*"]) == [n for n in everything if "sorting:" not in n]
    assert "sorting:I(score ** 2) x beds" in names(
        resident_traits="I(score**2)", program_traits="beds"
    )
    with pytest.raises(InputError, match=r"matches no moment\. Did you mean 'within:score'"):
        names(exclude=["within:scor"])


def test_too_few_programs_for_the_moments():
    with pytest.raises(InputError, match="can weight at most"):
        economy.problem(economy.tables(shapes=[(20, 0.9)]))
    assert having(
        "match-few-programs", economy.problem(economy.tables(shapes=[(60, 0.9)])).warnings
    )
