"""Standard errors by every method, and what may make them mislead."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.estimation.rivals import Yardstick
from medmatch_dist.access.estimation.search import Search, observed
from medmatch_dist.access.estimation.two_way import at_least, cluster_effects
from medmatch_dist.access.likelihood.log_likelihood import Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.optimize.ascent import LocalMaximum, quasi_newton
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.progress import Listener, Progress

_LEAST_INFORMATION = 0.01  # in a direction, where the utilities' standard error is then 10
_TINY_SHARE = 0.02  # of matches
_OVERDISPERSED = 1.5
_MANY_MARKETS = 30
_FEW_CLUSTERS = 10  # types or physicians


def _pieces(market: Market, cache: Cache, point: Floats) -> Floats:
    found = Likelihood(Sides.of(market, cache), observed(market, cache), point)
    matrices = found.information, found.outer_product, found.curvature, found.score_variance
    return np.concatenate([found.summary, found.gradient, *map(np.ravel, matrices)])


class Inference:
    """Matrices are in the search's coordinates until `_in_parameters`.

    Attributes:
        covariance: By the method in use, with NaN for a parameter that is not identified.
        yardstick: For other maxima, by the two-way errors if computed, or else the sandwich.
    """

    def __init__(
        self, model: Model, search: Search, best: LocalMaximum, pool: Pool, listener: Listener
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
        summary, scores, matrices = np.split(pieces, [10, 10 + size], axis=1)
        information, outer, curvature, variance = (
            self._basis.T @ matrix @ self._basis
            for matrix in matrices.sum(axis=0).reshape(4, size, size)
        )
        self._find_flat_directions(information)
        bread, scores = self._inverse(curvature), scores @ self._basis
        settings, totals = model.sections.estimate, summary.sum(axis=0)
        scatter = self._overdispersion(totals[4:].reshape(3, 2))
        chosen = "two_way" if scatter and settings.may_switch_errors else settings.standard_errors
        if np.isnan(bread).any():
            self.warnings.append(
                "The estimate lies on a kink, where the Hessian is not negative definite. The "
                "sandwich and clusters use the expected information in its place."
                + " The Hessian gives no errors: change estimate.standard_errors."
                * (chosen == "hessian")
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
        if scatter or chosen == "two_way":
            methods["two_way"] = self._two_way(
                point, information, methods["sandwich"], pool, listener
            )
        covariances = {name: self._in_parameters(matrix) for name, matrix in methods.items()}
        self.covariance = covariances[chosen]
        errors = {name: np.sqrt(np.abs(np.diag(matrix))) for name, matrix in covariances.items()}
        self.tables = {
            "standard_errors": pd.DataFrame({"name": model.parameter_names, **errors}),
            "waiting": self._waiting(totals),
        }
        cautious = "two_way" if "two_way" in methods else "sandwich"
        inflation = self._axes.T @ information @ methods[cautious] @ self._axes
        self.yardstick = Yardstick.of(errors[cautious], inflation)
        self.figures |= {
            "standard_errors": chosen,
            "overdispersed": bool(scatter),
            "likelihood_scale": self.yardstick.scale,
        }
        self._remark_on_method(chosen, scatter, errors)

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

    def _two_way(
        self, point: Floats, information: Floats, sandwich: Floats, pool: Pool, listener: Listener
    ) -> Floats:
        inverse = self._basis @ self._inverse(information) @ self._basis.T
        effects = cluster_effects(self._model, point, inverse, pool, listener)
        self.figures |= {"type_clusters": len(effects[0]), "physician_clusters": len(effects[1])}
        moves = np.linalg.solve(self._basis, np.vstack(effects).T)
        return at_least(moves @ moves.T, sandwich)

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

    def _overdispersion(self, sums: Floats) -> str:
        """What scatters more than chance explains, in words, or nothing.

        `sums` has Pearson's statistic and its number of cells for the pairs, the types' totals and
        the physicians' totals. A shock that all of a physician's pairs share can be too small to
        show in any of them, and still be plain in their total.
        """
        spare = sums[0, 1] - len(self._model.parameter_names)
        self.figures["dispersion"] = dispersion = float(sums[0, 0] / spare) if spare > 0 else None
        words = "{} scatter about the model with {:,.1f} times the variance of chance"
        if dispersion and dispersion > _OVERDISPERSED + 4 / np.sqrt(spare):
            return words.format("Counts", dispersion)
        margins = "The types' total matches", "The physicians' total matches"
        for what, (statistic, cells) in zip(margins, sums[1:], strict=True):
            if cells and statistic > _OVERDISPERSED * chdtri(cells, 0.001):
                return words.format(what, statistic / cells)
        return ""

    def _remark_on_method(self, chosen: str, scatter: str, errors: dict[str, Floats]) -> None:
        model = self._model
        markets = len(model.estimated)
        has_many = markets >= max(_MANY_MARKETS, len(model.parameter_names))
        if scatter and chosen != "cluster":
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
            if has_many:
                advice += ' If whole markets have shocks, compare them with "cluster".'
            self.warnings.append(
                f"{scatter}. {advice} What the formulas leave out can also bias the estimates, "
                "which no standard error allows for, so consider adding terms."
            )
        if chosen == "cluster" and not has_many:
            self.warnings.append(
                f"{markets} markets are few clusters, and the errors may be too small. That of an "
                "effect for one market or a few means nothing."
                + ' Consider standard_errors = "two_way".'
                * bool(scatter)
            )
        for side in ("type", "physician") if chosen == "two_way" else ():
            if (count := self.figures[f"{side}_clusters"]) < _FEW_CLUSTERS:
                self.warnings.append(
                    f"The two-way errors have few clusters by {side} ({count}), so they may still "
                    "be too small."
                )
