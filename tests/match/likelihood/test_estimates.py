"""Estimates with an observed order, and their standard errors."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.match.estimators.likelihood import choices as choices_module
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding, Likelihood
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.runtime.pool import SerialPool
from medmatch_dist.runtime.streams import stream
from medmatch_dist.storage import locate
from tests.codes import having, the
from tests.match.extended import DISTANCE, GUMBEL_SD, HOME, IDIOSYNCRATIC, PAY, kilometres
from tests.match.known_utility import SPREAD, economy
from tests.match.likelihood import by_hand
from tests.match.likelihood.by_hand import NO_EFFECTS

pytestmark = pytest.mark.xdist_group("match_priority")
MADE = economy(0, programs=40, seats=(2, 6))


@pytest.fixture(scope="module")
def usual():
    problem = by_hand.problem(MADE)
    return problem, problem.fit(serial=True)


def assert_is_logit(result, names, terms, chosen, is_open):
    estimates, covariance, value = by_hand.conditional_logit(terms, chosen, is_open)
    np.testing.assert_allclose(result.parameters.estimate[names], estimates, atol=1e-4)
    np.testing.assert_allclose(result.covariance.loc[names, names], covariance, rtol=1e-3)
    assert result.log_likelihood == pytest.approx(value, abs=1e-8)


def test_without_effects_it_is_a_plain_conditional_logit():
    made = economy(1, programs=25, seats=(0, 5), filled=1.2)  # some residents find no seat
    chosen, is_open = by_hand.choice_sets(made.residents, made.programs)
    terms, chose = by_hand.usual_terms(made.residents, made.programs), chosen >= 0
    result, names = by_hand.fit(made, fixed=NO_EFFECTS), list(made.truth)[:3]
    assert_is_logit(result, names, terms[chose], chosen[chose], is_open[chose, :-1])
    assert tuple(result.parameters.loc[IDIOSYNCRATIC, ["estimate", "status"]]) == (
        GUMBEL_SD,
        "fixed",
    )
    assert "the observed part alone" in result.diagnostics["desirability"]
    assert result.diagnostics["choices"] == (is_open.sum(axis=1) > 1).sum()


def test_so_it_is_with_distance_an_interaction_choice_sets_and_an_outside_option(monkeypatch):
    monkeypatch.setattr(choices_module, "_RESIDENTS_AT_ONCE", 16)
    made = economy(2, programs=20, distance=True, outside=True)
    people, places = made.residents, made.programs
    chosen, is_open = by_hand.choice_sets(people, places, outside=True)
    available = np.random.default_rng(0).random(is_open.shape) < 0.7
    available[np.arange(len(people)), chosen] = available[:, -1] = True
    pairs = people[["market", "resident"]].merge(places.program, how="cross")
    pairs["available"] = 1 * available[:, :-1].ravel()
    apart = np.log1p(kilometres(people.home_lat, people.home_lon, places.lat, places.lon))
    inside = places.pay, places["size"], np.outer(people.x1, places.pay), apart
    terms = np.zeros((*is_open.shape, 6))
    terms[:, :-1, :4] = np.stack(np.broadcast_arrays(*inside), axis=2)
    terms[:, -1, 4], terms[:, -1, 5] = 1, people.foreign
    names = [f"utility:{term}" for term in ("pay", "size", "x1:pay", DISTANCE)]
    spec = {"utility": f"pay + size + x1:pay + {DISTANCE}"}
    result = by_hand.fit(made, spec, {"pairs": pairs}, fixed=NO_EFFECTS)
    names += ["outside:Intercept", "outside:foreign"]
    assert_is_logit(result, names, terms, chosen, is_open & available)


def test_spains_choices_give_the_reference_logit_and_a_report(reference_data, tmp_path):
    shutil.copy(Path(__file__).parents[3] / "jobs/mir/job.toml", tmp_path)
    for name in "residents.csv", "programs.csv":
        shutil.copy(reference_data / "mir" / name, tmp_path)
    job = mm.load_job(tmp_path / "job.toml", {"estimate.fixed": NO_EFFECTS})
    logit = job.problem.fit(serial=True).parameters.round(2)[:6]
    assert logit.estimate.tolist() == [0.39, 1.42, -0.97, 0.62, 0.28, 1.34]
    assert logit.std_error.tolist() == [0.17, 0.11, 0.18, 0.11, 0.12, 0.09]
    result = mm.run(tmp_path / "job.toml", tmp_path / "run", serial=True)
    assert len(result.tables["desirability"]) == 309
    assert any("exactly full" in note for note in result.notes)
    assert "utility:madrid" in (tmp_path / "run/report.html").read_text("utf-8")


def test_standard_errors_are_the_curvature_of_the_likelihood_in_every_parameter(usual):
    problem, result = usual
    model, free = problem._model, result.parameters.status == "estimated"
    encoding = Encoding.of(model.estimator.space)
    likelihood = Likelihood(
        model.design.markets, encoding, SerialPool(model.estimator.held_markets())
    )
    # A move of 0.1 covariance[k] / sd[k] lowers the log likelihood by 0.005 if that is right.
    moves = 0.1 * (result.covariance.fillna(0) / result.parameters.std_error).T[free].to_numpy()
    points = result.parameters.estimate.to_numpy() + np.vstack([moves, -moves])
    values = [at.value for at in likelihood.evaluate(np.array([*map(encoding.point, points)]))]
    falls = result.log_likelihood - np.reshape(values, (2, -1))
    np.testing.assert_allclose(falls.mean(axis=0), 0.005, rtol=0.01)
    assert (falls > 0.0045).all()


def test_the_dollars_hold_the_truth_and_follow_the_salarys_unit(usual):
    table = usual[1].tables["willingness_to_pay"].set_index("name")
    assert list(table) == ["estimate", "std_error", "lower", "upper", "relative_to"]
    assert pd.Series(MADE.dollars).between(table.lower, table.upper).all()
    assert usual[1].warnings == []
    other = MADE._replace(
        residents=MADE.residents[::-1].assign(rank=7.5 * MADE.residents["rank"] - 40),
        programs=MADE.programs.assign(pay=1e4 * MADE.programs.pay + 1e6),
    )
    again = by_hand.fit(other, {"salary_unit": 1.0}, start={SPREAD: 3.0})
    for name in "willingness_to_pay", "desirability":
        pd.testing.assert_frame_equal(again.tables[name], usual[1].tables[name], rtol=1e-2, atol=5)


def test_the_truth_is_found_where_four_programs_in_five_are_empty():
    made = economy(0, markets=4, programs=100, seats=(10, 10), filled=0.08, spread=3.0)
    assert len(made.residents[["market", "program"]].drop_duplicates()) < 0.25 * 400
    result = by_hand.fit(made)
    table = result.parameters.drop(IDIOSYNCRATIC)
    assert (
        (table.estimate - pd.Series(made.truth).drop(IDIOSYNCRATIC)).abs() < 3 * table.std_error
    ).all()
    assert table.std_error[SPREAD] < 0.5 and result.warnings == []


def test_a_first_stage_adds_its_error():
    """Against a fit with the control as an ordinary column, moved by the first stage's error."""
    made = economy(3, programs=40, endogenous=True)
    result, places = by_hand.fit(made, fixed=NO_EFFECTS), made.programs
    first_stage = by_hand.problem(made)._model.design.first_stage.fit
    regressors, spec = places[first_stage.names].to_numpy(), {"instruments": ()}
    spec["utility"] = f"pay + size + {HOME} + control"

    def with_known_control(coefficients):
        known = made._replace(
            programs=places.assign(control=places.pay - regressors @ coefficients)
        )
        return by_hand.fit(known, spec, fixed=NO_EFFECTS).parameters[:4]

    plain = with_known_control(first_stage.coefficients)
    moves = [
        (with_known_control(first_stage.coefficients + 0.01 * error).estimate - plain.estimate)
        / 0.01
        for error in np.linalg.cholesky(first_stage.covariance).T
    ]
    expected = np.sqrt(plain.std_error**2 + np.sum(np.square(moves), axis=0))
    np.testing.assert_allclose(result.parameters.std_error[:4], expected, rtol=0.005)
    assert expected[PAY] > 1.05 * plain.std_error[PAY]


def test_a_spread_of_zero_gets_the_limit_of_a_likelihood_ratio_test():
    made = economy(2, programs=40, spread=0.0)
    result = by_hand.fit(made, {"relative_to": "pay"})
    assert tuple(result.parameters.loc[SPREAD, ["estimate", "status"]]) == (0, "at bound")
    limit = float(the("order-no-program-effects", result.warnings).split()[-2])  # before "(95%)"
    at_limit = by_hand.fit(made, fixed={SPREAD: limit}, standard_errors=False)
    assert 2 * (result.log_likelihood - at_limit.log_likelihood) == pytest.approx(3.84, abs=0.25)
    ratio = result.tables["ratios"].iloc[-1]
    assert ratio.lower == 0 < ratio.upper
    assert "sampling" not in at_limit.diagnostics


@pytest.mark.parametrize("unbounded", [["kind:group"], ["kind", "kind:group"]])
def test_terms_that_separate_the_choices_are_named_and_unbounded(unbounded):
    places = MADE.programs.assign(kind=1 * (np.arange(40) < 8))
    never = ~MADE.residents.program.isin(places.program[:8]) & (MADE.residents.x1 > 0)
    people = MADE.residents.assign(group=1 * (never if len(unbounded) == 1 else ~never))
    made = MADE._replace(residents=people, programs=places)
    result = by_hand.fit(made, {"utility": "pay + size + kind + kind:group"})
    names = [f"utility:{term}" for term in unbounded]
    assert result.parameters.query("status == 'not identified'").index.tolist() == names
    assert f" {', '.join(names)}: " in the("order-separation", result.warnings)
    paid = result.tables["willingness_to_pay"].set_index("name")
    assert paid.index[np.isinf(paid.lower) & np.isinf(paid.upper)].tolist() == names
    assert (result.tables["desirability"].std_error.isna() == (places.kind == 1)).all()


def test_bounds_fixed_values_and_holdout():
    two = economy(0, markets=2, programs=40, seats=(2, 6))  # its first market is MADE's
    bounded = by_hand.fit(two, bounds={PAY: (0.0, 1.0)}, holdout=["m1"], standard_errors=False)
    fixed = by_hand.fit(MADE, fixed={PAY: 1.0}, standard_errors=False)
    np.testing.assert_allclose(bounded.parameters.estimate, fixed.parameters.estimate, atol=1e-3)
    assert bounded.parameters.status[PAY] == "at bound"
    warning = the("match-at-bound", bounded.warnings)
    assert "utility:pay" in warning and "(1)" in warning


def test_a_reversed_order_is_noticed(usual):
    result = by_hand.fit(MADE._replace(residents=MADE.residents.eval("rank = -rank")))
    assert having("order-reversed", result.warnings)
    backwards = result.diagnostics["reversed_log_likelihood"]
    assert backwards == pytest.approx(usual[1].log_likelihood, abs=0.1)


def test_effects_that_persist_across_markets_are_noticed():
    twice = MADE._replace(
        residents=pd.concat([MADE.residents, MADE.residents.assign(market="m1")]),
        programs=pd.concat([MADE.programs, MADE.programs.assign(market="m1")]),
    )
    made = twice._replace(spec=MADE.spec | {"utility": f"pay + {HOME}", "shared_quality": []})
    assert having("order-persistent-effects", by_hand.fit(made, standard_errors=False).warnings)


def test_a_resumed_estimate_computes_nothing_again(usual, tmp_path):
    session, store = usual[0]._session, CheckpointStore(locate(tmp_path))
    first = session.estimate(
        SerialPool(session.model.estimator.held_markets(), 0, store), lambda _: None
    )
    store.save()
    without_markets = SerialPool({}, 0, CheckpointStore(locate(tmp_path)))
    for name, table in session.estimate(without_markets, lambda _: None).tables.items():
        pd.testing.assert_frame_equal(table, first.tables[name], check_exact=True)


def test_parameter_draws_have_the_estimates_covariance(usual):
    problem, result = usual
    table, model = result.parameters, problem._model
    saved = SavedDistribution.load(result.diagnostics, problem.parameter_names)
    draws = model.estimator.draws(
        saved, table.estimate.to_numpy(), 2000, stream(model.seed, "test")
    )
    np.testing.assert_allclose(draws.std(axis=0), table.std_error.fillna(0), rtol=0.06, atol=1e-9)


def test_the_bootstrap_agrees_with_the_standard_errors(usual):
    """Two independent routes to one spread, which 40 replicates give to about 11%."""
    problem, result = usual
    after = problem.analyze("bootstrap", result, replicates=40, serial=True)
    table = after.tables["bootstrap"].query("table == 'parameters' and sandwich > 0")
    assert len(table) == 4 and (table.std_error / table.sandwich).between(1 / 1.5, 1.5).all()
    assert ((table["median"] - table.estimate).abs() < 0.7 * table.sandwich).all()
    assert after.tables["bootstrap_replicates"].columns[-1] == "log_likelihood"


def test_slices_are_the_likelihood_and_there_is_no_scale_profile(usual):
    problem, result = usual
    after = problem.analyze("slices", result, steps=1, serial=True)
    table = after.tables["slices"]
    np.testing.assert_allclose(table.objective - table.rise, -2 * result.log_likelihood)
    assert IDIOSYNCRATIC not in set(table.name) and (table.rise > -1e-6).all()
    with pytest.raises(mm.InputError, match="does not apply with spec"):
        problem.analyze("scale_profile", result, serial=True)
    with pytest.raises(mm.InputError, match="is 2, but the likelihood"):
        problem.analyze("slices", result, parameters={IDIOSYNCRATIC: 2.0}, serial=True)


def test_few_programs_for_their_terms_are_noticed_unless_they_have_no_effects(usual):
    few = economy(0, programs=12, seats=(2, 6))
    assert "12" in the("order-few-programs", by_hand.fit(few, standard_errors=False).warnings)
    plain = by_hand.fit(few, fixed=NO_EFFECTS, standard_errors=False)
    assert not having("order-few-programs", plain.warnings + usual[1].warnings)


def test_ratios_turn_to_another_term_if_the_chosen_one_is_zero():
    made = MADE._replace(spec=MADE.spec | {"relative_to": HOME})
    result = by_hand.fit(made, fixed={f"utility:{HOME}": 0.0}, standard_errors=False)
    assert PAY in the("match-zero-denominator", result.warnings)
    assert set(result.tables["ratios"].relative_to) == {PAY}
