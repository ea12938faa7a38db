"""Standard errors on overdispersed counts, and other maxima of the likelihood."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import eigh
from scipy.stats import chi2

import medmatch_dist as mm
from benchmarks.accuracy.access_shocks import SPEC, TRUTH, shocked_tables
from medmatch_dist.access.estimation.rivals import RivalCriteria, rival_maxima
from medmatch_dist.access.estimation.two_way import at_least, cluster_codes
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.warning_kinds.estimation import OVERDISPERSED, SWAPPED_TASTE
from medmatch_dist.report.html import render_html
from medmatch_dist.settings import changed_keys
from tests.access import clinic
from tests.codes import having, the


def problem(tables, spec=SPEC, **keys):
    return mm.access.Problem(**tables, spec=spec, estimate=mm.access.Estimate(starts=2, **keys))


@pytest.fixture(scope="module")
def tables():
    return shocked_tables(1, "all three", types=14, physicians=11, years=3)


@pytest.fixture(scope="module")
def fitted(tables):
    return problem(tables).fit(serial=True)


def slopes(function, point, step):
    moves = [function(point + h) - function(point - h) for h in step * np.eye(len(point))]
    return np.array(moves).T / (2 * step)


class PlainMarket:
    """Appendix G.1's linear system, with the side that waits in each pair held as at `point`.

    Its cells are the pairs, then the types' unmatched, then the physicians' open places.
    """

    def __init__(self, tables, market, point):
        types, doctors, pairs = (t[t.market == market] for t in tables.values())
        self.shape = rows, columns = len(types), len(doctors)
        self.row, self.column = pairs.type.to_numpy(), pairs.physician.to_numpy()
        need, one = types.need.to_numpy()[self.row], np.ones(len(pairs))
        quality, young = doctors[["quality", "young"]].to_numpy()[self.column].T
        terms = np.column_stack([one, need, quality, pairs.hours, one, need, young])
        sides = terms * (np.arange(7) < 4), terms * (np.arange(7) >= 4)
        self.margins = np.concatenate([types["count"], doctors.capacity]).astype(float)
        a, b = (np.exp(side @ point).reshape(self.shape) for side in sides)
        _, u, v, _ = clinic.alternate(a, b, *np.split(self.margins, [rows]))
        chooses = (u[:, None] * a < v * b).ravel()
        self.terms = np.where(chooses[:, None], *sides)
        self.chooser = np.where(chooses, self.row, rows + self.column)
        singles = np.eye(rows + columns)
        self.member = np.vstack([singles[self.row] + singles[rows + self.column], singles])
        matches = pairs.matches.to_numpy(float)
        self.outside = self.margins - matches @ self.member[: len(pairs)]
        self.counts = np.concatenate([matches, self.outside])
        self.weights = self.member.sum(axis=1)

    def logs(self, point, margins):
        singles = np.eye(len(margins))
        cells = np.vstack([np.exp(self.terms @ point)[:, None] * singles[self.chooser], singles])
        return np.log(cells @ np.linalg.solve(self.member.T @ cells, margins))

    def scores(self, point):
        return slopes(lambda x: self.logs(x, self.margins), point, 1e-5)

    def gradient(self, point):
        return self.weights * self.counts @ self.scores(point)

    def information(self, point, counts=None):
        counts = np.exp(self.logs(point, self.margins)) if counts is None else counts
        return self.scores(point).T * self.weights * counts @ self.scores(point)

    def influence(self, point):
        """What one more in each cell adds to the score, through the margins too."""
        own = self.weights[:, None] * self.scores(point)
        shifts = slopes(lambda m: np.exp(self.logs(point, m)), self.margins, 1e-2)
        return own - self.member @ shifts.T @ own


@pytest.fixture(scope="module")
def plain(tables, fitted):
    """Every covariance, from dense arrays and numerical derivatives, and the information."""
    point = fitted.parameters.estimate.to_numpy()
    markets = [PlainMarket(tables, year, point) for year in range(3)]
    information = sum(m.information(point) for m in markets)
    bread = np.linalg.inv(-sum(slopes(m.gradient, point, 1e-4) for m in markets))
    middle, scores, slopes_of = 0, np.zeros((25, 7)), np.zeros((25, 7, 7))
    for m in markets:
        influence, means = m.influence(point), np.exp(m.logs(point, m.margins))
        middle += influence.T * m.counts @ influence
        for k, x in enumerate(m.terms):
            residual = m.counts[k] - m.outside[m.chooser[k]] * np.exp(x @ point)
            for cluster in m.row[k], 14 + m.column[k]:
                scores[cluster] += influence[k] * residual
                slopes_of[cluster] += means[k] * np.outer(influence[k], x)
    np.testing.assert_allclose(
        scores[:14].sum(0), sum(m.gradient(point) for m in markets), atol=0.1
    )
    inverse = np.linalg.inv(information)
    effects = [
        sum(np.linalg.matrix_power(inverse @ own, k) for k in range(4)) @ inverse @ score
        for own, score in zip(slopes_of, scores, strict=True)
    ]
    clusters = np.where(np.arange(len(effects)) < 14, 14, len(effects) - 14)
    effects *= stats.t.ppf(0.975, clusters - 1)[:, None] / stats.norm.ppf(0.975)
    covariances = {
        "sandwich": bread @ middle @ bread,
        "hessian": bread,
        "outer_product": np.linalg.inv(sum(m.information(point, m.counts) for m in markets)),
        "cluster": 3 * bread @ np.cov([m.gradient(point) for m in markets], rowvar=False) @ bread,
        "two_way": sum(np.outer(effect, effect) for effect in effects),
    }
    return covariances, information, markets


def test_every_method_agrees_with_plain_numpy(fitted, plain):
    covariances, _, markets = plain
    errors = fitted.tables["standard_errors"]
    for method, covariance in covariances.items():
        np.testing.assert_allclose(errors[method], np.diag(covariance) ** 0.5, 2e-4, err_msg=method)
    np.testing.assert_allclose(fitted.covariance, covariances["two_way"], rtol=1e-4)
    point = fitted.parameters.estimate.to_numpy()
    means = np.concatenate([np.exp(m.logs(point, m.margins))[:154] for m in markets])
    seen = np.concatenate([m.counts[:154] for m in markets])
    pearson = ((seen - means) ** 2 / means)[means >= 1]
    assert fitted.diagnostics["dispersion"] == pytest.approx(pearson.sum() / (len(pearson) - 7))


def test_without_a_usable_hessian_the_sandwich_uses_the_information(tables, plain, monkeypatch):
    covariances, information, _ = plain
    monkeypatch.setattr(Likelihood, "curvature", -np.eye(7))
    result = problem(tables, standard_errors="sandwich").fit(serial=True)
    swap = np.linalg.inv(covariances["hessian"] @ information)
    wanted = np.diag(swap @ covariances["sandwich"] @ swap.T) ** 0.5
    np.testing.assert_allclose(result.parameters.std_error, wanted, rtol=2e-4)
    assert the("access-kink", result.warnings)


def test_distances_between_maxima_allow_for_the_scatter(fitted, plain):
    covariances, information, _ = plain
    ratios = eigh(covariances["two_way"], np.linalg.inv(information), eigvals_only=True)
    search = fitted.tables["search"]
    assert fitted.diagnostics["likelihood_scale"] == pytest.approx(ratios.mean(), rel=1e-4)
    np.testing.assert_allclose(search.adjusted_below_best, search.below_best / ratios.mean(), 1e-4)
    found = RivalCriteria.of(np.ones(7), information @ covariances["two_way"])
    falls = np.random.default_rng(0).normal(size=(100_000, 7)) ** 2 @ ratios / 2
    assert 0.005 < np.mean(falls / found.scale > found.limit) < 0.02
    assert RivalCriteria.of(np.ones(4), 3 * np.eye(4))[1:] == pytest.approx(
        (3, chi2.isf(0.01, 4) / 2)
    )


def test_two_way_errors_are_never_below_the_sandwich():
    turn = np.random.default_rng(0).normal(size=(3, 3))
    found = at_least(turn @ np.diag([9, 0, 1]) @ turn.T, turn @ np.diag([1, 2, 4]) @ turn.T)
    np.testing.assert_allclose(found, turn @ np.diag([9, 2, 4]) @ turn.T)
    small = shocked_tables(1, "none", types=5, physicians=3)
    spec = mm.access.Spec(patient_utility="hours + C(type)", physician_utility="C(physician)")
    result = problem(small, spec, standard_errors="two_way").fit(serial=True)
    errors = result.tables["standard_errors"].dropna()
    assert len(errors) and (errors.two_way >= errors.sandwich * (1 - 1e-9)).all()
    assert "physician (3)" in str(having("access-few-clusters", result.warnings))


def test_overdispersion_switches_the_default_but_not_a_choice(tables, fitted):
    assert fitted.diagnostics["standard_errors"] == "two_way"
    assert "standard_errors =" not in the("access-overdispersed", fitted.warnings)
    chosen = problem(tables, standard_errors="sandwich").fit(serial=True)
    assert chosen.parameters.estimate.equals(fitted.parameters.estimate)
    assert list(chosen.parameters.std_error) == list(fitted.tables["standard_errors"].sandwich)
    assert '"sandwich"' in the("access-overdispersed", chosen.warnings)
    # A run folder tells the two jobs apart, and each one's saved settings give its choice again.
    assert list(changed_keys(chosen.job, fitted.job, {})) == ["estimate.switch_errors"]
    for result, switches in (chosen, False), (fitted, True):
        assert mm.access.Estimate(**result.job["estimate"]).may_switch_errors is switches

    keys = {"draws": 10, "definitions": ["no_waiting"]}
    wide, narrow = (
        problem(tables).analyze("access", at, serial=True, **keys).tables["access"].std_error[0]
        for at in (fitted, chosen)
    )
    assert wide > 2 * narrow > 0


def test_clean_counts_keep_the_sandwich():
    result = problem(shocked_tables(1, "none", types=14, physicians=11)).fit(serial=True)
    assert result.diagnostics["standard_errors"] == "sandwich" and result.warnings == []
    assert list(result.tables["standard_errors"]) == [
        "name",
        "sandwich",
        "outer_product",
        "hessian",
    ]


def test_a_physicians_shock_is_found_where_no_pair_shows_it():
    tables = shocked_tables(1, "none", types=100, physicians=12)
    types, doctors, pairs = tables.values()
    factors = np.random.default_rng(0).normal(0, 0.05, 12)
    more = pairs.matches * factors[pairs.physician]
    pairs["matches"] += more
    types["count"] += more.groupby(pairs.type).sum()
    doctors["capacity"] += more.groupby(pairs.physician).sum()
    result = problem(tables).fit(serial=True)
    assert result.diagnostics["dispersion"] < 1.5
    assert result.diagnostics["standard_errors"] == "two_way"
    warning = the("access-overdispersed", result.warnings)
    assert warning.startswith(OVERDISPERSED.parts["counts"]["physicians"])


def test_the_statistics_of_scatter_average_one_under_chance():
    made = problem(shocked_tables(1, "none", types=14, physicians=11))
    (market,), point = made._model.estimated, np.array(list(TRUTH.values()))
    sides, counts, rng = Sides.of(market), Counts.of(market), np.random.default_rng(0)
    at = Likelihood(sides, counts, point)
    exact = Counts.of(replace(market, matches=np.add(*at.fitted)))
    sums = sum(
        Likelihood(sides, exact.resampled(rng), point).scatter.pearson_sums for _ in range(300)
    )
    assert sums[1:3, 0] / sums[1:3, 1] == pytest.approx([1, 1], abs=0.1)


def test_a_cluster_is_one_id_over_years_and_one_location():
    tables, spec, _ = clinic.example()
    codes = cluster_codes(clinic.problem(tables, spec)._model)
    types, physicians = (len(set(np.concatenate(side))) for side in zip(*codes, strict=True))
    assert types == len(tables["patients"].groupby(["type", "location"]))
    assert physicians == tables["physicians"].physician.nunique()


def test_a_rival_is_named_once_and_only_if_it_is_close_and_different():
    names = ["patient:x", "physician:x", "physician:lost"]
    points = np.array([[1, 0, 0], [1.1, 0, 50], [0, 1, 0], [0, 1.1, 0], [5, 5, 0], [9, 9, 0]])
    below = np.array([0, 1, 3, 4, 20, 30])
    starts = pd.DataFrame({"start": list("abcdef"), "below_best": 100 * below})
    starts = starts.assign(adjusted_below_best=below, outcome=[*["converged"] * 5, "no"])
    found = rival_maxima(names, starts, points, RivalCriteria(np.array([0.1, 0.1, np.nan]), 100, 6))
    table = found.tables["rival_maxima"]
    assert dict(zip(table.start, table.verdict, strict=True)) == {
        "c": "not ruled out",
        "e": "ruled out",
    }
    assert table.standard_errors_apart[:2].tolist() == [-10, 10]
    (warning,) = found.warnings
    assert warning.code == "access-rival-maximum"
    assert SWAPPED_TASTE.format(term="x", side="physicians'", other_side="patients'") in warning
    assert "lost" not in warning


def test_in_the_marriage_table_either_side_may_mind_the_age_gap(reference_data):
    margins = pd.read_csv(reference_data / "choo_siow/margins.csv")
    pairs = pd.read_csv(reference_data / "choo_siow/marriages.csv")
    pairs = pairs.set_axis(["type", "physician", "matches"], axis=1)
    pairs["gap"] = (pairs.type - pairs.physician - 2).abs()
    tables = {
        "patients": margins.assign(type=margins.age, count=margins.men_available),
        "physicians": margins.assign(physician=margins.age, capacity=margins.women_available),
        "pairs": pairs,
    }
    spec = {f"{s}_utility": f"{s}.age + I({s}.age ** 2) + gap" for s in ("patient", "physician")}
    marriages = clinic.problem(tables, spec, starts=16)
    result = marriages.fit(serial=True)
    swapped = SWAPPED_TASTE.format(term="gap", side="physicians'", other_side="patients'")
    assert any(swapped in warning for warning in having("access-rival-maximum", result.warnings))
    rival = result.tables["rival_maxima"].query("verdict == 'not ruled out'")
    values = rival[:8].set_index("name").estimate.to_dict()
    fall = result.log_likelihood - marriages.log_likelihood(values)
    scale = result.diagnostics["likelihood_scale"]
    assert fall > 10_000 and fall / scale == pytest.approx(rival.adjusted_below_best.iloc[0])
    assert "The data do not rule all of them out" in render_html(result, draw=False)[0]


def test_a_separated_category_is_blamed_alone():
    """No type that is rare but not old has a match, which neither term shows by itself."""
    tables = shocked_tables(1, "none", types=20, physicians=11)
    types, pairs = tables["patients"], tables["pairs"]
    types["rare"], types["rare_old"] = 1 * (types.type < 4), 1 * (types.type < 2)
    lost = pairs.matches * pairs.type.isin([2, 3])
    types["count"] -= lost.groupby(pairs.type).sum()
    tables["physicians"]["capacity"] -= lost.groupby(pairs.physician).sum()
    pairs["matches"] -= lost
    spec = SPEC.model_copy(update={"patient_utility": SPEC.patient_utility + " + rare + rare_old"})
    result = problem(tables, spec).fit(serial=True)
    found = result.parameters
    assert list(found.index[found.std_error.isna()]) == ["patient:rare", "patient:rare_old"]
    assert " patient:rare, patient:rare_old:" in the("access-not-identified", result.warnings)
    rest = {name: t[~t.type.isin([2, 3])] if "type" in t else t for name, t in tables.items()}
    spec = SPEC.model_copy(update={"patient_utility": SPEC.patient_utility + " + rare_old"})
    wanted = problem(rest, spec).fit(serial=True).parameters.drop("patient:rare_old")
    for column in "estimate", "std_error":
        np.testing.assert_allclose(found[column][wanted.index], wanted[column], atol=1e-4)
