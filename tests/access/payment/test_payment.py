import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import norm, t

import medmatch_dist as mm
from medmatch_dist.access.estimation.payment_stage import estimate_tastes
from medmatch_dist.access.payment import ridge_logit
from medmatch_dist.access.warning_kinds.estimation import PAYMENT_INFINITE
from tests.access import clinic
from tests.codes import the


def simulated(rng, choosers, years, spread):
    who, tastes = np.repeat(np.arange(choosers), years), spread * rng.normal(size=choosers)
    gains = rng.normal(size=(len(who), 2))
    terms = np.concatenate([gains[:, :, None], np.tile(np.eye(2), (len(who), 1, 1))], axis=2)
    utility = np.column_stack([0 * who, terms @ [1, -0.5, 0.3] + gains * tastes[who, None]])
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    return ridge_logit.PaymentChoices(terms, gains, chosen, who, choosers), tastes


def test_the_fit_maximises_the_penalised_likelihood():
    choices, _ = simulated(np.random.default_rng(0), 12, 8, 1.0)

    def loss(point):
        others = choices.terms @ point[:3] + choices.gains * point[3:][choices.chooser, None]
        utility = np.column_stack([np.zeros(len(others)), others])
        chosen = utility[np.arange(len(others)), choices.chosen]
        return np.sum(logsumexp(utility, axis=1) - chosen) + 0.35 * point[3:] @ point[3:]

    found = ridge_logit.fit_choices(choices, 0.7)
    np.testing.assert_allclose(
        np.concatenate(found[:2]), minimize(loss, np.zeros(15), tol=1e-9).x, atol=1e-5
    )


def test_standard_errors_are_the_larger_of_the_whole_hessians_and_the_clustered():
    choices, _ = simulated(np.random.default_rng(0), 12, 8, 1.0)
    fit = ridge_logit.fit_choices(choices, 0.7)
    shares = np.exp(choices.log_shares(*fit[:2]))[:, 1:]
    hessian, scores = np.diag([0.0] * 3 + [0.7] * 12), np.zeros((12, 15))
    for terms, gains, chosen, who, p in zip(*choices[:4], shares, strict=True):
        x = np.hstack([terms, np.outer(gains, np.arange(12) == who)])
        hessian += x.T @ (np.diag(p) - np.outer(p, p)) @ x
        scores[who] += ((np.arange(1, len(p) + 1) == chosen) - p) @ x
    scores[:, 3:] -= 0.7 * np.diag(fit.effects)
    inverse, factor = np.linalg.inv(hessian), 12 / 11 * (t.ppf(0.975, 11) / norm.ppf(0.975)) ** 2
    clustered = factor * np.sum((scores @ inverse) ** 2, axis=0)
    wanted = np.maximum(np.diag(inverse), clustered)[:3] ** 0.5
    np.testing.assert_allclose(ridge_logit.standard_errors(choices, fit), wanted, 1e-5)


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch):
    choices, _ = simulated(np.random.default_rng(0), 12, 8, 1.0)
    assert ridge_logit.fit_choices(choices, 0.7).converged
    monkeypatch.setattr(ridge_logit, "_STEPS", 2)
    assert not ridge_logit.fit_choices(choices, 0.7).converged
    assert ridge_logit.score_fold(choices, choices.chooser < 2, [0.7]).unconverged_fits == 1


def test_a_move_that_is_made_once_does_not_decide_the_penalty():
    rng, penalties = np.random.default_rng(1), np.logspace(2, -2, 9)
    choices, _ = simulated(rng, 40, 10, 2.0)
    folds = ridge_logit.panel_folds(choices.chooser, 5, rng)
    rare = np.zeros((400, 2, 1))
    rare[np.flatnonzero(choices.chosen == 0)[:8], 1] = 1
    never = choices._replace(terms=np.concatenate([choices.terms, rare], axis=2))
    errors = ridge_logit.standard_errors(never, ridge_logit.fit_choices(never, 1.0))
    assert np.isnan(errors).tolist() == [False, False, False, True]
    rare[np.flatnonzero(choices.chosen == 2)[0], 1] = 1
    once = choices._replace(terms=np.concatenate([choices.terms, rare], axis=2))
    chosen = []
    for each, left_out in (never, 0), (once, 1):
        found = [ridge_logit.score_fold(each, folds == k, penalties) for k in range(5)]
        assert sum(fold.choices_left_out for fold in found) == left_out
        losses = np.array([fold.losses for fold in found])
        chosen.append(ridge_logit.choose_penalty(penalties, losses)[0])
    assert chosen[0] == chosen[1]


def test_a_taste_with_no_finite_estimate_is_not_called_harmless():
    tables, spec, _ = clinic.example(years=range(2011, 2015))
    doctors = tables["physicians"]
    doctors["keen"] = 1 * ((doctors.payment_model == "cap") & (doctors.experience > 0.5))
    keys = {"base": "ffs", "taste": "keen", "penalties": [0.05], "folds": 2}
    model = clinic.problem(tables, spec, keys)._model
    found = estimate_tastes(model, pd.DataFrame({"penalty": [0.05], "chosen": 1}))
    table = found.tables["payment_choice"]
    assert table.name[table.std_error.isna()].tolist() == ["taste:keen"]
    assert PAYMENT_INFINITE.parts["moves_tastes"][True] in the(
        "access-payment-infinite", found.warnings
    )


def test_no_fold_has_a_physician_twice():
    who = np.repeat(np.arange(50), np.arange(50) % 12 + 1)
    folds = ridge_logit.panel_folds(who, 12, np.random.default_rng(0))
    assert not pd.MultiIndex.from_arrays([who, folds]).has_duplicates and len(set(folds)) == 12


def test_the_rule_takes_the_largest_penalty_within_an_error():
    losses = np.array([1.0, 0.58, 0.5, 0.55]) + np.array([[-0.1], [0.1]])
    penalty, _, errors = ridge_logit.choose_penalty(np.array([8.0, 4, 2, 1]), losses)
    assert penalty == 4 and errors == pytest.approx([0.1] * 4)


def test_cross_validation_finds_the_spread_of_tastes():
    rng, penalties = np.random.default_rng(1), np.logspace(2, -2, 13)
    choices, tastes = simulated(rng, 300, 12, 1.5)
    folds = ridge_logit.panel_folds(choices.chooser, 6, rng)
    losses = np.array(
        [ridge_logit.score_fold(choices, folds == k, penalties).losses for k in range(6)]
    )
    penalty, means, _ = ridge_logit.choose_penalty(penalties, losses)
    assert 1 / 3 < penalties[means.argmin()] * 1.5**2 < 3
    assert np.corrcoef(ridge_logit.fit_choices(choices, penalty).effects, tastes)[0, 1] > 0.8


def test_the_stage_reads_the_tables_and_feeds_the_matching():
    tables, spec, truth = clinic.example(years=range(2011, 2015))
    spec = spec | {"physician_utility": spec["physician_utility"] + " + taste_for_revenue:revenue"}
    keys = {
        "base": "ffs",
        "costs": "nearby_experience",
        "nearby": ["experience"],
        "nearby_within": 0.2,
    }
    problem = clinic.problem(tables, spec, keys | {"penalties": [0.05], "folds": 3}, starts=1)
    choices = problem._model.payment.choices
    plain, before = (clinic.Plain(tables, f"R1-{year}", truth) for year in (2012, 2011))
    paid = [
        (plain.observed * plain.revenue([model])).sum(axis=0) for model in ("ffs", "effs", "cap")
    ]
    gains = (np.array(paid[1:]) - paid[0]) / plain.doctors.capacity.to_numpy()
    np.testing.assert_allclose(choices.gains[:19], gains.T)
    names = problem._model.payment.names
    assert (
        choices.terms[:19, 1, names.index("cap:last[cap]")]
        == (before.doctors.payment_model == "cap")
    ).all()
    colleagues = plain.doctors[1:].query("location == 'R1-01'")
    assert choices.terms[0, 0, names.index("effs:nearby_experience")] == pytest.approx(
        colleagues.experience.mean()
    )

    result = problem.fit(serial=True)
    tastes = result.tables["payment_tastes"].set_index("payment_model")["mean"]
    assert tastes["cap"] > tastes["ffs"]
    assert result.parameters.status["physician:taste_for_revenue:revenue"] == "estimated"
    again = clinic.problem(tables, spec, keys | {"penalties": [0.05], "folds": 3})
    assert again.log_likelihood(result.parameters.estimate.to_dict()) == pytest.approx(
        result.log_likelihood, abs=1e-6
    )
    with pytest.raises(mm.InputError, match="no model 'fee'"):
        clinic.problem(tables, spec, {"base": "fee"})
