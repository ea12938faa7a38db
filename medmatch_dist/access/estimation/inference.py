"""The estimate's standard errors by every method, with warnings where they may mislead."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.estimation import panel
from medmatch_dist.access.estimation.dependence import Dependence
from medmatch_dist.access.estimation.rivals import RivalCriteria
from medmatch_dist.access.estimation.search import Maximiser
from medmatch_dist.access.estimation.two_way import at_least, cluster_effects
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.access.warning_kinds import estimation as kinds
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.optimize.ascent import LocalMaximum, quasi_newton
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.runtime.progress import begin_batch
from medmatch_dist.stats.few_clusters import student_factor
from medmatch_dist.warning import CodedWarning

# A direction with less information is not identified: the utilities' standard error exceeds 10.
_LEAST_INFORMATION = 0.01
_TINY_SHARE = 0.02  # a run warns if a side avoids waiting in a smaller share of matches
_FEW_CLUSTERS = 10  # too few types or physicians to cluster by


def _market_statistics(market: Market, cache: Cache, point: Floats) -> Floats:
    """One market's part of `_Statistics`, in one array."""
    at = Likelihood(Sides.of(market, cache), Counts.of(market, cache), point)
    matrices = at.information, at.outer_product, at.curvature, at.score_variance
    parts = at.scatter.not_waiting, at.scatter.pearson_sums, at.gradient, *matrices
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


def _statistics(model: Model, maximiser: Maximiser, point: Floats) -> _Statistics:
    markets, basis, size = model.estimated, maximiser.basis, len(point)
    tasks = [Task(_market_statistics, m.name, slot, (point,)) for slot, m in enumerate(markets)]
    before = maximiser.evaluations * len(markets)
    report = begin_batch(maximiser.listener, "standard errors", len(tasks), "equilibria", before)
    rows = np.array(maximiser.pool.collect(("pieces", point), tasks, report))
    counts, scores, matrices = np.split(rows, [14, 14 + size], axis=1)
    not_waiting, pearson_sums = np.split(counts.sum(axis=0).reshape(7, 2), [2])
    totals = [basis.T @ matrix @ basis for matrix in matrices.sum(axis=0).reshape(4, size, size)]
    return _Statistics(not_waiting, pearson_sums, scores @ basis, *totals)


class Inference:
    """The covariance of an estimate, and the tables, diagnostics and warnings that go with it.

    Matrices are in the search's coordinates until `_in_parameters` converts them.

    Attributes:
        covariance: That of the method in use, with NaN for a parameter that is not identified.
        rival_criteria: What other maxima are judged by. They rest on the most cautious of the
            two-way errors, the panel's and the sandwich that were computed.
        notes: Why the method was chosen, if that needs saying.
    """

    def __init__(self, model: Model, maximiser: Maximiser, best: LocalMaximum) -> None:
        self._model, self._basis = model, maximiser.basis
        self.warnings: list[CodedWarning] = []
        self.diagnostics: dict[str, Any] = {}
        point, settings = maximiser.basis @ best.point, model.sections.estimate
        statistics = _statistics(model, maximiser, point)
        information = statistics.information
        self._find_unidentified(information)
        dependence = Dependence.of(model, point, statistics.pearson_sums)
        chosen = dependence.method if settings.may_switch_errors else None
        chosen = chosen or settings.standard_errors
        variances = {"sandwich": statistics.score_variance}
        if "panel" in (dependence.method, chosen):
            variance = panel.score_variance(dependence.years, dependence.recurrence, point)
            variances["panel"] = self._basis.T @ variance @ self._basis
        methods = self._closed_form_covariances(statistics, chosen, variances)
        if chosen == "bootstrap":
            methods["bootstrap"] = self._bootstrap(maximiser, best.point, information)
        if "two_way" in (dependence.method, chosen):
            methods["two_way"] = self._two_way(maximiser, point, information, methods["sandwich"])
        covariances = {name: self._in_parameters(matrix) for name, matrix in methods.items()}
        self.covariance = covariances[chosen]
        errors = {name: np.sqrt(np.abs(np.diag(matrix))) for name, matrix in covariances.items()}
        self.tables = {
            "standard_errors": pd.DataFrame({"name": model.parameter_names, **errors}),
            "waiting": self._waiting(statistics.not_waiting),
        }
        cautious = next(name for name in ("two_way", "panel", "sandwich") if name in methods)
        axes = self._identified_axes
        inflation = axes.T @ information @ methods[cautious] @ axes
        self.rival_criteria = RivalCriteria.of(errors[cautious], inflation)
        self.diagnostics |= {
            "standard_errors": chosen,
            **dependence.diagnostics,
            "likelihood_scale": self.rival_criteria.scale,
        }
        self.notes = dependence.notes(chosen)
        self.warnings += dependence.warnings(chosen, errors)
        self._warn_about_clusters(chosen, dependence)

    def _closed_form_covariances(
        self, statistics: _Statistics, chosen: str, variances: dict[str, Floats]
    ) -> dict[str, Floats]:
        """The covariance by each method that needs no more work on the markets.

        `variances` has that of the score, for each method that is a sandwich.
        """
        inverse_hessian = bread = self._inverse(statistics.curvature)
        if np.isnan(inverse_hessian).any():
            bread = self._inverse(statistics.information)
            self.warnings.append(kinds.KINK(is_hessian=chosen == "hessian"))
        methods = {
            **{method: bread @ variance @ bread for method, variance in variances.items()},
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
            self.warnings.append(kinds.NOT_IDENTIFIED(parameters=listing(names, 10)))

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
                kinds.FAILED_REPLICATES(failed=count - len(points), replicates=count)
            )
        if len(points) < 2:
            return np.full(information.shape, np.nan)
        return np.cov(points, rowvar=False)

    def _two_way(
        self, maximiser: Maximiser, point: Floats, information: Floats, sandwich: Floats
    ) -> Floats:
        inverse = self._basis @ self._inverse(information) @ self._basis.T
        effects = cluster_effects(self._model, point, inverse, maximiser.pool, maximiser.listener)
        self.diagnostics |= {
            "type_clusters": len(effects[0]),
            "physician_clusters": len(effects[1]),
        }
        widened = [side * np.sqrt(student_factor(max(len(side) - 1, 1))) for side in effects]
        moves = np.linalg.solve(self._basis, np.vstack(widened).T)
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
                self.warnings.append(kinds.ONE_SIDE_WAITS(side=side.capitalize(), share=share))
        return table

    def _warn_about_clusters(self, chosen: str, dependence: Dependence) -> None:
        if chosen == "cluster" and not dependence.has_many_markets:
            count, is_overdispersed = len(self._model.estimated), bool(dependence.overdispersion)
            self.warnings.append(kinds.FEW_MARKETS(count=count, is_overdispersed=is_overdispersed))
        if chosen != "two_way":
            return
        for side in "type", "physician":
            if (count := self.diagnostics[f"{side}_clusters"]) < _FEW_CLUSTERS:
                self.warnings.append(kinds.FEW_CLUSTERS(side=side, count=count))
