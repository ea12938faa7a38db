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
from medmatch_dist.access.warning_kinds import estimation as kinds
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.optimize.ascent import LocalMaximum, quasi_newton
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.runtime.progress import begin_batch
from medmatch_dist.warning import CodedWarning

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


def _statistics(model: Model, maximiser: Maximiser, point: Floats) -> _Statistics:
    markets, basis, size = model.estimated, maximiser.basis, len(point)
    tasks = [Task(_market_statistics, m.name, slot, (point,)) for slot, m in enumerate(markets)]
    before = maximiser.evaluations * len(markets)
    report = begin_batch(maximiser.listener, "standard errors", len(tasks), "equilibria", before)
    rows = np.array(maximiser.pool.collect(("pieces", point), tasks, report))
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

    def __init__(self, model: Model, maximiser: Maximiser, best: LocalMaximum) -> None:
        self._model, self._basis = model, maximiser.basis
        self.warnings: list[CodedWarning] = []
        self.diagnostics: dict[str, Any] = {}
        point, settings = maximiser.basis @ best.point, model.sections.estimate
        statistics = _statistics(model, maximiser, point)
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
            methods["two_way"] = self._two_way(maximiser, point, information, methods["sandwich"])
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
            self.warnings.append(kinds.KINK(is_hessian=chosen == "hessian"))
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
                self.warnings.append(kinds.ONE_SIDE_WAITS(side=side.capitalize(), share=share))
        return table

    def _overdispersion(self, sums: Floats) -> tuple[str, float] | None:
        """Which counts vary more than chance explains, if any, and by how many times its variance.

        `sums` has Pearson's statistic and its number of cells for the pairs, the types' totals and
        the physicians' totals. A shock that all of a physician's pairs share can be too small to
        show in any of them, and still be plain in their total.
        """
        freedom = sums[0, 1] - len(self._model.parameter_names)
        self.diagnostics["dispersion"] = dispersion = (
            float(sums[0, 0] / freedom) if freedom > 0 else None
        )
        if dispersion and dispersion > _OVERDISPERSED + 4 / np.sqrt(freedom):
            return "pairs", dispersion
        for what, (statistic, cells) in zip(("types", "physicians"), sums[1:], strict=True):
            if cells and statistic > _OVERDISPERSED * chdtri(cells, 0.001):
                return what, statistic / cells
        return None

    def _warn_about_method(
        self, chosen: str, overdispersion: tuple[str, float] | None, errors: dict[str, Floats]
    ) -> None:
        model = self._model
        markets = len(model.estimated)
        has_many_markets = markets >= max(_MANY_MARKETS, len(model.parameter_names))
        if overdispersion and chosen != "cluster":
            ratios = errors["two_way"] / errors["sandwich" if chosen == "two_way" else chosen]
            ratios = ratios[np.isfinite(ratios)]
            times = f"{ratios.min():,.1f} to {ratios.max():,.1f}" if len(ratios) else "many"
            self.warnings.append(
                kinds.OVERDISPERSED(
                    counts=overdispersion[0],
                    dispersion=overdispersion[1],
                    is_two_way=chosen == "two_way",
                    method=chosen,
                    ratios=times,
                    has_many_markets=has_many_markets,
                )
            )
        if chosen == "cluster" and not has_many_markets:
            self.warnings.append(
                kinds.FEW_MARKETS(count=markets, is_overdispersed=bool(overdispersion))
            )
        if chosen != "two_way":
            return
        for side in "type", "physician":
            if (count := self.diagnostics[f"{side}_clusters"]) < _FEW_CLUSTERS:
                self.warnings.append(kinds.FEW_CLUSTERS(side=side, count=count))
