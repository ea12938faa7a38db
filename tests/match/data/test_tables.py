"""What is read from valid tables."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.match import Columns, Problem, Spec
from medmatch_dist.match.data.variation import measure_variation
from medmatch_dist.match.data.warning_kinds import MARKET_LEFT_OUT, UNMATCHED
from tests.match import economy
from tests.match.model.test_simulator import MODELS, design_of, term_matrix


def test_ids_are_text_and_whole_floats_join_integers():
    residents, programs = economy.tables(shapes=[(90, 1.2)])
    expected = economy.problem((residents, programs)).observed_moments
    as_floats = residents.assign(program=residents.program.str[1:].astype(float))
    as_integers = programs.assign(program=programs.program.str[1:].astype(int))
    np.testing.assert_allclose(economy.problem((as_floats, as_integers)).observed_moments, expected)
    with pytest.raises(mm.InputError, match="unknown program"):
        economy.problem((as_floats, programs.assign(program=programs.program.str[1:])))


def test_columns_under_other_names():
    residents, programs = economy.tables()
    names = {"market": "year", "program": "site", "resident": "id", "capacity": "seats"}
    renamed = (table.rename(columns=names) for table in (residents, programs))
    problem = Problem(*renamed, Spec(**economy.SPEC), columns=Columns(**names))
    assert problem.objective(economy.TRUTH) == economy.problem().objective(economy.TRUTH)


def test_optional_columns_have_stated_defaults():
    residents, programs = economy.tables(shapes=[(150, 0.8)])
    bare = (
        residents.drop(columns=["market", "resident"]),
        programs.drop(columns=["market", "capacity"]),
    )
    problem = economy.problem(bare)
    assert problem.markets.loc["all"].tolist() == [len(residents), 150, len(residents), 0, 0]
    assert {"no market column", "no capacity column"} <= {
        note[9:].split(",")[0] for note in problem.notes
    }


def test_unmatched_residents_and_empty_markets_are_reported():
    residents, programs = economy.tables(shapes=[(100, 1.25), (90, 0.9)])
    deserted = pd.concat([programs, programs.iloc[:5].assign(market="m7")])
    problem = economy.problem((residents, deserted))
    unmatched = residents.program.isna().sum()
    assert problem.markets.unmatched.to_dict() == {"m0": unmatched, "m1": 0}
    assert problem.warnings[0] == MARKET_LEFT_OUT(market="m7", has_both_sides=False)
    assert problem.warnings[1] == UNMATCHED(count=unmatched, reason="full")


def test_the_users_frames_are_left_alone():
    data = economy.tables()
    economy.problem(data)
    assert all(mine.equals(fresh) for mine, fresh in zip(data, economy.tables(), strict=True))


def test_variation_is_the_covariance_over_a_residents_seats():
    residents, programs = economy.tables(shapes=[(30, 0.9)])
    design = design_of(residents, programs, economy.SPEC | {"utility": MODELS["everything"][0]})
    terms = np.array([term_matrix(term, residents, programs) for term in design.utility])
    each = [np.cov(terms[:, i], fweights=programs.capacity, ddof=0) for i in range(len(residents))]
    np.testing.assert_allclose(measure_variation(design).utility, np.mean(each, axis=0), atol=1e-9)
