"""The estimate's standard errors by every method, with warnings where they may mislead."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.estimation.rivals import RivalCriteria
from medmatch_dist.access.estimation.search import Maximiser
from medmatch_dist.access.estimation.two_way import at_least, cluster_effects
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.optimize.ascent import LocalMaximum, quasi_newton
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.progress import Listener, Progress

# A direction with less information is not identified: the utilities' standard error exceeds 10.
_LEAST_INFORMATION = 0.01
_TINY_SHARE = 0.02  # a run warns if a side avoids waiting in a smaller share of matches
_OVERDISPERSED = 1.5  # the variance of counts, over the Poisson's, that is too much
_MANY_MARKETS = 30  # enough to cluster by market
_FEW_CLUSTERS = 10  # too few types or physicians to cluster by


def _market_statistics(market: Market, cache: Cache, point: Floats) -> Floats:
    """One market's part of `_Statistics`, in one array."""
    at = Likelihood(Sides.of(market, cache), Counts.of(market, cache), point)
    matrices = at.information, at.outer_product, at.curvature, at.score_variance
    parts = at.not_waiting, at.pearson_sums, at.gradient, *matrices
    return np.concatenate([part.ravel() for part in parts])


class _Statistics(NamedTuple):
    """The properties of `Likelihood` at the estimate, summed over the markets.

    `scores` has each market's gradient. It and the matrices are in the search's coordinates.
    """

    not_waiting: Floats
    pearson_sums: Floats
    scores: Floats
    information: Floats
    outer_product: Floats
    curvature: Floats
    score_variance: Floats


def _statistics(
    model: Model, maximiser: Maximiser, point: Floats, pool: Pool, listener: Listener
) -> _Statistics:
    markets, basis, size = model.estimated, maximiser.basis, len(point)
    tasks = [Task(_market_statistics, m.name, slot, (point,)) for slot, m in enumerate(markets)]
    before = maximiser.evaluations * len(markets)

    def report(done: int) -> None:
        listener(Progress("standard errors", before + done, len(tasks) - done, unit="equilibria"))

    report(0)
    rows = np.array(pool.collect(("pieces", point), tasks, report))
    counts, scores, matrices = np.split(rows, [10, 10 + size], axis=1)
    not_waiting, pearson_sums = np.split(counts.sum(axis=0).reshape(5, 2), [2])
    totals = [basis.T @ matrix @ basis for matrix in matrices.sum(axis=0).reshape(4, size, size)]
    return _Statistics(not_waiting, pearson_sums, scores @ basis, *totals)


class Inference:
    """The covariance of an estimate, and the tables, diagnostics and warnings that go with it.

    Matrices are in the search's coordinates until `_in_parameters` converts them.

    Attributes:
        covariance: That of the method in use, with NaN for a parameter that is not identified.
        rival_criteria: What other maxima are judged by. They rest on the two-way errors if those
            were computed, and otherwise on the sandwich.
    """

    def __init__(
        self, model: Model, maximiser: Maximiser, best: LocalMaximum, pool: Pool, listener: Listener
    ) -> None:
        self._model, self._basis = model, maximiser.basis
        self.warnings: list[str] = []
        self.diagnostics: dict[str, Any] = {}
        point, settings = maximiser.basis @ best.point, model.sections.estimate
        statistics = _statistics(model, maximiser, point, pool, listener)
        information = statistics.information
        self._find_unidentified(information)
        overdispersion = self._overdispersion(statistics.pearson_sums)
        chosen = settings.standard_errors
        if overdispersion and settings.may_switch_errors:
            chosen = "two_way"
        methods = self._closed_form_covariances(statistics, chosen)
        if chosen == "bootstrap":
            methods["bootstrap"] = self._bootstrap(maximiser, best.point, information)
        if overdispersion or chosen == "two_way":
            methods["two_way"] = self._two_way(
                point, information, methods["sandwich"], pool, listener
            )
        covariances = {name: self._in_parameters(matrix) for name, matrix in methods.items()}
        self.covariance = covariances[chosen]
        errors = {name: np.sqrt(np.abs(np.diag(matrix))) for name, matrix in covariances.items()}
        self.tables = {
            "standard_errors": pd.DataFrame({"name": model.parameter_names, **errors}),
            "waiting": self._waiting(statistics.not_waiting),
        }
        cautious = "two_way" if "two_way" in methods else "sandwich"
        axes = self._identified_axes
        inflation = axes.T @ information @ methods[cautious] @ axes
        self.rival_criteria = RivalCriteria.of(errors[cautious], inflation)
        self.diagnostics |= {
            "standard_errors": chosen,
            "overdispersed": bool(overdispersion),
            "likelihood_scale": self.rival_criteria.scale,
        }
        self._warn_about_method(chosen, overdispersion, errors)

    def _closed_form_covariances(self, statistics: _Statistics, chosen: str) -> dict[str, Floats]:
        """The covariance by each method that needs no more work on the markets."""
        inverse_hessian = bread = self._inverse(statistics.curvature)
        if np.isnan(inverse_hessian).any():
            bread = self._inverse(statistics.information)
            warning = (
                "The estimate lies on a kink, where the Hessian is not negative definite. The "
                "sandwich and clusters use the expected information in its place. Compare the "
                "methods in the table 'standard_errors'."
            )
            if chosen == "hessian":
                warning += " The Hessian gives no errors: change estimate.standard_errors."
            self.warnings.append(warning)
        methods = {
            "sandwich": bread @ statistics.score_variance @ bread,
            "outer_product": self._inverse(statistics.outer_product),
            "hessian": inverse_hessian,
        }
        markets = len(statistics.scores)
        if markets > 1:
            centred = statistics.scores - statistics.scores.mean(axis=0)
            methods["cluster"] = markets / (markets - 1) * bread @ centred.T @ centred @ bread
        return methods

    def _find_unidentified(self, information: Floats) -> None:
        """Find the directions that the data determine, and the parameters that they do not.

        A parameter is not identified if the other directions give over a tenth of its variance.
        """
        values, axes = np.linalg.eigh(information)
        self._identified_axes = axes[:, values > _LEAST_INFORMATION]
        parts = (self._basis @ axes) ** 2 / np.maximum(values, 1e-9)
        undetermined = parts[:, values <= _LEAST_INFORMATION].sum(axis=1)
        self._is_unidentified = undetermined > 0.1 * parts.sum(axis=1)
        if self._is_unidentified.any():
            names = np.array(self._model.parameter_names)[self._is_unidentified]
            self.warnings.append(
                f"The data do not determine {listing(names, 10)}: a side's preferences show only "
                "where it does not wait. Their values are arbitrary. Remove or merge those terms."
            )

    def _inverse(self, matrix: Floats) -> Floats:
        """The inverse within the identified directions, or NaN if not positive definite there."""
        within = self._identified_axes.T @ matrix @ self._identified_axes
        if (np.linalg.eigvalsh(within) <= 0).any():
            return np.full(matrix.shape, np.nan)
        return self._identified_axes @ np.linalg.solve(within, self._identified_axes.T)

    def _in_parameters(self, covariance: Floats) -> Floats:
        covariance = self._basis @ covariance @ self._basis.T
        covariance[self._is_unidentified, :] = covariance[:, self._is_unidentified] = np.nan
        return covariance

    def _bootstrap(self, maximiser: Maximiser, point: Floats, information: Floats) -> Floats:
        count = self._model.sections.estimate.replicates
        searches = [quasi_newton(point, information, 1e-3, 100) for _ in range(count)]
        maxima = maximiser.maximise("bootstrap", searches, bootstrap_seed=self._model.seed)
        points = [maximum.point for maximum in maxima if maximum.converged]
        self.diagnostics |= {"replicates": count, "failed_replicates": count - len(points)}
        if len(points) < count:
            self.warnings.append(
                f"{count - len(points)} of {count} bootstrap replicates did not converge and are "
                "left out, so the errors may be too small. Compare them with the sandwich."
            )
        if len(points) < 2:
            return np.full(information.shape, np.nan)
        return np.cov(points, rowvar=False)

    def _two_way(
        self, point: Floats, information: Floats, sandwich: Floats, pool: Pool, listener: Listener
    ) -> Floats:
        inverse = self._basis @ self._inverse(information) @ self._basis.T
        effects = cluster_effects(self._model, point, inverse, pool, listener)
        self.diagnostics |= {
            "type_clusters": len(effects[0]),
            "physician_clusters": len(effects[1]),
        }
        moves = np.linalg.solve(self._basis, np.vstack(effects).T)
        return at_least(moves @ moves.T, sandwich)

    def _waiting(self, not_waiting: Floats) -> pd.DataFrame:
        """The table of how often each side does not wait, which is when its preferences show."""
        pairs, matches = not_waiting.T
        table = pd.DataFrame(
            {
                "does_not_wait": ["patients", "physicians"],
                "share_of_pairs": pairs / pairs.sum(),
                "share_of_matches": matches / matches.sum(),
            }
        )
        for side, _, share in table.itertuples(index=False):
            if share < _TINY_SHARE:
                self.warnings.append(
                    f"{side.capitalize()} wait in all but {share:.2%} of matches, and only those "
                    "show their preferences. Their coefficients, and counterfactuals without "
                    "waiting, rest on very little. Simplify their formula."
                )
        return table

    def _overdispersion(self, sums: Floats) -> str:
        """A sentence on which counts vary more than chance explains. It is empty if none do.

        `sums` has Pearson's statistic and its number of cells for the pairs, the types' totals and
        the physicians' totals. A shock that all of a physician's pairs share can be too small to
        show in any of them, and still be plain in their total.
        """
        freedom = sums[0, 1] - len(self._model.parameter_names)
        self.diagnostics["dispersion"] = dispersion = (
            float(sums[0, 0] / freedom) if freedom > 0 else None
        )
        sentence = "{} scatter about the model with {:,.1f} times the variance of chance"
        if dispersion and dispersion > _OVERDISPERSED + 4 / np.sqrt(freedom):
            return sentence.format("Counts", dispersion)
        margins = "The types' total matches", "The physicians' total matches"
        for what, (statistic, cells) in zip(margins, sums[1:], strict=True):
            if cells and statistic > _OVERDISPERSED * chdtri(cells, 0.001):
                return sentence.format(what, statistic / cells)
        return ""

    def _warn_about_method(
        self, chosen: str, overdispersion: str, errors: dict[str, Floats]
    ) -> None:
        model = self._model
        markets = len(model.estimated)
        has_many_markets = markets >= max(_MANY_MARKETS, len(model.parameter_names))
        if overdispersion and chosen != "cluster":
            ratios = errors["two_way"] / errors["sandwich" if chosen == "two_way" else chosen]
            ratios = ratios[np.isfinite(ratios)]
            times = f"{ratios.min():,.1f} to {ratios.max():,.1f}" if len(ratios) else "many"
            if chosen == "two_way":
                advice = (
                    'The standard errors, here and in the analyses, are therefore "two_way": '
                    f"clustered by patient type and by physician, and {times} times the sandwich's."
                )
            else:
                advice = (
                    f'The "{chosen}" standard errors that you chose do not allow for that. Those '
                    f'that do are {times} times as large: set standard_errors = "two_way".'
                )
            if has_many_markets:
                advice += ' If whole markets have shocks, compare them with "cluster".'
            self.warnings.append(
                f"{overdispersion}. {advice} What the formulas leave out can also bias the "
                "estimates, which no standard error allows for, so consider adding terms."
            )
        if chosen == "cluster" and not has_many_markets:
            warning = (
                f"{markets} markets are few clusters, and the errors may be too small. If a term "
                "is zero in all but a few markets, its standard error means nothing."
            )
            if overdispersion:
                warning += ' Consider standard_errors = "two_way".'
            self.warnings.append(warning)
        if chosen != "two_way":
            return
        for side in "type", "physician":
            if (count := self.diagnostics[f"{side}_clusters"]) < _FEW_CLUSTERS:
                self.warnings.append(
                    f"The two-way errors have few clusters by {side} ({count}), so they may still "
                    "be too small. Add markets, or say so when you report them."
                )
