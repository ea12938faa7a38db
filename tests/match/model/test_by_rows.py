"""The kernel for models beyond the paper's, against utilities written out from the raw tables."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from medmatch_dist.data.table import as_table
from medmatch_dist.match import Columns, Moments, Problem, Spec
from medmatch_dist.match.data.design import build_design
from medmatch_dist.match.data.sample import read_sample
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.model.shards import draw_unobserved, simulate
from medmatch_dist.match.model.unobservables import GUMBEL_TASTES
from medmatch_dist.match.model.utilities import match_utility, outside_utility, utility_matrix
from medmatch_dist.match.moments.sums import total_moments
from tests.match.extended import DISTANCE, GUMBEL_SD, HOME, IDIOSYNCRATIC, economy, kilometres
from tests.match.reference import serial_dictatorship

FEATURES = ("tastes", "distance", "available", "outside", "random", "priority")
COMBINATIONS = [
    chosen
    for count in range(1, 7)
    for chosen in itertools.combinations(FEATURES, count)
    # An observed order implies the tastes, and takes no random coefficient.
    if "priority" not in chosen or ("tastes" in chosen and "random" not in chosen)
    if chosen != ("random",)
]


def design_of(residents, programs, spec, pair_tables):
    both, spec = (as_table(residents, "residents"), as_table(programs, "programs")), Spec(**spec)
    pair_tables = {role: as_table(table, role) for role, table in pair_tables.items()}
    sample = read_sample(*both, Columns(), spec, pair_tables)
    return build_design(Tables(*both, "market", choices=sample.choices), sample, spec, Moments())


def market_with(features, random, seed):
    """One market's two tables, its specification, any table of pairs, and who may choose what."""
    rng = np.random.default_rng(seed)
    has_outside = "outside" in features
    made = economy(
        seed,
        1.0,
        outside=has_outside,
        markets=1,
        programs=int(rng.choice([63, 64, 70])),  # on both sides of the kernel's stride
        filled=rng.uniform(1.02, 1.1) if has_outside else rng.uniform(0.6, 1.1),
    )
    residents, programs = made.residents, made.programs
    terms = ["pay", "size", "size:foreign", HOME]
    if "distance" in features:
        terms += [DISTANCE, f"{DISTANCE}:x1", f"{DISTANCE}:size:{HOME}"]
    spec = {"utility": " + ".join(terms), "idiosyncratic_tastes": "tastes" in features}
    spec |= {"priority": "rank"} if "priority" in features else {"human_capital": "x1 + x2"}
    if "random" in features:
        spec["random_coefficients"] = [*random, *(terms[4:5] if HOME in random else [])]
    if has_outside:
        spec["outside_option"] = "foreign"
    allowed, keywords = np.ones((len(residents), len(programs)), dtype=bool), {}
    if "available" in features:
        allowed = rng.uniform(size=allowed.shape) < 0.5
        allowed |= np.equal.outer(residents.program.to_numpy(), programs.program.to_numpy())
        keywords["pairs"] = residents[["market", "resident"]].merge(programs[["market", "program"]])
        keywords["pairs"]["available"] = 1 * allowed.ravel()
    return residents, programs, spec, keywords, allowed


def term_matrix(term, residents, programs):
    apart = kilometres(residents.home_lat, residents.home_lon, programs.lat, programs.lon)
    factors = {name: programs[name].to_numpy()[None] for name in ("pay", "size")}
    factors |= {name: residents[name].to_numpy()[:, None] for name in ("foreign", "x1")}
    factors[HOME] = np.equal.outer(residents.home.to_numpy(), programs.area.to_numpy())
    factors[DISTANCE] = np.log1p(apart)
    return np.prod(np.broadcast_arrays(np.ones(apart.shape), *map(factors.get, term.split(":"))), 0)


def by_hand(values, residents, programs, unobserved, draw):
    """Return (residents, programs + 1): utilities, with the outside option last."""
    utility = np.zeros((len(residents), len(programs) + 1))
    utility[:, :-1] = values.get("program_sd:unobserved", 1.0) * unobserved.quality[draw]
    utility[:, -1] = -np.inf
    if "outside:Intercept" in values:
        utility[:, -1] = values["outside:Intercept"] + values["outside:foreign"] * residents.foreign
    tastes = iter(unobserved.coefficients[draw].astype(float))
    for name, value in values.items():
        part, term = name.split(":", 1)
        if name == IDIOSYNCRATIC:
            columns = unobserved.tastes[draw][:, None] + np.arange(len(programs) + 1)
            utility += value * GUMBEL_TASTES.table[columns].astype(float)
        elif part in ("utility", "taste_sd"):
            weight = value * next(tastes)[:, None] if part == "taste_sd" else value
            utility[:, :-1] += weight * term_matrix(term, residents, programs)
    return utility


@pytest.mark.parametrize("features", COMBINATIONS, ids="+".join)
@pytest.mark.parametrize("random", [["size"], ["size", HOME]], ids=["summed", "apart"])
def test_no_pair_blocks_and_the_plain_loop_agrees(features, random, monkeypatch):
    if HOME in random:  # the rows that no draw changes are then not added up in advance
        monkeypatch.setattr("medmatch_dist.match.model.assignment.by_rows._MOST_SUMMED", 0)
    seed = COMBINATIONS.index(features)
    residents, programs, spec, keywords, allowed = market_with(features, random, seed)
    design = design_of(residents, programs, spec, keywords)
    (market,), rng = design.markets, np.random.default_rng(seed)
    capacity = np.append(programs.capacity, len(residents))
    for _ in range(3):
        values = {
            n: abs(v) if "_sd:" in n else v for n in design.parameters for v in [rng.normal()]
        }
        if "outside" in features:
            values["outside:Intercept"] += 5 * values["utility:pay"]
        point, unobserved = np.array(list(values.values())), draw_unobserved(market, rng, 3)
        match = simulate(market, point, unobserved)[1]
        assert np.array_equal(match, simulate(market, point, unobserved.one(1))[0])
        chosen = np.where(match < 0, len(programs), match)

        merit = -residents["rank"].to_numpy()
        if "priority" not in features:
            merit = values["human_capital:x1"] * residents.x1.to_numpy() + unobserved.ability[1]
            merit += values["human_capital:x2"] * residents.x2.to_numpy()
        unrestricted = by_hand(values, residents, programs, unobserved, 1)
        utility = unrestricted.copy()
        utility[:, :-1][~allowed] = -np.inf
        own = utility[np.arange(len(residents)), chosen]
        rounding = 1e-6 * np.abs(unrestricted[:, :-1]).max()

        taken = np.bincount(chosen, minlength=len(capacity))
        assert (taken <= capacity).all() and np.isfinite(own[match >= 0]).all()
        weakest = np.full(len(capacity), np.inf)
        np.minimum.at(weakest, chosen, merit)
        would_admit = (taken < capacity) | (merit[:, None] > weakest)
        assert not (would_admit & (utility > own[:, None] + rounding)).any()

        plain = serial_dictatorship(utility, np.argsort(-merit), capacity)
        plain[plain < 0] = len(programs)
        if len(differing := np.flatnonzero(plain != chosen)):
            first = differing[merit[differing].argmax()]  # she must have faced a near-tie
            assert abs(utility[first, plain[first]] - own[first]) < rounding

        # The analyses' utilities may differ from these only by a constant for each resident.
        one = unobserved.one(1)
        theirs = np.column_stack(
            [utility_matrix(market, point, one, None), outside_utility(market, point, one)]
        )
        gaps = np.ma.masked_invalid(theirs - utility)
        assert gaps.ptp(axis=1).max() < rounding
        at_match = theirs[np.arange(len(residents)), chosen]
        np.testing.assert_allclose(match_utility(market, point, one, match), at_match, atol=1e-6)


def test_with_seats_to_spare_choices_follow_the_logit_formula():
    made = economy(0, outside=True, markets=1, programs=70)
    market = design_of(made.residents, made.programs, made.spec, {}).markets[0]
    market = market.with_programs(market.capacity + 10**4, market.program_values)
    scale, draws = 2.0, 400
    values = made.truth | {IDIOSYNCRATIC: scale * GUMBEL_SD, "outside:Intercept": 17.0}
    unobserved = draw_unobserved(market, np.random.default_rng(0), draws)
    unobserved.quality[:] = 0.0
    matches = simulate(market, np.array(list(values.values())), unobserved)
    means = by_hand(values | {IDIOSYNCRATIC: 0.0}, made.residents, made.programs, unobserved, 0)
    expected = draws * special.softmax(means / scale, axis=1).sum(axis=0)
    counts = np.bincount(matches.ravel() % 71, minlength=71)
    assert 0.1 < counts[-1] / counts.sum() < 0.5
    assert stats.chisquare(counts, expected).pvalue > 0.001


def test_the_table_of_tastes_is_a_standardised_gumbel_without_serial_correlation():
    table = GUMBEL_TASTES.table.astype(float)
    assert abs(table.mean()) < 1e-4 and abs(table.std() - 1) < 1e-4
    assert stats.skew(table) == pytest.approx(float(stats.gumbel_r.stats(moments="s")), abs=0.002)
    assert max(abs(table[lag:] @ table[:-lag]) for lag in range(1, 20)) < 4.5 * np.sqrt(len(table))


def test_the_choice_moments_equal_their_definitions():
    made = economy(1, outside=True, distance=True, markets=1, programs=90)
    spec = made.spec | {"utility": f"{made.spec['utility']} + {HOME}:x1"}
    problem = Problem(
        made.residents, made.programs, Spec(**spec), moments=Moments(weight_replicates=200)
    )
    market = problem._model.design.markets[0]
    matched = np.flatnonzero(market.observed >= 0)
    rows = pd.DataFrame({"j": market.observed[matched], "x": market.index[matched]})
    by_program = rows.groupby("j")
    m, n = by_program.x.transform("mean"), by_program.x.transform("size")
    d, seats, sizes = rows.x - m, market.capacity, by_program.size()
    expected = {
        "sorting:matched": len(rows),
        "sorting:resident_mean(index^2)": (rows.x**2).sum(),
        "within:index^3": (d**3).sum(),
        "within:index^2 x quality": (d**2 * market.quality[rows.j]).sum(),
        "within:index^2 x mean(index)": (d**2 * m).sum(),
        "sorting:index x empty_share": (rows.x * (1 - n / seats[rows.j])).sum(),
        "sorting:partly_filled": np.sqrt(sizes * (seats[sizes.index] - sizes)).sum(),
        "sorting:log1p(residents)": np.log1p(sizes).sum(),
    }
    for term in DISTANCE, f"{HOME}:x1":
        v = pd.Series(term_matrix(term, made.residents, made.programs)[matched, rows.j])
        w = v - v.mean()
        peers = ((w.groupby(rows.j).transform("sum") - w) / (n - 1)).where(n > 1, 0.0)
        expected[f"sorting:{term}"] = v.sum()
        expected[f"peer:{term}"] = (w * peers).sum()
        expected[f"sorting:{term} x mean(index)"] = (w * m).sum()
        expected[f"sorting:{term} x mean(index)^2"] = (w * m**2).sum()
        if term == DISTANCE:
            expected[f"sorting:{term}^2"] = (w**2).sum()
    observed = problem.observed_moments[list(expected)] * market.residents
    np.testing.assert_allclose(observed, list(expected.values()), rtol=1e-7, atol=1e-6)

    # Several draws at once give the sum of each alone.
    point = np.random.default_rng(0).uniform(size=len(problem.parameter_names))
    matches = simulate(market, point, draw_unobserved(market, np.random.default_rng(0), 3))
    each = sum(total_moments(market, match[None]) for match in matches)
    np.testing.assert_allclose(total_moments(market, matches), each, atol=1e-8)


def test_the_index_and_quality_are_the_first_canonical_pair():
    made = economy(2, markets=1)
    (market,) = design_of(made.residents, made.programs, made.spec, {}).markets
    matches = made.residents.merge(made.programs, on="program")
    x, z = (
        np.linalg.qr(matches[c] - matches[c].mean())[0] for c in (["x1", "x2"], ["pay", "size"])
    )
    quality = market.quality[market.observed]
    best = np.linalg.svd(x.T @ z, compute_uv=False)[0]
    assert np.corrcoef(market.index, quality)[0, 1] == pytest.approx(best)
    assert market.index @ made.residents.x1 > 0
    assert (market.index.std(), quality.std()) == pytest.approx((1, 1))
