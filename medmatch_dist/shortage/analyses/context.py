"""The parameters that an analysis of the shortage model uses, and what they predict."""

from functools import cached_property

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.streams import stream
from medmatch_dist.shortage.data.sample import Sample
from medmatch_dist.shortage.estimation.outcomes import ExcessDemand
from medmatch_dist.shortage.estimation.saved import (
    saved_covariance,
    saved_sample,
    saved_uncertainty,
)
from medmatch_dist.shortage.estimation.search import CORRELATION_BOUND
from medmatch_dist.shortage.likelihood.parameters import (
    ERROR_CORRELATION,
    Parameters,
    correlation_matrix,
)
from medmatch_dist.shortage.model import Model
from medmatch_dist.stats.normal import normal_draws
from medmatch_dist.workflow.analysis import AnalysisContext

_STEP = 1e-6  # of central differences in a correlation


class ShortageContext(AnalysisContext):
    model: Model

    @cached_property
    def sample(self) -> Sample:
        """The markets before any first stage, at the result's reference wage."""
        return saved_sample(self.model, self.result)

    def excess_demand(self, parameters: Floats, is_estimate: bool) -> ExcessDemand:
        """Excess demand at these parameters. It has standard errors if they are the estimate."""
        Parameters.checked(parameters, self.sample, "parameters")
        uncertainty = saved_uncertainty(self.sample, self.result, parameters, is_estimate)
        # A result whose errors take the markets as independent has its totals do the same.
        is_independent = self.result.diagnostics.get("standard_errors") in ("hessian", "robust")
        groupings = {} if is_independent else self.model.setup.groupings
        return ExcessDemand(self.sample, uncertainty, groupings)

    def input_tables(self) -> dict[str, Table]:
        return {"markets": self.model.table}

    def parameter_draws(self) -> Floats:
        """Draws that have the estimate's covariance to first order, and are all valid parameters.

        They are normal, except that standard deviations are normal in logs, and correlations are
        normal on the scale of `_unbounded`. Estimated weights add up to 1 in every draw.
        """
        if not self.is_estimate or np.isnan(covariance := saved_covariance(self.result)).any():
            return np.zeros((0, len(self.point)))
        if "first_stage_covariance" in self.result.tables:
            self.notes.append("Predictions hold the first stage at its estimate in every draw.")
        rng = stream(self.model.seed, "parameter draws")
        errors = normal_draws(covariance, self.draws, rng)
        draws = self.point + errors
        names = self.model.parameter_names
        parts = np.array([n if n == ERROR_CORRELATION else n.split(":")[0] for n in names])
        sds, of_sides, of_indicators, weights = (
            np.flatnonzero(parts == part)
            for part in ("sd", ERROR_CORRELATION, "correlation", "weight")
        )
        draws[:, sds] = self.point[sds] * np.exp(errors[:, sds] / self.point[sds])
        for own, size in (of_sides, 2), (of_indicators, self.sample.indicators.shape[1]):
            if len(own):
                draws[:, own] = _correlation_draws(self.point[own], errors[:, own], size)
        # Near the bound, a bootstrap's error is huge on that scale, and a draw could round to 1.
        draws[:, of_sides] = draws[:, of_sides].clip(-CORRELATION_BOUND, CORRELATION_BOUND)
        if len(weights):
            draws[:, weights[-1]] = 1 - draws[:, weights[:-1]].sum(axis=1)
        return draws

    def predictions(self, points: Floats) -> pd.DataFrame:
        """Each market's chance of shortage, and its expected demand and supply."""
        require_likelihood(self.model)
        tables = []
        for draw, point in enumerate(points):
            ids = pd.DataFrame({"draw": draw, "market_row": np.arange(len(self.model.table))})
            table = self.excess_demand(point, is_estimate=False).markets(ids)
            errors = [name for name in table if name.endswith(("std_error", "unobserved_sd"))]
            tables.append(table.drop(columns=errors))
        return pd.concat(tables, ignore_index=True)


def require_likelihood(model: Model) -> None:
    """Refuse the equilibrium methods, which say nothing of shortage."""
    if model.sections.estimate.method != "likelihood":
        raise InputError("In equilibrium there is no excess demand. Change estimate.method.")


def _correlation_draws(estimate: Floats, errors: Floats, size: int) -> Floats:
    """Add each row of `errors` to the correlations of `size` variables, on an unbounded scale."""
    differences = [
        _unbounded(estimate + step, size) - _unbounded(estimate - step, size)
        for step in _STEP * np.eye(len(estimate))
    ]
    draws = _unbounded(estimate, size) + errors @ np.array(differences) / (2 * _STEP)
    return np.array([_correlations(draw, size) for draw in draws])


def _unbounded(correlations: Floats, size: int) -> Floats:
    """Correlations on a scale where any values give a positive definite matrix.

    Each row of the matrix's Cholesky factor is divided by its diagonal, and we take the inverse
    hyperbolic sine of the rest. For two variables, this is Fisher's z.
    """
    factor = np.linalg.cholesky(correlation_matrix(correlations, size))
    return np.arcsinh(factor / np.diag(factor)[:, None])[np.tril_indices(size, -1)]


def _correlations(unbounded: Floats, size: int) -> Floats:
    """The inverse of `_unbounded`."""
    factor = np.eye(size)
    factor[np.tril_indices(size, -1)] = np.sinh(unbounded)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return (factor @ factor.T)[np.triu_indices(size, 1)]
