"""Markets that are built from a survey's respondents."""

import numpy as np
import pytest

import medmatch_dist as mm

pytestmark = pytest.mark.xdist_group("shortage")


def test_markets_are_weighted_means_under_the_inclusion_rule(surveyed):
    tables, spec, survey = surveyed
    markets, answers = tables["markets"].copy(), tables["respondents"]
    thin = answers.market.isin(["H001", "H002"]) & (answers.year == 2007)
    answers = answers[~thin | (answers.groupby(["market", "year"]).cumcount() < 3)]
    markets.loc[markets.market == "H002", "workforce"] = 12
    built = mm.shortage.Problem(
        markets, spec, respondents=answers, survey=mm.shortage.Survey(**survey)
    )
    assert "2 of 360 markets are left out" in built.notes[0] and "H001" not in built.markets.index
    row, own = built._model.table.frame.iloc[0], answers.query("market == 'H002' and year == 2007")
    assert row.wage == pytest.approx(np.average(own.wage, weights=own.weight))


def test_the_survey_bootstrap_varies_as_a_multinomial_sample_of_each_year(surveyed):
    tables, spec, survey = surveyed
    built = mm.shortage.Problem(**tables, spec=spec, survey=mm.shortage.Survey(**survey))
    responses, rng = built._model.setup.survey[0], np.random.default_rng(0)
    times = np.array([responses.resampled(rng) for _ in range(50)])
    year = responses.year[responses.market]
    assert all((np.bincount(year, each) == np.bincount(year)).all() for each in times)
    assert times.var(axis=0, ddof=1).mean() == pytest.approx(1, abs=0.02)
