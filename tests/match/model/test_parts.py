"""Parameter blocks, unobservables and assignment rules, each against its plain statement."""

import numpy as np
import pytest

from medmatch_dist.match.model.assignment.by_rows_kernel import STRIDE
from medmatch_dist.match.model.assignment.rules import observed_order
from medmatch_dist.match.model.parameters import ParameterBlocks
from medmatch_dist.match.model.shards import draw_unobserved
from medmatch_dist.match.model.unobservables import TABLE_MARGIN
from tests.match.model.test_by_rows import design_of, market_with

TERMS = {"outside": ["Intercept"], "utility": ["pay", "size"], "human_capital": ["score"]}


def built(*features):
    residents, programs, spec, pair_tables, allowed = market_with(features, ["size"], 0)
    return design_of(residents, programs, spec, pair_tables), residents, programs, allowed


def test_the_order_of_a_vector_is_that_of_saved_runs_whatever_order_the_terms_come_in():
    spreads = {"program_sd": ["unobserved"], "idiosyncratic_sd": ["idiosyncratic"]}
    blocks = ParameterBlocks(spreads, TERMS, {"taste_sd": ["size"], "human_capital_sd": ["md"]})
    assert blocks.names == [
        "human_capital:score",
        "human_capital_sd:md",
        "utility:pay",
        "utility:size",
        "taste_sd:size",
        "taste_sd:idiosyncratic",
        "outside:Intercept",
        "program_sd:unobserved",
    ]
    assert blocks.positions("utility")[1] == 3
    assert blocks.split(np.arange(16).reshape(2, 8)).outside.tolist() == [[6], [14]]
    assert np.flatnonzero(blocks.flags("outside", "utility")).tolist() == [2, 3, 6]
    assert np.flatnonzero(blocks.each("is_sd")).tolist() == [4, 5, 7]
    assert np.flatnonzero(~blocks.each("in_utility_units")).tolist() == [0, 1]


def test_a_block_that_a_model_lacks_is_empty_and_can_be_added():
    blocks, wider = ParameterBlocks(TERMS), ParameterBlocks(TERMS, {"taste_sd": ["size"]})
    assert "taste_sd" not in blocks and "taste_sd" in wider
    assert blocks.split(np.ones(4)).taste_sd.size == 0
    points = wider.extended(np.arange(8.0).reshape(2, 4), "taste_sd", np.array([8, 9]))
    assert points.tolist() == [[0, 1, 2, 8, 3], [4, 5, 6, 9, 7]]
    with pytest.raises(KeyError):
        blocks.flags("misspelt")


def test_the_unobservables_take_numpys_numbers_from_one_stream_in_turn():
    (market,) = built("tastes", "random")[0].markets
    drawn, rng = draw_unobserved(market, np.random.default_rng(1), 21), np.random.default_rng(1)
    people, places = (21, market.residents), (21, market.programs)
    for part, shape in zip(drawn[:3], [people, places, (21, 1, market.residents)], strict=True):
        np.testing.assert_array_equal(part, rng.standard_normal(shape, dtype=np.float32))
    last = 2**20 - market.programs - 64
    np.testing.assert_array_equal(drawn.tastes, rng.integers(last, size=people, dtype=np.int32))
    assert STRIDE <= TABLE_MARGIN  # or else the kernel could read beyond the table


def test_which_programs_were_open_to_whom_by_replaying_the_match():
    design, residents, programs, allowed = built("tastes", "available", "priority")
    (market,), seats = design.markets, programs.set_index("program").capacity.to_dict()
    roster, expected = design.rosters[market.name], []
    for row in residents["rank"].to_numpy().argsort():
        is_open = allowed[row] & (programs.program.map(seats) > 0).to_numpy()
        expected.append(~is_open[roster.program_rows])
        if (chosen := residents.program.iloc[row]) in seats:
            seats[chosen] -= 1
    openings = observed_order(market).openings(market)
    closed = openings.closed(np.arange(market.residents), np.arange(market.programs))
    np.testing.assert_array_equal(closed, expected)


def test_a_resample_keeps_the_programs_ids_and_the_order_of_choice():
    design, residents, programs, _ = built("tastes", "priority")
    (market,), rng = design.markets, np.random.default_rng(0)
    who, where = rng.integers(market.residents, size=50), rng.integers(market.programs, size=20)
    taken, roster = market.take(who, where), design.rosters[market.name]
    listed = programs.set_index("program").loc[taken.program_ids]
    np.testing.assert_array_equal(listed.capacity, taken.capacity)
    assert listed.index.tolist() == programs.program.iloc[roster.program_rows[where]].tolist()
    ranks = residents["rank"].to_numpy()[roster.resident_rows[who]]
    assert ranks[observed_order(taken).order].tolist() == sorted(ranks)
