"""Which columns may share quality, and the draws that follow from their shares."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist import InputError
from medmatch_dist.match import Columns, Problem, Spec
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.estimators.simulated_moments.variance.resampling import resamples
from medmatch_dist.match.example import make_example
from medmatch_dist.match.model.shards import Shard, shard_unobserved
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.moments.sums import total_moments
from medmatch_dist.runtime.pool import Cache, SerialPool
from tests.match import panel
from tests.match.likelihood.by_hand import problem
from tests.match.reference import serial_dictatorship


@pytest.fixture(scope="module")
def made():
    return panel.economy(0, years=3, programs=40, replaced=0.25, areas=5)


def columns(made, **spec):
    found = problem(made, spec)
    chosen = found._model.design.quality_columns
    return dict(zip(chosen.names, chosen.is_tested.tolist(), strict=True)), " ".join(found.notes)


def test_by_default_the_id_is_included_and_the_columns_of_same_are_tested(made):
    assert columns(made)[0] == {"program": False, "area": True}
    assert columns(made, shared_quality=["hospital", "program"])[0] == {
        "program": False,
        "hospital": False,
    }
    assert columns(made, shared_quality=[])[0] == {}


def test_a_column_that_the_matches_cannot_show_is_left_out_with_the_reason(made):
    copied = made._replace(programs=made.programs.assign(name="St " + made.programs.program))
    names, notes = columns(copied, shared_quality=["program", "name", "market"])
    assert list(names) == ["program"]
    assert "'name', because it groups the programs just as 'program' does" in notes
    assert "'market', because the markets and the terms of utility" in notes
    assert "area" not in columns(made, utility=made.spec["utility"] + " + C(area)")[0]
    one_year = made._replace(
        **{k: getattr(made, k).query("market == 2001") for k in made._fields[:2]}
    )
    assert columns(one_year)[0] == {"area": True}
    assert "none of its values recurs" in columns(one_year, shared_quality=["program"])[1]


def test_program_stands_for_the_id_under_any_name(made):
    residents, programs = (table.rename(columns={"program": "code"}) for table in made[:2])
    spec = Spec(**made.spec, shared_quality=["program"])
    renamed = Problem(residents, programs, spec, columns=Columns(program="code"))
    assert renamed._model.design.quality_columns.names == ["code"]


def test_an_unknown_column_and_a_missing_value_are_named(made):
    with pytest.raises(InputError, match=r"spec.shared_quality: .* 'hospitl'.*hospital"):
        columns(made, shared_quality=["hospitl"])
    gap = made._replace(
        programs=made.programs.assign(hospital=lambda t: t.hospital.mask(t.index == 7))
    )
    with pytest.raises(InputError, match="column 'hospital'"):
        columns(gap, shared_quality=["hospital"])


def qualities(design, sharing):
    shards = [Shard(0, "test", block, 20, sharing) for block in range(150)]
    return np.hstack(
        [
            np.vstack([shard_unobserved(m, Cache(0), s).quality for s in shards])
            for m in design.markets
        ]
    )


def test_draws_have_the_covariance_of_their_shares_as_programs_come_and_go(made):
    design = problem(made)._model.design
    sharing = design.quality_columns.sharing(np.array([0.5, 0.3]))
    same = {
        name: np.equal.outer(*[made.programs[name].to_numpy(object)] * 2)
        for name in ("program", "area", "market")
    }
    expected = 0.5 * same["program"] + 0.3 * same["area"] + 0.2 * np.eye(len(made.programs))
    for each, target in (
        (sharing, expected),
        (sharing.one_market_at_a_time(), expected * same["market"]),
    ):
        found = np.cov(qualities(design, each).T)
        assert np.abs(found - target).max() < 5 * np.sqrt(2 / 3000)
        for value in np.unique(target):
            assert found[target == value].mean() == pytest.approx(value, abs=0.03)


def test_the_moments_vary_as_in_data_sets_that_are_made_by_hand(made):
    estimator, count, rng = problem(made)._model.estimator, 1200, np.random.default_rng(0)
    design, moments = estimator.design, estimator.moments
    by_hand = np.zeros((count, len(moments.index)))
    ids = pd.factorize(made.programs.program)[0]
    lasting = np.sqrt(0.9) * rng.normal(size=(count, ids.max() + 1))
    for market in design.markets:
        is_own = (made.programs.market == int(market.name)).to_numpy()
        programs, residents = (
            made.programs[is_own],
            made.residents.query(f"market == {market.name}"),
        )
        observed = (2 * programs.pay + programs["size"]).values + 1.5 * np.equal.outer(
            residents.home.values, programs.area.values
        )
        merit = (0.9 * residents.x1 - 0.7 * residents.x2).values
        for row, own in zip(by_hand, lasting[:, ids[is_own]], strict=True):
            utility = observed + own + np.sqrt(0.1) * rng.normal(size=len(own))
            order = np.argsort(-merit - rng.normal(size=len(merit)))
            match = serial_dictatorship(utility, order, market.capacity).astype(np.int32)
            row += total_moments(market, match[None])[moments.index] / market.residents / 3
    point = np.array([made.truth[name] for name in design.parameters])

    def spreads(share):
        sharing = design.quality_columns.sharing(np.array([share, 0.0]))
        simulator = Simulator(
            design.markets, moments, SerialPool(estimator.held_markets()), 0, sharing
        )
        return redrawn_moments(simulator, None, point, count, "test").std(axis=0)

    assert spreads(0.9) == pytest.approx(by_hand.std(axis=0), rel=0.12)
    assert np.max(by_hand.std(axis=0) / spreads(0.0)) > 1.3


def test_the_papers_bootstrap_draws_a_program_equally_often_in_all_its_years(made):
    times = []
    for market in problem(made)._model.design.markets:
        drawn = [
            r for block in range(25) for r in resamples(market, Shard(0, "test", block, 20), True)
        ]
        times.append(
            pd.DataFrame([np.bincount(r, minlength=40) for r in drawn], columns=market.program_ids)
        )
    stayed = times[0].columns.intersection(times[2].columns)
    assert 10 < len(stayed) < 40 and times[0][stayed].equals(times[2][stayed])
    counts = times[0].to_numpy()
    assert (counts.mean(), counts.var()) == pytest.approx((1, 1), abs=0.05)


@pytest.mark.slow
def test_the_first_stage_allows_for_salary_that_is_common_to_an_area():
    """The instrument is an area's own, so clustering by program would miss most of its error."""
    made, rng = (
        panel.economy(0, years=2, programs=120, instrument=True, areas=30),
        np.random.default_rng(0),
    )
    area, grant, rows = made.programs.area.values, rng.normal(size=30), []
    made = made._replace(spec=made.spec | {"priority": "rank", "human_capital": None})
    for _ in range(25):
        pay = 5 + 0.4 * grant[area] + 0.2 * rng.normal(size=30)[area] + 0.2 * rng.normal(size=240)
        drawn = made._replace(programs=made.programs.assign(pay=pay, grant=grant[area]))
        found = [problem(drawn, keys) for keys in ({}, {"shared_quality": []})]
        rows.append([each._model.design.first_stage.fit.covariance[-1, -1] for each in found])
    stage = found[0]._model.design.first_stage
    x = np.column_stack(
        [grant[area], made.programs["size"], np.eye(2)[made.programs.market - 2001]]
    )
    weights = np.linalg.pinv(x)[0]
    exact = 0.04 * (weights @ weights + np.sum(np.bincount(area, weights) ** 2))
    default, by_program = np.mean(rows, axis=0) / exact
    assert 0.85 < default < 1.4 and by_program < 0.5
    assert stage.wild_errors(4000, 0, "test")[:, -1].var() == pytest.approx(rows[-1][0], rel=0.1)
    assert any("common to programs with the same 'area'" in note for note in found[0].notes)


def test_the_example_keeps_its_programs_only_if_asked():
    fresh, lasting = (make_example("small", 0, True, f).programs for f in ((), ["lasting_quality"]))
    assert (lasting.groupby("program")[["beds", "state", "rate"]].nunique() == 1).all(axis=None)
    salaries = [
        t.pivot(index="program", columns="market", values="salary").corr() for t in (fresh, lasting)
    ]
    assert abs(salaries[0].iloc[0, 1]) < 0.3 < 0.8 < salaries[1].iloc[0, 1]
