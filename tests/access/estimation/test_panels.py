"""The same people in several years, and shocks that bias the estimates."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.accuracy import access_shocks
from benchmarks.accuracy.access_panels import shocked
from medmatch_dist.access import Problem, Spec
from medmatch_dist.access.estimation import panel as years
from medmatch_dist.access.estimation.two_way import cluster_codes
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from tests.access import panel
from tests.codes import codes, the


def errors(result):
    return result.tables["standard_errors"].set_index("name")


def test_patients_who_stay_switch_the_errors_and_the_run_says_why():
    result = panel.fit(panel.tables(0))
    assert result.diagnostics["standard_errors"] == "panel" and result.warnings == []
    assert "as when patients stay" in result.notes[-1]
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    assert result.diagnostics["lasting_share"] == pytest.approx(
        np.mean(0.9 ** lags[lags > 0]), abs=0.06
    )
    expected = np.sqrt(np.sum(0.9**lags) / 6)
    assert (errors(result).panel / errors(result).sandwich).values == pytest.approx(
        expected, rel=0.1
    )


def test_new_people_every_year_keep_the_sandwich():
    result = panel.fit(panel.tables(0, stay=0.0))
    assert result.diagnostics["standard_errors"] == "sandwich" and result.warnings == []
    assert "nothing that lasts" in result.notes[-1]


@pytest.mark.parametrize("method", ["sandwich", "cluster"])
def test_a_chosen_method_that_ignores_them_is_warned_of_and_the_advice_ends_that(method):
    made = panel.tables(1)
    warning = the("access-recurring-counts", panel.fit(made, standard_errors=method).warnings)
    assert 'standard_errors = "panel"' in warning
    assert panel.fit(made, standard_errors="panel").warnings == []


def years_of(made):
    spec = Spec(**panel.SPEC | {"patient_utility": "need + hours + reform"})
    model = Problem(**made, spec=spec)._model
    return [years.Year(*each) for each in zip(model.estimated, cluster_codes(model), strict=True)]


POINT = np.array([0.0, 0.6, -3.0, 0.2, -2.0, 0.8])


def test_a_counts_influence_is_what_it_adds_to_the_score():
    """The counts are those that the model expects, so that no residual adds to the change."""
    market = years_of(panel.tables(0, types=6, physicians=4, reform=True))[-1].market
    sides, at = Sides.of(market), Likelihood(Sides.of(market), Counts.of(market), POINT)
    expected = np.block([[np.add(*at.fitted), at.unmatched[0][:, None]], [at.unmatched[1], 0.0]])

    def score(table):
        X, U, V = table[:-1, :-1], table[:-1, -1], table[-1, :-1]
        return Likelihood(
            sides, Counts(np.arange(X.size), X.ravel(), U, V, U + X.sum(1), V + X.sum(0)), POINT
        ).gradient

    steps = 1e-4 * np.diag(np.sqrt(expected).ravel()).reshape(-1, *expected.shape)
    numerical = np.array([score(expected + step) - score(expected - step) for step in steps]) / 2e-4
    assert at.count_influences(np.arange(6)).reshape(6, -1) == pytest.approx(numerical.T, abs=1e-4)


def test_blocks_of_types_and_other_regions_add_up_as_people_come_and_go(monkeypatch):
    made = panel.tables(0, reform=True, years=4)
    for name, column, gone in ("patients", "type", 3), ("physicians", "physician", 5):
        for table in name, "pairs":
            made[table] = made[table].query(f"not ({column} == {gone} and market == 'R-2011')")
    elsewhere = {name: t.assign(market="S" + t.market) for name, t in made.items()}
    for name in "physicians", "pairs":
        elsewhere[name]["physician"] += 100

    def variance(tables):
        own = years_of(tables)
        return years.score_variance(own, years.recurrence(own, POINT), POINT)

    whole = variance(made)
    assert variance({k: pd.concat([made[k], elsewhere[k]]) for k in made}) == pytest.approx(
        2 * whole
    )
    monkeypatch.setattr(years, "_VALUES_AT_ONCE", 2000)
    monkeypatch.setattr(years, "_VALUES_FOR_A_PAIR", 1)
    assert variance(made) == pytest.approx(whole)


def test_a_small_shock_that_a_physician_keeps_shows_only_over_her_years(monkeypatch):
    monkeypatch.setitem(access_shocks.SHOCKS, "slight", (0, 0, 0.012, 0))
    tables = access_shocks.shocked_tables(0, "slight", years=8)
    result = panel.Problem(
        **tables, spec=access_shocks.SPEC, estimate=panel.Estimate(starts=2)
    ).fit(serial=True)
    assert (
        not result.diagnostics["overdispersed"]
        and result.diagnostics["standard_errors"] == "two_way"
    )
    assert "The same physicians have more or fewer matches" in result.notes[-1]


@pytest.mark.parametrize("side", ["physicians", "types"])
def test_shocks_that_bias_the_estimates_are_named_and_indicators_remove_the_bias(side):
    assert side in the("access-shocks-bias", shocked(side, 0)[0].warnings)
    result, truth = shocked(f"{side}, with indicators", 0)
    found = result.parameters.loc[list(truth)]
    assert np.abs((found.estimate - pd.Series(truth)) / found.std_error).max() < 3
    assert found.std_error.max() < 0.03 and "access-shocks-bias" not in codes(result.warnings)


def test_shocks_to_pairs_alone_draw_no_warning_of_bias():
    assert "access-shocks-bias" not in codes(shocked("pairs", 0)[0].warnings)
