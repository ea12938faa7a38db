"""Standard errors by every method, and what may make them mislead."""

from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.access.likelihood import Likelihood
from medmatch_dist.access.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.access.search import Search, observed
from medmatch_dist.access.terms import Sides
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.optimize.ascent import Summit, quasi_newton
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.progress import Listener, Progress

_LEAST_INFORMATION = 0.01  # in a direction, where the utilities' standard error is then 10
_TINY_SHARE = 0.02  # of matches
_OVERDISPERSED = 1.5


def _pieces(market: Market, cache: Cache, point: Floats) -> Floats:
    found = Likelihood(Sides.of(market, cache), observed(market, cache), point)
    matrices = found.information, found.outer_product, found.curvature, found.score_variance
    return np.concatenate([found.summary, found.gradient, *map(np.ravel, matrices)])


class Inference:
    """Matrices are in the search's coordinates until `_in_parameters`.

    Attributes:
        covariance: By the job's method, with NaN for a parameter that is not identified.
    """

    def __init__(
        self, model: Model, search: Search, best: Summit, pool: Pool, listener: Listener
    ) -> None:
        self._model, self._basis = model, search.basis
        self.warnings: list[str] = []
        self.figures: dict[str, Any] = {}
        markets, point, size = model.estimated, search.basis @ best.point, len(best.point)
        tasks = [Task(_pieces, market.name, slot, (point,)) for slot, market in enumerate(markets)]
        before = search.evaluations * len(markets)

        def report(done: int) -> None:
            left = len(tasks) - done
            listener(Progress("standard errors", before + done, left, unit="equilibria"))

        report(0)
        pieces = np.array(pool.collect(("pieces", point), tasks, report))
        summary, scores, matrices = np.split(pieces, [6, 6 + size], axis=1)
        information, outer, curvature, variance = (
            self._basis.T @ matrix @ self._basis
            for matrix in matrices.sum(axis=0).reshape(4, size, size)
        )
        self._find_flat_directions(information)
        bread, scores = self._inverse(curvature), scores @ self._basis
        chosen = model.sections.estimate.standard_errors
        if np.isnan(bread).any():
            self.warnings.append(
                "The estimate lies on a kink, where the Hessian is not negative definite. The "
                "sandwich and clusters use the expected information in its place."
            )
        robust = self._inverse(information) if np.isnan(bread).any() else bread
        methods = {
            "sandwich": robust @ variance @ robust,
            "outer_product": self._inverse(outer),
            "hessian": bread,
        }
        if len(markets) > 1:
            centred = scores - scores.mean(axis=0)
            factor = len(markets) / (len(markets) - 1)
            methods["cluster"] = factor * robust @ centred.T @ centred @ robust
        if chosen == "bootstrap":
            methods["bootstrap"] = self._bootstrap(search, best.point, information)
        covariances = {name: self._in_parameters(matrix) for name, matrix in methods.items()}
        self.covariance = covariances[chosen]
        errors = {name: np.sqrt(np.abs(np.diag(matrix))) for name, matrix in covariances.items()}
        self.tables = {
            "standard_errors": pd.DataFrame({"name": model.parameter_names, **errors}),
            "waiting": self._waiting(summary.sum(axis=0)),
        }
        self._remark_on_dispersion(*summary.sum(axis=0)[4:])

    def _find_flat_directions(self, information: Floats) -> None:
        values, axes = np.linalg.eigh(information)
        self._axes = axes[:, values > _LEAST_INFORMATION]
        parts = (self._basis @ axes) ** 2 / np.maximum(values, 1e-9)
        self._is_lost = parts[:, values <= _LEAST_INFORMATION].sum(axis=1) > 0.1 * parts.sum(axis=1)
        if self._is_lost.any():
            names = np.array(self._model.parameter_names)[self._is_lost]
            self.warnings.append(
                f"The data do not determine {listing(names, 10)}: a side's preferences show only "
                "where it does not wait. Their values are arbitrary. Remove or merge those terms."
            )

    def _inverse(self, matrix: Floats) -> Floats:
        """Within the directions that the data determine. NaN unless positive definite there."""
        within = self._axes.T @ matrix @ self._axes
        if (np.linalg.eigvalsh(within) <= 0).any():
            return np.full(matrix.shape, np.nan)
        return self._axes @ np.linalg.solve(within, self._axes.T)

    def _in_parameters(self, covariance: Floats) -> Floats:
        covariance = self._basis @ covariance @ self._basis.T
        covariance[self._is_lost, :] = covariance[:, self._is_lost] = np.nan
        return covariance

    def _bootstrap(self, search: Search, point: Floats, information: Floats) -> Floats:
        count = self._model.sections.estimate.replicates
        climbs = [quasi_newton(point, information, 1e-3, 100) for _ in range(count)]
        ends = search.run("bootstrap", climbs, seed=self._model.seed)
        points = [end.point for end in ends if end.converged]
        self.figures |= {"replicates": count, "failed_replicates": count - len(points)}
        if len(points) < count:
            self.warnings.append(
                f"{count - len(points)} of {count} bootstrap replicates did not converge and are "
                "left out, so the errors may be too small. Compare them with the sandwich."
            )
        if len(points) < 2:
            return np.full(information.shape, np.nan)
        return np.cov(points, rowvar=False)

    def _waiting(self, totals: Floats) -> pd.DataFrame:
        pairs, matches = totals[[0, 2]], totals[[1, 3]]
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

    def _remark_on_dispersion(self, statistic: float, cells: float) -> None:
        model = self._model
        chosen, markets = model.sections.estimate.standard_errors, len(model.estimated)
        spare = cells - len(model.parameter_names)
        self.figures["dispersion"] = dispersion = float(statistic / spare) if spare > 0 else None
        if dispersion and chosen != "cluster" and dispersion > _OVERDISPERSED + 4 / np.sqrt(spare):
            self.warnings.append(
                f"Counts scatter about the model with {dispersion:,.1f} times the variance of "
                f"chance, so these standard errors may be {np.sqrt(dispersion):,.1f} times too "
                'small, or worse. Add terms or, with many markets, set standard_errors = "cluster".'
            )
        if chosen == "cluster" and markets < max(30, len(model.parameter_names)):
            self.warnings.append(
                f"{markets} markets are few clusters, and the errors may be too small. That of an "
                "effect for one market or a few means nothing."
            )
